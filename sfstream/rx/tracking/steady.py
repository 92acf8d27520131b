"""The easiest packets: one path, and a carrier whose phase is a smooth curve. A fit then says all that a track can."""

from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from sfstream.kernels.matched import POINTS_PER_BIN, RESPONSE_POINTS
from sfstream.kernels.reading import TILT_VARIANCE
from sfstream.kernels.soft import SELF_NOISE
from sfstream.phy.chirps import payload_cycles
from sfstream.rx.items import DELIMITER_CHIRPS, Offsets, Paths
from sfstream.rx.tracking import priors
from sfstream.rx.tracking.prediction import USEFUL_PATH
from sfstream.rx.tracking.reading import Reader
from sfstream.rx.tracking.track import Chirps

CUBIC_ABOVE_S = 0.1  # over less, a change of drift bends the phase by too little to measure
HIT_SDS = 1.5  # noise passes this once in ten times, and clipping there costs a fit 2% of its precision
SPREAD_SDS = 3.0  # by which noise may seem more than it is, and the clock may seem to leave the carrier
_TAPS = RESPONSE_POINTS // 2 + POINTS_PER_BIN * np.array([0, -4, -3, -2, -1, 1, 2, 3, 4])


@lru_cache(maxsize=64)
def _curves(count: int, payload: int, size: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each chirp's time; orthonormal polynomials of it, of rising degree; and their slopes from chirp to chirp."""
    times = np.arange(count) + (np.arange(count) >= payload) * (0.25 - 1 / size)
    scaled = 2 * times / times[-1] - 1
    curves, mixing = np.linalg.qr(legendre.legvander(scaled, degree))
    slopes = legendre.legvander(scaled, degree - 1) @ legendre.legder(np.linalg.inv(mixing), scl=2 / times[-1])
    return times, curves, slopes


def fit_steady(
    reader: Reader, read: Offsets, known: Chirps, noise: float, is_in_phase: bool
) -> tuple[Offsets, Paths] | None:
    """From the offsets at which all of a packet's chirps were read, and those that are known behind its preamble.

    `noise` is in the reader's units. None if the fit leaves more than that.
    """
    filter, unit, count, preamble = reader.filter, reader.unit, len(read), len(read) - len(known.values)
    channel, size, payload = filter.baseband.channel, filter.size, preamble + DELIMITER_CHIRPS
    chirps = Chirps.at(np.arange(preamble)).join(known)
    times, curves, slopes = _curves(count, payload, size, 2 + (count * channel.chirp_s > CUBIC_ABOVE_S))
    grid, line, bent = read.start_chip[0] + size * times, curves[:, :2], curves[:, :-1]
    bins, delays = bent @ (read.cfo_bins @ bent), bent @ ((read.start_chip - grid) @ bent)
    shift = payload_cycles(channel.sf) * (times >= payload)
    if is_in_phase:
        weights = (read.phase_cycles - shift - bins * delays / size) @ curves
        cycles, delays, bins = curves @ weights, line @ ((delays + slopes @ weights - bins) @ line), slopes @ weights
    else:
        cycles = np.cumsum(np.append(0, (bins[1:] + bins[:-1]) * (times[1:] - times[:-1]) / 2))
    tried = Offsets(grid + delays, bins, cycles + bins * delays / size + shift)
    taps = filter.responses(tried, chirps.values, chirps.slopes, unit)[0][:, :, _TAPS].sum(axis=1)
    heard, typical = taps[:, 0], np.median if is_in_phase else np.mean
    if is_in_phase:  # other packets' peaks meet some of the chirps
        level, most = np.median(heard.real), HIT_SDS * np.sqrt(noise)
        heard = level + (heard - level) * most / np.maximum(np.abs(heard - level), most)
    turns = np.cumsum(np.angle(heard * np.append(1, heard[:-1].conj()))) / (2 * np.pi)
    weights = turns @ curves
    misses = turns - curves @ weights
    aligned = np.abs(heard) * np.exp(2j * np.pi * misses)
    snr, most_noise = abs(aligned.mean()) ** 2, noise * (1 + SPREAD_SDS / np.sqrt(count))
    echo = typical(np.abs(taps[:, 1:]) ** 2, axis=0).max()
    if not (aligned.var() < most_noise + SELF_NOISE / 2 * snr and echo < most_noise + USEFUL_PATH / 2 * snr):
        return None
    # Phase tells the carrier far better than a peak's place does, and the delay must move with it.
    cycles, bins, delays = cycles + curves @ weights, bins + slopes @ weights, delays + slopes @ weights
    tied = -priors.chips_per_cycle(channel) * (cycles + priors.offset_bins(channel) * times)
    level, tilt = (delays - tied) @ line
    is_tied = priors.chips_per_cycle(channel) and tilt**2 < SPREAD_SDS**2 * TILT_VARIANCE * noise / snr
    delays = tied + line @ [level, 0 if is_tied else tilt]
    shares = (curves**2).sum(axis=1)  # that each chirp has in its own fit, which its gain must be without
    gains = unit * np.sqrt(snr) * np.exp(-2j * np.pi * misses * shares / (1 - shares))
    variances = unit**2 * (max(aligned.var() - noise, 0) + noise * shares)
    offsets = Offsets(grid + delays, bins, cycles + bins * delays / size + shift)
    return offsets, Paths((0,), gains[:, None], variances[:, None])
