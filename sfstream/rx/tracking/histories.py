"""A prediction's phase, split into the few ways in which it can really have run.

All the chirps of a block share one phase history. Scored each on its own, they would pay for its doubt many times.
"""

from typing import NamedTuple

import numpy as np

from sfstream.rx import work
from sfstream.rx.statistics import log_sum
from sfstream.rx.tracking.prediction import Prediction

SPACING_LLR = 12.0  # what a history would lose to its neighbour. The nearest loses a twelfth of that, on average.
REACH_SDS = 3.0
MOST_MODES = 3  # frequency, drift and its change


class Histories(NamedTuple):
    turns: np.ndarray  # (histories, chirps): each one's phasors, likeliest first
    prior_llrs: np.ndarray
    rest: Prediction  # what is left unsure, once a history's turns have been taken out

    @classmethod
    def of(cls, whole: Prediction) -> "Histories":
        """Not split at all."""
        return cls(np.ones((1, len(whole.chirps)), np.complex64), np.zeros(1, np.float32), whole)


def normal_grid(strengths: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points of a standard normal, nearest first; ln of their priors; and the variance that they leave on each axis.

    An axis's strength is the LLR that is lost one standard deviation from the truth.
    """
    spacings = np.sqrt(SPACING_LLR / np.maximum(strengths, 1e-9))
    while np.prod(np.maximum(2 * REACH_SDS / spacings, 1)) > most * 1.3 ** (len(strengths) - 1):  # corners are cut off
        spacings *= 1.1
    reaches = REACH_SDS // spacings
    points = np.stack(np.meshgrid(*(np.arange(-n, n + 1) for n in reaches)), -1).reshape(-1, len(reaches)) * spacings
    llrs = -(points**2).sum(axis=1) / 2
    nearest = np.argsort(-llrs, kind="stable")[: min(most, np.count_nonzero(llrs >= -(REACH_SDS**2) / 2))]
    priors = (llrs[nearest] - log_sum(llrs[nearest])).astype(np.float32)
    return points[nearest], priors, np.where(reaches > 0, spacings**2 / 12, 1)


def split(prediction: Prediction, chirps: range, snr: float, most: int, is_relative: bool = False) -> Histories:
    """Into at most so many. If the chirps' common phase will be left open, `is_relative` spends none on that."""
    middle, covariance = prediction.phase_spread(chirps)
    centred = covariance - covariance.mean(axis=0) * is_relative
    centred -= centred.mean(axis=1, keepdims=True) * is_relative
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, len(chirps)), min(len(chirps), 2 * MOST_MODES)))[0]
    variances, axes = (each[..., -MOST_MODES:] for each in np.linalg.eigh(basis.T @ centred @ basis))
    variances = np.maximum(variances, 1e-9)
    modes = (covariance if not is_relative else covariance - covariance.mean(axis=1, keepdims=True)) @ basis @ axes
    modes /= np.sqrt(variances)
    points, priors, left = normal_grid(snr * variances, most)
    work.spend(bins=4 * len(points) * len(chirps))
    radians = (middle + points @ modes.T).astype(np.float32)
    rest = prediction.narrowed(chirps, covariance - modes * (1 - left) @ modes.T)
    return Histories(np.cos(radians) + 1j * np.sin(radians), priors, rest)
