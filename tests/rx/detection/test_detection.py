"""`dechirp`, `window_accumulate` and `detect`: what they find, and how often they are wrong."""

from functools import cache

import numpy as np
import pytest
from receiving import alone, on_air
from streamz import Stream

from sfstream import Channel, SfstreamError
from sfstream.phy.chirps import chirp_cycles
from sfstream.protocols.transmission import transmission
from sfstream.rx.detection.confirmation import is_repeated_payload
from sfstream.rx.items import Baseband, Dechirped
from sfstream.sim.link import Impairments, noise

CHANNEL, SIZE = Channel(sf=10), 1024
PPM, DRIFT_HZ_S, FIRST_CHIP = 15, 60, 25_000
CFO_BINS = PPM * 433.92 * CHANNEL.chirp_s
PULSE_CHIP = FIRST_CHIP - CFO_BINS
NOISE_S = 8


def hiss(samples):
    return noise(samples, 0, 500e3, 250e3, np.random.default_rng(0))


def up_chirps(sf, count, start_chip, snr_db, samples):
    chips = np.arange(samples) / 2 - start_chip
    inside = (chips >= 0) & (chips < count * 2**sf)
    return 10 ** (snr_db / 20) * inside * np.exp(2j * np.pi * chirp_cycles(chips, 0, sf))


def preambles(samples, channel=CHANNEL, **parameters):
    rows = alone("dechirp", [Baseband(samples.astype(np.complex64), 0, channel)])
    return [p for item in alone("detect", alone("window_accumulate", rows, **parameters)) for p in item.preambles]


@cache
def noise_rows(channel):
    return alone("dechirp", [Baseband(hiss(NOISE_S * 500_000), 0, channel)])


def candidates_of(accumulated):
    return np.concatenate([item.candidates for item in accumulated])


@pytest.fixture(scope="module", autouse=True)
def forget_the_noise():
    yield
    noise_rows.cache_clear()


@pytest.fixture(scope="module")
def after():
    sent, impairments = transmission(b"one", sf=10, m=2), Impairments(PPM, drift_hz_s=DRIFT_HZ_S, settling_s=1e3)
    items = {"channelize": [Baseband(on_air(sent, -18, 0, impairments, lead_s=0.1)[0], 0, CHANNEL)]}
    for name in ("dechirp", "window_accumulate", "detect"):
        items[name] = alone(name, list(items.values())[-1])
    return items


