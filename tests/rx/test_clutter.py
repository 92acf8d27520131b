"""No clutter, however loud or clean, is taken for a packet. `draw(seed)` makes any one case."""

from dataclasses import dataclass

import numpy as np
import pytest
from receiving import outcomes, receive

from sfstream import Channel
from sfstream.phy.chirps import Waveform, chirp_cycles
from sfstream.phy.modem import Modem
from sfstream.rx import work
from sfstream.sim.link import noise

SEEDS = range(72)  # each kind at each SF
DURATION_S = 1.0


@dataclass(frozen=True)
class Case:
    samples: np.ndarray
    rate_hz: float
    channel: Channel
    description: str


def draw(seed):
    rng = np.random.default_rng(seed)
    kind, sf = KINDS[seed % len(KINDS)], 7 + seed // len(KINDS) % 6
    bandwidth_hz, sync_words = float(rng.choice([125e3, 250e3])), None if rng.random() < 0.3 else (0x12,)
    channel, rate_hz = Channel(bandwidth_hz=bandwidth_hz, sf=sf, sync_words=sync_words), 2 * bandwidth_hz
    seconds = np.arange(round(max(DURATION_S, 40 * channel.chirp_s) * rate_hz)) / rate_hz  # room for a whole packet
    samples, what = kind(seconds, channel, rng)
    notes = [f"SF{sf}, {bandwidth_hz / 1e3:g} kHz, {sync_words=}", what]

    if kind is not _constant and rng.random() < 0.75:
        offset_hz = rng.uniform(-0.2, 0.2) * bandwidth_hz
        samples = samples * _phasor(offset_hz * seconds)
        notes.append(f"moved by {offset_hz:.0f} Hz")
    if rng.random() < 0.3:
        on_s, off_s = rng.uniform(0, 0.3) * seconds[-1], rng.uniform(0.7, 1) * seconds[-1]
        samples = samples * ((on_s <= seconds) & (seconds < off_s))
        notes.append(f"on from {on_s:.3f} to {off_s:.3f} s")
    if rng.random() < 0.65:
        snr_db = rng.uniform(5, 70)
        samples = samples + noise(len(samples), snr_db, rate_hz, bandwidth_hz, rng)
        notes.append(f"SNR {snr_db:.1f} dB")
    else:
        notes.append("no noise")
    parts = samples.astype(np.complex64).view(np.float32)
    if rng.random() < 0.35:
        counts = rng.uniform(4, 127)
        parts = np.round(parts * float(counts / abs(parts).max())) / 128
        notes.append(f"8 bits, peak {counts:.0f}")
    return Case(parts.view(np.complex64), rate_hz, channel, "; ".join(notes))


def _phasor(cycles):
    return np.exp(2j * np.pi * cycles)


def _between(least, most, rng):
    """Evenly on a log scale."""
    return least * (most / least) ** rng.random()


def _held(choices, index, rng):
    """A random one of the choices for each whole step of `index`."""
    return rng.choice(choices, int(index[-1]) + 1)[index.astype(int)]


def _constant(seconds, channel, rng):
    level = _between(1e-3, 10, rng)
    return np.full(len(seconds), level * _phasor(rng.random())), f"a constant of {level:.3g}"


def _tones(seconds, channel, rng):
    tones_hz = rng.uniform(-0.5, 0.5, rng.integers(1, 5)) * channel.bandwidth_hz
    samples = sum(rng.uniform(0.2, 1) * _phasor(hz * seconds + rng.random()) for hz in tones_hz)
    return samples, f"tones at {tones_hz.round().tolist()} Hz"


