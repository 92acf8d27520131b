"""A track's first hypotheses: the priors, narrowed to what is known of the preamble."""

import math

import numpy as np

from sfstream.kernels import hypothesis as h
from sfstream.kernels.mixture_filter import ECHO_SHARES, PRUNED_LLR, SHORTEST_AVERAGE
from sfstream.rx.channel import Channel, chips_per_cycle
from sfstream.rx.items import Preamble
from sfstream.rx.tracking import priors

HINT_SNR = 128.0  # summed over chirps; it fixes their phase to 0.01 cycles
UNKNOWN_DOPPLER_SD = 0.35  # bins: as good as flat over the one cycle that phase can tell
# Hints are trusted to about one cell of the search that found them: half a chip, and half a cycle over their reach.
POSITION_SD_CHIPS, WALK_SD_CHIPS, DOPPLER_SD_CYCLES, DRIFT_SD_CYCLES = 0.3, 0.75, 0.5, 2.0
JERK_SD_CYCLES = 25.0  # over the cube of the reach: a fifth of a cycle is then left when the best line is taken out


def _narrow(mean: np.ndarray, covariance: np.ndarray, row: list[float], value: float, sd: float) -> float:
    """Multiply a Gaussian, in place, by a bell of height 1 in `row @ state`. Returns ln of the mass that is left."""
    lean = covariance @ row
    total, miss = lean @ row + sd**2, value - mean @ row
    mean += lean * (miss / total)
    covariance -= lean[:, None] * (lean / total)
    return math.log(sd) - (math.log(total) + miss**2 / total) / 2


def _oscillator(hint: Preamble, channel: Channel, drift_sd: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The states in the middle of the hint's run, with the delay counted from where its pulse lies there."""
    clock = chips_per_cycle(channel)
    mean = np.array([0, hint.doppler, 0, 0, hint.doppler, clock * hint.doppler], float)
    covariance = np.diag(
        np.array([0, UNKNOWN_DOPPLER_SD, drift_sd, 0, 0, priors.skew_sd(channel) * 2**channel.sf]) ** 2
    )
    covariance[h.FREQUENCY, h.DELAY] = covariance[h.DELAY, h.FREQUENCY] = UNKNOWN_DOPPLER_SD**2
    covariance[h.DELAY, h.DELAY] = UNKNOWN_DOPPLER_SD**2 + POSITION_SD_CHIPS**2
    walk = [0, -clock, -1, 0, 0, 1]
    llr, span = _narrow(mean, covariance, walk, hint.slope, WALK_SD_CHIPS / hint.chirps), hint.coherence_chirps
    if span > 1:
        llr += _narrow(mean, covariance, [0, 0, 1, 0, 0, 0], hint.drift, DRIFT_SD_CYCLES / (span * hint.chirps))
    rate, floor = channel.chirp_s / priors.SETTLING_S, priors.wander_floor(channel)
    mean[h.JERK] = -rate * mean[h.DRIFT]
    covariance[h.JERK] = -rate * covariance[h.DRIFT]
    covariance[:, h.JERK] = -rate * covariance[:, h.DRIFT]
    drift_squared = mean[h.DRIFT] ** 2 + covariance[h.DRIFT, h.DRIFT] + floor**2
    covariance[h.JERK, h.JERK] += (priors.SETTLING_SPREAD * rate) ** 2 * drift_squared
    if hint.jerk is not None:
        llr += _narrow(mean, covariance, [0, 0, 0, 1, 0, 0], hint.jerk, JERK_SD_CYCLES / (span * hint.chirps**2))
    if span > 1:  # a straight line through a cubic phase has this slope
        llr += _narrow(mean, covariance, [0, 1, 0, hint.chirps**2 / 40, 0, 0], hint.doppler, DOPPLER_SD_CYCLES / span)
    return mean, covariance, llr


def first_hypotheses(hint: Preamble, channel: Channel, models: np.ndarray, chirps_before_middle: float) -> np.ndarray:
    """Heaviest first, one chirp before the track's first. Their weights add up to the prior's share near the hint."""
    back, t, clock = np.eye(h.STATES), -chirps_before_middle - 1, chips_per_cycle(channel)
    back[h.PHASE, h.PHASE] = 0  # the first gain takes up the phase
    back[h.FREQUENCY, h.DRIFT] = back[h.DRIFT, h.JERK] = back[h.DELAY, h.SKEW] = t
    back[h.FREQUENCY, h.JERK] = t**2 / 2
    back[h.DELAY, h.FREQUENCY : h.DELAY] = -clock * t, -clock * t**2 / 2, -clock * t**3 / 6
    scales, by_model = priors.drift_scales(channel), _by_model(hint.snr, models)
    rows = np.repeat(by_model[None], len(scales), axis=0)
    for alike, (drift_sd, probability) in zip(rows, scales, strict=True):
        mean, covariance, llr = _oscillator(hint, channel, drift_sd)
        alike[:, : h.STATES] = back @ mean
        alike[:, h.COVARIANCE : h.WEIGHT] = (back @ covariance @ back.T).ravel()
        alike[:, h.WEIGHT] += llr + math.log(probability)
    rows = rows.reshape(-1, h.FIELDS)
    rows = rows[np.argsort(-rows[:, h.WEIGHT], kind="stable")]
    return rows[rows[:, h.WEIGHT] > rows[0, h.WEIGHT] - PRUNED_LLR]


def _by_model(snr: float, models: np.ndarray) -> np.ndarray:
    rows = np.zeros((len(models), h.FIELDS))
    rows[:, h.WEIGHT] = [model.prior_llr for model in priors.CHANNEL_MODELS[: len(models)]]
    rows[:, h.MODEL], rows[:, h.AVERAGED] = np.arange(len(rows)), SHORTEST_AVERAGE
    powers = snr * np.array(ECHO_SHARES) * (np.arange(len(ECHO_SHARES)) < models[:, h.TAPS, None])
    rows[:, h.FIRST_TAP + h.VARIANCE :: h.TAP_FIELDS] = rows[:, h.FIRST_TAP + h.POWER :: h.TAP_FIELDS] = powers
    return rows


def hint_chirps(snr: float) -> int:
    """How many of a preamble's first chirps a hint should describe: over more, a loud packet may leave its parabola."""
    return max(8, math.ceil(HINT_SNR / snr))
