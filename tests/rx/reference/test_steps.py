"""Each of the paper's steps against values that are known beforehand."""

import numpy as np
import pytest

from sfstream.phy import coding
from sfstream.phy.blocks import add_parity, encode_block
from sfstream.phy.chirps import Waveform, chirp_cycles
from sfstream.phy.modem import Modem, delimiter_chips
from sfstream.protocols.frame import Block, Opening
from sfstream.protocols.lora import LoraFrame
from sfstream.protocols.sfusion import Mode, SfusionFrame
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.reference.baselines.hamming import hamming_decode, hard_decisions
from sfstream.rx.reference.baselines.tracking import track
from sfstream.rx.reference.baselines.verdict import chance_match, verify
from sfstream.rx.reference.paper.combining import combine
from sfstream.rx.reference.paper.compensation import chip_sets, compensate
from sfstream.rx.reference.paper.decoding import is_outdone, opportunistic_decode
from sfstream.rx.reference.paper.detection import Detection, Detector, cumulative_snr, snr_margins
from sfstream.rx.reference.paper.estimation import estimate_offsets, measure_preamble
from sfstream.rx.reference.paper.extraction import extract_parameters, pilots_of
from sfstream.rx.reference.paper.noise import margin
from sfstream.rx.reference.paper.signal import Fit, ThreeOffsets
from sfstream.rx.reference.paper.synchronization import correlate_mask

SF, N = 9, 512
TRUTH = ThreeOffsets(sto_chips=100 * N + 77.3, cfo_bins=11.4, sfo_chips=0.02)


def heard(mode, payload=b"known values", snr_db=-12, drift=0.0):
    """The frame, its values, and a buffer of Eq. 5's signal. `drift` is in bins per chirp."""
    frame = SfusionFrame(mode, len(payload))
    values, rng = frame.encode(payload), np.random.default_rng(0)
    waveform = Waveform(mode.modem(250e3), values, mode.opening.inverted)
    time = np.arange(2 * (waveform.chips + 260 * N)) / 2 - TRUTH.sto_chips
    chip = time / (1 + TRUTH.sfo_chips / N) + mode.preamble * N + delimiter_chips(SF)
    cycles = waveform.cycles(chip) + TRUTH.cfo_bins * time / N + drift * (time / N) ** 2 / 2
    iq = np.exp(2j * np.pi * cycles) * ((chip >= 0) & (chip < waveform.chips))
    iq += rng.normal(size=(len(iq), 2)) @ [1, 1j] * 10 ** (-snr_db / 20)
    buffer = SampleBuffer()
    buffer.append(0, iq.astype(np.complex64))
    return frame, values, buffer


def peaks(values, sf, height=5.0):
    return 1 + height * np.eye(2**sf)[values]


def test_the_margin_is_what_noise_passes_so_often():
    assert margin(1, 1e-6) == pytest.approx(np.sqrt(-4 / np.pi * np.log(1e-6)), abs=0.02)
    means = np.random.default_rng(0).rayleigh(np.sqrt(2 / np.pi), (100_000, 8)).mean(axis=1)
    assert np.mean(means > margin(8, 0.01)) == pytest.approx(0.01, rel=0.1)


def test_a_sub_window_is_as_good_as_the_weaker_of_its_halves():
    levels = dict(cumulative_snr(np.array([3.0] * 4 + [5.0] * 8 + [1.0] * 4), (8, 16)))
    assert levels[8].tolist() == [3, 3.5, 4, 4.5, 5, 4, 3, 2, 1] and levels[16].tolist() == [3]


def test_detection_finds_the_preamble():
    _, _, buffer = heard(Mode(SF, 4, paper=True), b"abc", snr_db=-20)
    detector = Detector(SF, snr_margins((8, 16, 32, 64), SF), 0)
    found = max(detector.push(0, buffer.read(0, 2 * 124 * N)), key=lambda each: each.score)
    first_peak = TRUTH.sto_chips - delimiter_chips(SF) - 32 * N - TRUTH.cfo_bins
    chirps = (found.start_chip - first_peak) / N
    assert abs(chirps - round(chirps)) * N < 2 and -found.chirps / 2 < chirps < 32 - found.chirps / 2