def _comb(seconds, channel, rng):
    """With a period that divides a chirp's, it looks alike in every window, as a preamble does."""
    chirp_samples = round(channel.chirp_s / seconds[1])
    period = chirp_samples >> int(rng.integers(4)) if rng.random() < 0.5 else int(rng.integers(16, chirp_samples))
    teeth = min(int(_between(5, 200, rng)), period // 2)
    spectrum = np.zeros(period, complex)
    spectrum[(np.arange(teeth) - teeth // 2) * (period // 2 // teeth)] = _phasor(rng.random(teeth))
    samples = np.resize(np.fft.ifft(spectrum) * period / np.sqrt(teeth), len(seconds))
    return samples, f"a comb of {teeth} teeth, with a period of {period} samples"


def _sweep(seconds, channel, rng):
    span_hz = rng.choice([-1, 1]) * rng.uniform(0.1, 1.5) * channel.bandwidth_hz
    period_s, shape = _between(channel.chirp_s / 4, 1, rng), rng.choice(["sawtooth", "triangle", "sine"])
    into = seconds / period_s % 1
    place = {"sawtooth": into - 0.5, "triangle": abs(2 * into - 1) - 0.5, "sine": np.sin(2 * np.pi * into) / 2}[shape]
    return _phasor(np.cumsum(span_hz * place) * seconds[1]), f"a {shape} sweep of {span_hz:.0f} Hz in {period_s:.3g} s"


def _train(seconds, sf, bandwidth_hz, rng):
    direction = "down" if rng.random() < 0.4 else "up"
    cycles = chirp_cycles(seconds * bandwidth_hz + rng.uniform(0, 2**sf), 0, sf)
    return _phasor(cycles if direction == "up" else -cycles), f"{direction}-chirps, SF{sf}, {bandwidth_hz / 1e3:g} kHz"


def _own_train(seconds, channel, rng):
    return _train(seconds, channel.sf, channel.bandwidth_hz, rng)


def _other_train(seconds, channel, rng):
    """Two SFs more at twice the bandwidth have the channel's own slope."""
    others = [(-2, 0.5), (2, 2), (-1, 0.5), (1, 2), (0, 0.5), (0, 2), (-1, 1), (1, 1), (-2, 1), (2, 1)]
    more, wider = others[rng.integers(len(others))]
    return _train(seconds, channel.sf + more, channel.bandwidth_hz * wider, rng)


def _symbols(seconds, channel, rng):
    size, grid = 2**channel.sf, int(rng.choice([1, 4]))
    chips = seconds * channel.bandwidth_hz + rng.uniform(0, size)
    values = _held(np.arange(0, size, grid), chips / size, rng)
    return _phasor(chirp_cycles(chips % size, values, channel.sf)), f"random symbols on a grid of {grid}"


def _preambles(seconds, channel, rng, delimited=False):
    size, preamble, gap = 2**channel.sf, int(rng.integers(6, 21)), rng.uniform(10, 40)
    waveform = Waveform(Modem(channel.sf, channel.bandwidth_hz, preamble=preamble), [])
    length = waveform.chips if delimited else (preamble + 2 * int(rng.integers(2))) * size
    chips = (seconds * channel.bandwidth_hz - rng.uniform(0, 4 * size)) % (length + gap * size)
    what = f"preambles of {preamble}, cut off after {length / size:.2f} chirps, {gap:.1f} chirps apart"
    return _phasor(waveform.cycles(chips % length)) * (chips < length), what


def _delimited_preambles(seconds, channel, rng):
    """With sync word and down-chirps."""
    return _preambles(seconds, channel, rng, delimited=True)


def _fsk(seconds, channel, rng):
    baud, deviation_hz, levels = _between(100, 50e3, rng), _between(1e3, 50e3, rng), int(rng.choice([2, 4]))
    shift_hz = deviation_hz * _held(np.linspace(-1, 1, levels), seconds * baud, rng)
    return _phasor(np.cumsum(shift_hz) * seconds[1]), f"{levels}-FSK, {baud:.0f} baud, {deviation_hz:.0f} Hz either way"


def _ook(seconds, channel, rng):
    baud = _between(100, 20e3, rng)
    return _held([0j, 1 + 0j], seconds * baud, rng), f"OOK, {baud:.0f} baud"


def _pulses(seconds, channel, rng):
    period_s = channel.chirp_s if rng.random() < 0.3 else _between(2e-4, 0.1, rng)
    width_s = _between(seconds[1], period_s / 4, rng)
    return 10 * (seconds % period_s < width_s) + 0j, f"pulses of {width_s:.3g} s every {period_s:.3g} s"


KINDS = (
    _constant,
    _tones,
    _comb,
    _sweep,
    _own_train,
    _other_train,
    _symbols,
    _preambles,
    _delimited_preambles,
    _fsk,
    _ook,
    _pulses,
)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_packet_is_invented_and_work_is_bounded(seed):
    case = draw(seed)
    with work.allowance(np.inf):
        heard = outcomes(receive(case.samples, case.rate_hz, case.channel))
        earned_s = work.SAVINGS_S + (work.SHARE + work.REFUNDED_SHARE) * len(case.samples) / case.rate_hz
        assert work.spent_s() < earned_s + 3 * work.STEP_S, case.description
    assert [(payload, verified) for payload, verified in heard if verified is not False] == [], case.description
