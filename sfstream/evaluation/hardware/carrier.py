"""What a transmitter's carrier did during one packet, from its phase at each chirp."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from sfstream.sim.link import WARM_UP_S

SETTLING_TIMES_S = np.geomspace(0.5, 1000, 40)
EARLY_S = 1.0  # about as long as a faint preamble, whose search --max-drift bounds
HELD_LOSS_DB = 0.5
SHORTEST_SPAN = 4  # chirps


class Carrier(NamedTuple):
    seconds: np.ndarray  # of each chirp, from the first
    wander: np.ndarray  # radians that an offset and a settling drift leave
    roughness: np.ndarray  # those that the jumps leave of that
    drift_hz_s: float  # early in the packet
    drift_sd_hz_s: float
    held_s: float  # infinite if the phase held throughout


def _fit(columns: Sequence[np.ndarray], cycles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and what they leave."""
    basis = np.column_stack(columns)
    weights = np.linalg.lstsq(basis, cycles, rcond=None)[0]
    return weights, cycles - basis @ weights


def _loss_db(radians: np.ndarray, span: int, noise: float) -> float:
    """Of sums in phase over so many chirps, each at its own best frequency, and less what the noise alone costs."""
    windows = np.lib.stride_tricks.sliding_window_view(radians, span)[:: max(1, span // 4)]
    ramp = np.arange(span) - (span - 1) / 2
    level = windows - np.outer(windows @ ramp / (ramp @ ramp), ramp)
    kept = np.mean(np.abs(np.exp(1j * level).mean(axis=1)) ** 2) * math.exp(noise * (1 - 2 / span))
    return -10 * math.log10(kept)


def _held_chirps(radians: np.ndarray, noise: float) -> float:
    held = 1
    for span in np.unique(np.geomspace(SHORTEST_SPAN, len(radians), 40).round().astype(int)).tolist():
        if _loss_db(radians, span, noise) > HELD_LOSS_DB:
            return held
        held = span
    return math.inf


def _fit_settling(common: Sequence[np.ndarray], seconds: np.ndarray, cycles: np.ndarray) -> tuple[np.ndarray, ...]:
    """With a steady drift, and last one that dies away at whatever rate suits best."""

    def fit(tau_s: float) -> tuple[np.ndarray, np.ndarray]:
        return _fit([*common, seconds**2, tau_s * (seconds + tau_s * np.expm1(-seconds / tau_s))], cycles)

    def misfit(tau_s: float) -> float:
        return float(np.var(fit(tau_s)[1]))

    best = int(np.argmin([misfit(tau_s) for tau_s in SETTLING_TIMES_S]))
    around = SETTLING_TIMES_S[max(0, best - 1) : best + 2][[0, -1]]
    return fit(minimize_scalar(misfit, bounds=around, method="bounded").x)


def _early_drift(common: Sequence[np.ndarray], seconds: np.ndarray, cycles: np.ndarray) -> tuple[float, float]:
    """With its standard deviation: that of white scatter, and that of a wander which can bend the phase as much."""
    early = slice(max(np.searchsorted(seconds, EARLY_S), 4 * SHORTEST_SPAN))
    others, bend = [column[early] for column in common], seconds[early] ** 2 / 2
    weights, left = _fit([*others, bend], cycles[early])
    own = _fit(others, bend)[1]
    return float(weights[-1]), float(np.std(left) * math.hypot(1 / np.linalg.norm(own), 4 / bend[-1]))


def describe_carrier(seconds: np.ndarray, cycles: np.ndarray, jumps_s: Sequence[float], chirp_snr: float) -> Carrier:
    """`cycles` are unwrapped. `chirp_snr` is a ratio, and tells how much of their scatter is only noise."""
    smooth = [np.ones(len(seconds)), seconds, np.exp(-seconds / WARM_UP_S)]
    jumps = [np.maximum(seconds - at_s, 0) for at_s in jumps_s]
    jumps += [(seconds > at_s).astype(float) for at_s in jumps_s]  # since a jump's time is known only to a chirp
    weights, left = _fit_settling(smooth + jumps, seconds, cycles)
    jumped = sum(weight * column for weight, column in zip(weights[len(smooth) : -2], jumps, strict=True))
    held_s = _held_chirps(2 * np.pi * left, 1 / (2 * chirp_snr)) * float(np.median(np.diff(seconds)))
    drift = _early_drift(smooth + jumps, seconds, cycles)
    return Carrier(seconds, 2 * np.pi * (left + jumped), 2 * np.pi * left, *drift, held_s)