@pytest.mark.parametrize("paper", [True, False])
def test_the_mask_parts_timing_from_carrier_offset(paper):
    mode = Mode(SF, 1, paper=paper)
    _, _, buffer = heard(mode)
    detection = Detection(round(TRUTH.sto_chips - delimiter_chips(SF) - 9 * N - TRUTH.cfo_bins), 8, 3.0)
    offsets, opening = correlate_mask(buffer, SF, detection, [Opening(), mode.opening], [0x12], N // 4, 0.01)
    assert opening == mode.opening and offsets[:2] == pytest.approx(TRUTH[:2], abs=0.4)
    assert (
        correlate_mask(buffer, SF, detection._replace(start_chip=20 * N), [mode.opening], [0x12], N // 4, 0.01) is None
    )


@pytest.mark.parametrize("first", [0, 12, 44])
def test_the_mask_is_found_from_any_short_sub_window_of_a_long_preamble(first):
    mode = Mode(SF, 5, paper=True)
    _, _, buffer = heard(mode, b"f", snr_db=-22)
    chip = TRUTH.sto_chips - delimiter_chips(SF) - (64 - first) * (N + TRUTH.sfo_chips) - TRUTH.cfo_bins
    offsets, _ = correlate_mask(buffer, SF, Detection(round(chip), 16, 1.7), [mode.opening], [0x12], N // 4, 0.001)
    assert offsets[:2] == pytest.approx(TRUTH[:2], abs=0.6)


def test_the_chip_sets_are_those_of_equation_7_and_add_in_phase_by_equation_9():
    value, sto = 200, np.array([0.25])
    chirp = np.exp(2j * np.pi * chirp_cycles(np.arange(2 * N) / 2 - sto[:, None], value, SF))
    g1, g2 = (g[0, value] for g in chip_sets(chirp, SF, sto))
    assert (abs(g1), abs(g2)) == pytest.approx((2 * (N - value), 2 * value), abs=2)
    assert np.angle(g2 / g1) / (2 * np.pi) == pytest.approx(0.25, abs=0.005)
    assert abs(compensate(chirp, SF, sto)[0, value]) == pytest.approx(2 * N, rel=0.005)


def test_equation_8_recovers_all_three_offsets():
    frame, _, buffer = heard(Mode(SF, 3, paper=True), snr_db=-15)
    rough = Fit(buffer, SF, ThreeOffsets(TRUTH.sto_chips - 0.4, TRUTH.cfo_bins - 0.1))
    fit = measure_preamble(rough)
    assert fit.preamble in (16, 17)
    sto, cfo, sfo = estimate_offsets(fit, pilots_of(frame)).offsets
    assert (sto, cfo) == pytest.approx(TRUTH[:2], abs=0.1) and sfo == pytest.approx(TRUTH.sfo_chips, abs=0.001)


@pytest.mark.parametrize(("m", "cr"), [(0, 6), (2, 5), (3, 8), (4, 7)])
def test_the_parameters_come_from_pilots_and_header(m, cr):
    frame, _, buffer = heard(Mode(SF, m, cr, paper=True), b"abcde", snr_db=-12 - 2 * m)
    modes = [Mode(SF, m, cr, paper=True) for m in range(5) for cr in range(5, 9)]
    assert extract_parameters(modes, lambda mode: [Fit(buffer, SF, TRUTH)]) == frame


def test_combining_reads_symbols_that_no_single_copy_shows():
    frame, values, buffer = heard(Mode(SF, 4, paper=True), b"abc", snr_db=-22)
    fits, block = [Fit(buffer, SF, TRUTH)], frame.blocks[0]
    assert combine(fits, block).argmax(axis=1).tolist() == values[8:16]
    assert combine(fits, Block(8, 8, SF)).argmax(axis=1).tolist() != values[8:16]


@pytest.mark.parametrize("columns", range(5, 9))
def test_the_opportunistic_search_needs_only_three_good_symbols(columns):
    values = add_parity([300, 7, 511, 64], columns, SF, SF)
    for good in ([0, 1, 2], [1, 3, 4], [columns - 1, columns - 2, columns - 3]):
        symbols = peaks(values, SF, 2.0)
        for column in range(columns):
            symbols[column, values[column] if column in good else values[column] ^ 3 + 5 * column**2] += 2.5
        assert opportunistic_decode(symbols) == values != hamming_decode(hard_decisions(symbols, SF), SF, SF)


def test_a_search_that_trusted_noise_is_known_to_be_outdone():
    values = add_parity([300, 7, 511, 64], 8, SF, SF)
    symbols = peaks(values, SF, 2.0)
    assert opportunistic_decode(symbols) == values and not is_outdone(symbols, values)
    symbols[2, values[2] ^ 5] += 3.0
    assert (misled := opportunistic_decode(symbols)) != values and is_outdone(symbols, misled)


@pytest.mark.parametrize("columns", [7, 8])
def test_the_hamming_code_corrects_any_one_chirp(columns):
    values = encode_block(range(1, SF + 1), columns, SF)
    for column in range(columns):
        assert hamming_decode([v ^ 0x155 * (c == column) for c, v in enumerate(values)], SF, SF) == values


def test_the_tracker_follows_a_drifting_carrier():
    mode = Mode(SF, 2)
    frame, _, buffer = heard(mode, snr_db=0, drift=0.03)
    start = Fit(buffer, SF, TRUTH._replace(cfo_bins=TRUTH.cfo_bins - 0.2))
    (fit,) = track([start], Opening(mode.opening.values), frame.chirp_count)
    last = frame.chirp_count - 1
    expected = TRUTH.sto_chips + last * (N + TRUTH.sfo_chips), TRUTH.cfo_bins + 0.03 * (last + 0.5)
    assert fit.tracked[-1] == pytest.approx(expected, abs=0.1)


def test_a_wrong_chirp_that_fools_the_crc_is_not_verified():
    modem, frame, fooled = Modem(12, cr=5), LoraFrame(12, 5, 6), 0
    sent = coding.encode(modem, b"sensor")
    for wrong in range(4096):
        blocks = [
            hamming_decode(block, b.rows, 12)
            for block, b in zip((sent[:8], [wrong, *sent[9:13]]), frame.blocks, strict=True)
        ]
        reading = frame.read(blocks)
        if reading.sound:
            symbols = [np.ones((len(block), 4096)) for block in blocks]
            for own, values in zip(symbols, (sent[:8], [wrong, *sent[9:13]]), strict=True):
                own[range(len(values)), values] = 9
            assert verify(frame, reading, symbols, []) == (wrong == sent[8])
            fooled += reading.payload != b"sensor"
    assert fooled


def test_the_tail_s_bound_holds_and_counts_no_parity():
    rng, values = np.random.default_rng(0), add_parity([1, 2, 3, 4], 8, 7, 7)
    assert chance_match([peaks(values, 7, 50)], values) == pytest.approx(2.0**-28, rel=0.01)
    tail = [rng.rayleigh(size=(8, 128)) + peaks(values, 7, 3)]
    chances = np.array([chance_match(tail, rng.integers(128, size=8)) for _ in range(1000)])
    assert 0 < np.mean(chances < 0.1) < 0.1
