"""The easiest packets: one path, and a carrier whose phase is a smooth curve. A fit then says all that a track can."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from sfstream.kernels.matched import POINTS_PER_BIN, RESPONSE_POINTS
from sfstream.kernels.phase_fit import fit_phase
from sfstream.kernels.reading import TILT_VARIANCE
from sfstream.kernels.soft import SELF_NOISE
from sfstream.phy.chirps import payload_cycles
from sfstream.rx.channel import chips_per_cycle
from sfstream.rx.items import DELIMITER_CHIRPS, Offsets, Paths
from sfstream.rx.tracking import priors
from sfstream.rx.tracking.prediction import USEFUL_PATH
from sfstream.rx.tracking.reading import Reader
from sfstream.rx.tracking.track import Chirps

CUBIC_ABOVE_S = 0.1  # over less, a change of drift bends the phase by too little to measure
HIT_SDS = 1.5  # noise passes this once in ten times, and clipping there costs a fit 2% of its precision
SPREAD_SDS = 3.0  # by which noise may seem more than it is, and the clock may seem to leave the carrier
_MAIN_TAP = 4  # with so many either side, a bin apart
_TAPS = slice(
    RESPONSE_POINTS // 2 - _MAIN_TAP * POINTS_PER_BIN,
    RESPONSE_POINTS // 2 + _MAIN_TAP * POINTS_PER_BIN + 1,
    POINTS_PER_BIN,
)


class _Curves(NamedTuple):
    """Orthonormal polynomials of time, of rising degree, as columns."""

    times: np.ndarray  # of the chirps
    shifts: np.ndarray  # in cycles, that the waveform adds to the carrier's phase
    values: np.ndarray
    slopes: np.ndarray  # from chirp to chirp
    sums: np.ndarray  # from the first chirp on
    shares: np.ndarray  # that each chirp has in its own fit


@lru_cache(maxsize=64)
def _curves(count: int, payload: int, sf: int, degree: int) -> _Curves:
    times = np.arange(count) + (np.arange(count) >= payload) * (0.25 - 1 / 2**sf)
    scaled = 2 * times / times[-1] - 1
    values, mixing = np.linalg.qr(legendre.legvander(scaled, degree))
    slopes = legendre.legvander(scaled, degree - 1) @ legendre.legder(np.linalg.inv(mixing), scl=2 / times[-1])
    values = np.ascontiguousarray(values)
    steps = (values[1:] + values[:-1]) * np.diff(times)[:, None] / 2
    sums = np.cumsum(np.vstack([0 * steps[0], steps]), axis=0)
    return _Curves(times, payload_cycles(sf) * (times >= payload), values, slopes, sums, (values**2).sum(axis=1))


def fit_steady(
    reader: Reader, read: Offsets, known: Chirps, noise: float, is_in_phase: bool
) -> tuple[Offsets, Paths] | None:
    """From the offsets at which all of a packet's chirps were read, and those that are known behind its preamble.

    `noise` is in the reader's units. None if the fit leaves more than that.
    """
    filter, unit, count, preamble = reader.filter, reader.unit, len(read), len(read) - len(known.values)
    channel, size = filter.baseband.channel, filter.size
    degree = 2 + (count * channel.chirp_s > CUBIC_ABOVE_S)
    times, shifts, curves, slopes, sums, shares = _curves(count, preamble + DELIMITER_CHIRPS, channel.sf, degree)
    grid, line, bent = read.start_chip[0] + size * times, curves[:, :2], curves[:, :-1]
    bins, delays = bent @ (weights := read.cfo_bins @ bent), bent @ ((read.start_chip - grid) @ bent)
    if is_in_phase:
        weights = (read.phase_cycles - shifts - bins * delays / size) @ curves
        cycles, delays, bins = curves @ weights, line @ ((delays + slopes @ weights - bins) @ line), slopes @ weights
    else:
        cycles = sums[:, :-1] @ weights
    values, signs = np.zeros(count), np.ones(count)
    values[preamble:], signs[preamble:] = known.values, known.slopes
    tried = Offsets(grid + delays, bins, cycles + bins * delays / size + shifts)
    parts = filter.responses(tried, values, signs, unit)[0][:, :, _TAPS]
    heard, echoes = (taps := parts[:, 0] + parts[:, 1])[:, _MAIN_TAP].astype(complex), taps.T
    if is_in_phase:  # other packets' peaks meet some of the chirps
        level, most = np.sort(heard.real)[count // 2], HIT_SDS * math.sqrt(noise)
        heard = level + (heard - level) * most / np.maximum(np.abs(heard - level), most)
        powers = (np.sort(np.abs(echoes))[:, count // 2] ** 2).tolist()
    else:
        powers = (np.vecdot(echoes, echoes).real / count).tolist()

    weights, misses = np.empty(degree + 1), np.empty(count)
    snr, spread = fit_phase(heard, curves, weights, misses)
    most_noise, echo = noise * (1 + SPREAD_SDS / math.sqrt(count)), max(powers[:_MAIN_TAP] + powers[_MAIN_TAP + 1 :])
    if not (spread < most_noise + SELF_NOISE / 2 * snr and echo < most_noise + USEFUL_PATH / 2 * snr):
        return None

    # Phase tells the carrier far better than a peak's place does, and the delay must move with it.
    cycles, bins = cycles + curves @ weights, bins + (more_bins := slopes @ weights)
    tied = -chips_per_cycle(channel) * (cycles + priors.offset_bins(channel) * times)
    level, tilt = ((delays + more_bins - tied) @ line).tolist()
    is_tied = chips_per_cycle(channel) and tilt**2 < SPREAD_SDS**2 * TILT_VARIANCE * noise / snr
    delays = tied + line @ [level, 0 if is_tied else tilt]
    gains = unit * math.sqrt(snr) * np.exp(2j * np.pi * (misses * shares / (shares - 1)))  # each without its own share
    variances = unit**2 * max(spread - noise, 0) + unit**2 * noise * shares
    offsets = Offsets(grid + delays, bins, cycles + bins * delays / size + shifts)
    return offsets, Paths((0,), gains[:, None], variances[:, None])