def test_dechirp_makes_the_preamble_a_column(after):
    rows = {item.first_row + i: row for item in after["dechirp"] for i, row in enumerate(item.rows)}
    power = sum(np.abs(rows[int(PULSE_CHIP // SIZE) + i]) ** 2 for i in range(8))
    assert power.argmax() / 2 == pytest.approx(PULSE_CHIP % SIZE, abs=0.75)
    assert np.mean(np.abs(rows[5]) ** 2) == pytest.approx(1, abs=0.02)


def test_window_accumulate_points_to_the_preamble(after):
    candidates = np.concatenate([item.candidates for item in after["window_accumulate"]])
    best = max(candidates[candidates["chirps"] == 32], key=lambda each: each["margin"])
    assert best["column"] / 2 == pytest.approx(PULSE_CHIP % SIZE, abs=1)
    assert best["row"] == pytest.approx(PULSE_CHIP / SIZE, abs=5)


def test_detect_finds_the_carrier_within_a_bin(after):
    best = max((p for item in after["detect"] for p in item.preambles if p.chirps == 32), key=lambda p: p.significance)
    assert best.start_chip % SIZE == pytest.approx(PULSE_CHIP % SIZE, abs=1)
    assert best.doppler == pytest.approx((CFO_BINS + DRIFT_HZ_S * CHANNEL.chirp_s**2 * 16) % 1, abs=0.04)


@pytest.mark.parametrize("sf", [7, 12])
@pytest.mark.parametrize("windows", [None, [8], [8, 16, 32, 64], [128]])
def test_noise_makes_as_many_candidates_as_asked_for(sf, windows):
    accumulated = alone("window_accumulate", noise_rows(Channel(sf=sf)), windows=windows, leads_per_s=100)
    assert len(candidates_of(accumulated)) / NOISE_S == pytest.approx(100, rel=0.4)


@pytest.mark.parametrize("sf", [7, 12])
@pytest.mark.parametrize("windows", [None, [8], [8, 16, 32, 64], [128]])
def test_noise_makes_about_as_many_false_alarms_as_asked_for(sf, windows):
    accumulated = alone("window_accumulate", noise_rows(Channel(sf=sf)), windows=windows, leads_per_s=160)
    detected = alone("detect", accumulated, false_alarms_per_s=10)
    assert 10 / 4 < sum(len(item.preambles) for item in detected) / NOISE_S < 10 * 4


def test_by_default_a_window_does_not_depend_on_the_others():
    every, some = (
        candidates_of(alone("window_accumulate", noise_rows(Channel()), windows=windows)) for windows in (None, [8, 32])
    )
    assert len(some) > NOISE_S
    assert some.tolist() == every[np.isin(every["chirps"], [8, 32])].tolist()


@pytest.mark.parametrize("sf", [5, 7, 12])
def test_lora_alone_has_unit_noise_on_and_between_the_chips(sf):
    rows = np.concatenate([item.rows for item in noise_rows(Channel(sf=sf, protocols=("lora",)))])[8:-40]
    assert np.mean(np.abs(rows.reshape(-1, 2)) ** 2, axis=0) == pytest.approx([1, 1], abs=0.01)


def test_lora_alone_finds_as_many_faint_preambles_as_the_exact_correlation():
    rng, size, count = np.random.default_rng(1), 256, 1500
    samples, pulses = hiss(count * 48 * size).astype(complex), []
    for index in range(count):
        start, bins = rng.uniform(6, 14) * size, rng.uniform(-9, 9)
        run = up_chirps(8, 8, start, -18.5, 48 * size) * np.exp(1j * np.pi * bins / size * np.arange(48 * size))
        samples[index * 48 * size :][: len(run)] += run
        pulses.append(index * 24 * size + start - bins)

    def found(channel):
        starts = [each.start_chip for each in preambles(samples, channel) if each.chirps == 8]
        apart = np.subtract.outer(pulses, starts)
        return ((np.abs(apart) < 8 * size) & (np.abs((apart + 2) % size - 2) < 2)).any(axis=1).sum()

    assert 0.3 * count < found(Channel(sf=8)) <= found(Channel(sf=8, protocols=("lora",))) < 0.9 * count


def test_a_drifting_preamble_makes_as_high_a_candidate_as_a_steady_one():
    channel, size, rng = Channel(sf=12), 2**12, np.random.default_rng(0)
    rows = ((rng.standard_normal((160, 4 * size), np.float32)) / np.float32(2**0.5)).view(np.complex64)
    times = np.arange(128)
    rows[16:144, 2000], rows[16:144, 6000] = 1.1, 1.1 * np.exp(1j * np.pi * 80 * channel.chirp_s**2 * times**2)
    dechirped = Dechirped(Baseband(np.zeros(rows.size, np.complex64), 0, channel), rows)
    found = candidates_of(alone("window_accumulate", [dechirped]))
    steady, drifting = (found["margin"][np.abs(found["column"] - column) < 2].max() for column in (2000, 6000))
    assert drifting > 0.75 * steady


def test_lora_alone_leaves_detect_almost_idle():
    assert len(candidates_of(alone("window_accumulate", noise_rows(Channel(protocols=("lora",)))))) < NOISE_S


@pytest.mark.parametrize("ppm", [-20, 20])
def test_the_shortest_window_tells_which_way_a_preamble_leans(ppm):
    chips = (np.arange(24 * 8192) / 2 - 8.3 * 4096) * (1 + ppm * 1e-6)
    chirps = ((chips >= 0) & (chips < 8 * 4096)) * np.exp(2j * np.pi * chirp_cycles(chips, 0, 12))
    samples = hiss(len(chips)) + 0.08 * chirps
    best = max(preambles(samples, Channel(protocols=("lora",))), key=lambda p: p.significance)
    assert best.slope == pytest.approx(-ppm * 1e-6 * 4096, abs=0.09)


@pytest.mark.parametrize("kind", ["dc", "tone", "sf8", "sf9"])
def test_periodic_interference_is_no_preamble(kind):
    count = 300 * 2 * SIZE
    if kind.startswith("sf"):
        interference = up_chirps(int(kind[2:]), np.inf, 0, 10, count)
    else:
        interference = 3 * np.exp(2j * np.pi * 0.0371 * (kind == "tone") * np.arange(count))
    # Where it switches on or off, it fills only part of a window.
    within = [p for p in preambles(hiss(count) + interference) if 0 <= p.start_chip <= count / 2 - p.chirps * SIZE]
    assert len(within) <= 2


@pytest.mark.parametrize("snr_db", [-20, 30])
def test_overlapping_preambles_are_all_found(snr_db):
    count, starts = 100 * 2 * SIZE, 10 * SIZE + np.array([0, 1111, 2300, 3500, 4801])
    found = preambles(hiss(count) + sum(up_chirps(10, 64, start, snr_db, count) for start in starts))
    for start in starts:
        assert any(abs((p.start_chip - start + SIZE / 2) % SIZE - SIZE / 2) < 1 for p in found)


def test_a_preamble_is_found_under_a_tone():
    count = 100 * 2 * SIZE
    found = preambles(hiss(count) + 10 + up_chirps(10, 32, 20.25 * SIZE, 10, count))
    assert any(abs(p.start_chip % SIZE - SIZE / 4) < 1 for p in found)


@pytest.mark.parametrize(
    ("operator", "parameters"),
    [
        ("window_accumulate", {"windows": [12]}),
        ("window_accumulate", {"leads_per_s": 0}),
        ("detect", {"false_alarms_per_s": -1}),
    ],
)
def test_bad_parameters_are_named(operator, parameters):
    with pytest.raises(SfstreamError, match=next(iter(parameters))):
        getattr(Stream(), operator)(**parameters)


@pytest.mark.parametrize("chirps", [5, 6, 7, 8])
def test_pulses_that_come_once_a_block_are_told_from_a_preamble(chirps):
    rng, rows = np.random.default_rng(chirps), np.arange(128)

    def share(amplitudes):
        noises = rng.standard_normal((200, 256)).view(complex) / 2**0.5
        return np.mean([is_repeated_payload(np.abs(amplitudes + each)) for each in noises])

    assert share(2.3 * (rows % chirps == 0)) > 0.95
    assert share(2.3 * (rows % chirps == 2 * (rows > 64))) > 0.9  # two superblocks' values, side by side
    assert max(share(0.7), share(3.0 * (rows < 50)), share(2 * np.sin(rows / chirps))) < 0.01


def settling_rows(rng, chirps, snr, drift_hz_s, settling_s):
    """Of noise, with a preamble that ends at row 144 and lies midway between two columns."""
    rows = (rng.standard_normal((160, 4 * 2**12), np.float32) / np.float32(2**0.5)).view(np.complex64)
    rows[:, 2000:2002] = rows[:, 2000:2002] @ np.array([[1, 2 / np.pi], [0, (1 - 4 / np.pi**2) ** 0.5]], np.float32)
    seconds = np.arange(chirps) * Channel().chirp_s
    cycles = drift_hz_s * settling_s * (seconds + settling_s * np.expm1(-seconds / settling_s))
    rows[144 - chirps : 144, 2000:2002] += 0.9 * snr**0.5 * np.exp(2j * np.pi * cycles)[:, None]
    return Dechirped(Baseband(np.zeros(rows.size, np.complex64), 0, Channel()), rows)


@pytest.mark.parametrize(("chirps", "snr"), [(128, 0.45), (96, 0.6)])
@pytest.mark.parametrize(("drift_hz_s", "settling_s"), [(0, 5), (80, 3), (-80, 10)])
def test_a_faint_preamble_is_added_up_whole_however_its_drift_dies_away(chirps, snr, drift_hz_s, settling_s):
    rng, best = np.random.default_rng(chirps), []
    for _ in range(8):
        items = alone("detect", alone("window_accumulate", [settling_rows(rng, chirps, snr, drift_hz_s, settling_s)]))
        found = [p for item in items for p in item.preambles if abs(p.start_chip % 2**12 - 1000) < 2]
        best += sorted(found, key=lambda p: p.significance)[-1:]
    assert len(best) >= 6
    assert np.median([p.significance for p in best]) > chirps * snr - 42  # what so many trials cost, and the grid
    jerks = [p.jerk / Channel().chirp_s ** 3 for p in best if p.jerk is not None]
    assert np.median(jerks) == pytest.approx(-drift_hz_s / settling_s * np.exp(-1 / settling_s), abs=3)
