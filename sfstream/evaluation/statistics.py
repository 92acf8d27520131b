"""Confidence intervals for rates, and the curve of success against SNR."""

import math
from typing import NamedTuple

import numpy as np

Z_95 = 1.959964
TARGET = 0.9
SEARCH_BELOW_DB, SEARCH_ABOVE_DB = 14.0, 24.0  # around the first guess
GUESS_SPREAD_DB = 4.0
WIDTHS_DB = np.geomspace(0.15, 4.0, 13)
USUAL_WIDTH_DB = 0.45  # from 10% to 90% in 2 dB, as for a short packet in white noise
# The share that is lost at any SNR, as when a receiver cannot follow drift, and its prior probability.
FLOORS = {0.002: 0.6, 0.02: 0.3, 0.05: 0.05, 0.15: 0.02, 0.3: 0.012, 0.5: 0.008, 0.75: 0.005, 0.98: 0.005}


class Interval(NamedTuple):
    """An estimate and its 95% limits. Infinity stands for a threshold that is never reached."""

    value: float
    low: float
    high: float

    def scaled(self, factor: float) -> "Interval":
        return Interval(*(factor * number for number in self))


UNKNOWN = Interval(math.nan, math.nan, math.nan)


def wilson(successes: float, count: int) -> Interval:
    """Also holds, with room to spare, for a sum of shares between 0 and 1."""
    rate, weight = successes / count, Z_95**2 / count
    reach = math.sqrt(weight * rate * (1 - rate) + weight**2 / 4)
    low, high = ((rate + weight / 2 + sign * reach) / (1 + weight) for sign in (-1, 1))
    return Interval(rate, low if successes else 0.0, high if successes < count else 1.0)


def difference(a: Interval, b: Interval) -> Interval:
    """a - b, taken as independent. Shared seeds only make the true interval narrower."""
    if math.isnan(a.value) or math.isnan(b.value):
        return UNKNOWN
    if math.isinf(a.value) or math.isinf(b.value):
        return Interval(math.inf if math.isinf(a.value) else -math.inf, -math.inf, math.inf)
    value = a.value - b.value
    below, above = math.hypot(a.value - a.low, b.high - b.value), math.hypot(a.high - a.value, b.value - b.low)
    return Interval(value, value - below, value + above)


class Curve:
    """The posterior over logistic curves of success against SNR: their midpoint, width and floor of losses."""

    def __init__(self, guess_db: float) -> None:
        offsets = np.arange(-SEARCH_BELOW_DB, SEARCH_ABOVE_DB, 0.1)
        offset, width, floor = np.ix_(offsets, WIDTHS_DB, np.array(list(FLOORS)))
        self._middle_db, self._width_db, self._top = guess_db + offset, width, 1 - floor
        # Cauchy's tails let the trials overrule a bad guess.
        prior = np.exp(-0.5 * (np.log(width / USUAL_WIDTH_DB) / 0.6) ** 2) / (1 + (offset / GUESS_SPREAD_DB) ** 2)
        prior = prior * np.array(list(FLOORS.values()))
        self._weights = prior / prior.sum()

    def _chances(self, snr_db: float) -> np.ndarray:
        rise = (1 + np.tanh((snr_db - self._middle_db) / self._width_db / 2)) / 2
        return np.maximum(self._top * rise, 1e-6)

    def add(self, snr_db: float, success: bool) -> None:
        chances = self._chances(snr_db)
        self._weights *= chances if success else 1 - chances
        self._weights /= self._weights.sum()

    def chance(self, snr_db: float) -> float:
        return float((self._weights * self._chances(snr_db)).sum())

    def aim_db(self, share: float, quantile: float) -> float:
        """A quantile of where the curve has made this share of its rise."""
        places = self._middle_db + self._width_db * math.log(share / (1 - share))
        return _quantiles(places, self._weights.sum(axis=2, keepdims=True), [quantile])[0]

    def threshold_db(self) -> Interval:
        """Where 90% succeed."""
        odds = TARGET / np.maximum(self._top - TARGET, 1e-9)
        places = np.where(self._top > TARGET, self._middle_db + self._width_db * np.log(odds), np.inf)
        return Interval(*_quantiles(places, self._weights, [0.5, 0.025, 0.975]))

    def shift_db(self, snrs_db: list[float], lost: int, won: int) -> Interval:
        """How far the curve must move to lose `lost - won` of the trials at these SNRs.

        `lost` and `won` count the pairs on which a rival disagreed with this curve's link; only they carry noise.
        """
        shifts = np.linspace(-3, 3, 31)
        places, counts = np.unique(snrs_db, return_counts=True)
        grid = np.arange(places[0] - 3, places[-1] + 3.1, 0.1)
        chances = [self.chance(snr_db) for snr_db in grid]
        successes = np.array([counts @ np.interp(places - shift, grid, chances) for shift in shifts])
        losses, reach = successes[len(shifts) // 2] - successes, Z_95 * math.sqrt(lost + won + 1)
        found = np.interp(lost - won + np.array([0, -reach, reach]), losses, shifts, left=-np.inf, right=np.inf)
        return Interval(*map(float, found))


def _quantiles(values: np.ndarray, weights: np.ndarray, shares: list[float]) -> list[float]:
    order = np.argsort(values, axis=None, kind="stable")
    return values.ravel()[order[np.searchsorted(np.cumsum(weights.ravel()[order]), shares)]].tolist()
