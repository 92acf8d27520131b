"""From a view's taps, a whole chip apart, to the few paths that explain them.

A chirp fills the band evenly, so a path d chips late puts sinc(k - d) of its gain on tap k.
"""

from typing import NamedTuple

import numpy as np

from sfstream.rx.items import Paths

STEPS_PER_CHIP = 16
NEAREST_CHIPS = 0.75  # closer paths would pass their noise to each other as huge, opposite gains
MOST_PATHS = 4
LEAST_SHARE = 0.04  # of the power, for a further path: the weak taps that a tracker drops leave up to 3% unexplained
NOISE_FACTOR = 2.0  # and this many times the variance of a tap's gain
SIDE_TAPS = 2  # known to be weak, since they were dropped


class Resolved(NamedTuple):
    delays_chips: np.ndarray  # rising, from 0
    powers: np.ndarray  # (chirps, paths)


def _explained(covariance: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """The power within the span of each set of shapes, which are (sets, paths, taps)."""
    across = shapes.swapaxes(1, 2)
    return np.trace(np.linalg.solve(shapes @ across, shapes @ covariance @ across), axis1=1, axis2=2)


def _best_beside(others: list[float], covariance: np.ndarray, taps: np.ndarray) -> tuple[float, float]:
    """The delay that explains most together with the others, and that power."""
    grid = np.arange((taps[0] + 1) * STEPS_PER_CHIP, (taps[-1] - 1) * STEPS_PER_CHIP + 1) / STEPS_PER_CHIP
    free = grid[(np.abs(grid[:, None] - others) >= NEAREST_CHIPS).all(axis=1)]
    if not len(free):
        return 0.0, 0.0
    sets = np.column_stack([np.broadcast_to(others, (len(free), len(others))), free])
    powers = _explained(covariance, np.sinc(sets[..., None] - taps))
    return float(free[powers.argmax()]), float(powers.max())


def resolve(paths: Paths, size: int) -> Resolved:
    """Least squares, adding one path at a time while it pays. Taps whose phases are unknown give no path."""
    if len(paths.delays_chips) == 1:
        return Resolved(np.zeros(1), paths.powers)
    held = np.array(paths.delays_chips)
    taps = np.arange(held.min() - SIDE_TAPS, held.max() + SIDE_TAPS + 1)
    gains = np.zeros((len(paths.gains), len(taps)), complex)
    gains[:, held - taps[0]] = paths.gains * np.exp(-1j * np.pi * held**2 / size)  # the turn that dechirping adds
    covariance = (gains.conj().T @ gains).real / len(gains)
    if not np.trace(covariance) > 0:
        return Resolved(np.zeros(0), np.zeros((len(gains), 0)))
    price = LEAST_SHARE * np.trace(covariance) + NOISE_FACTOR * paths.variances.mean(axis=0).min()
    delays, explained = list[float](), -np.inf
    while len(delays) < MOST_PATHS:
        delay, power = _best_beside(delays, covariance, taps)
        if not power:
            break
        trial = [*delays, delay]
        for _ in range(3 * len(trial) * bool(delays)):  # each in turn moves to suit the others
            delay, power = _best_beside(trial[1:], covariance, taps)
            trial = [*trial[1:], delay]
        if power - explained < price:
            break
        delays, explained = sorted(trial), power
    shapes = np.sinc(np.array(delays)[:, None] - taps)
    return Resolved(np.array(delays) - delays[0], np.abs(gains @ np.linalg.pinv(shapes)) ** 2)
