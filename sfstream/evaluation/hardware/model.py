"""A simulated transmitter that has the drift and the very phase noise of a recorded one."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from sfstream.evaluation.link import Link
from sfstream.sim.link import Impairments


def extended(seconds: np.ndarray, radians: np.ndarray, wanted_s: np.ndarray) -> np.ndarray:
    """Beyond its end a trace goes on upside down and backwards, so that neither phase nor frequency steps."""
    length_s = seconds[-1]
    laps, into_s = np.divmod(wanted_s, 2 * length_s)
    within = np.interp(np.minimum(into_s, 2 * length_s - into_s), seconds, radians)
    return np.where(into_s > length_s, 2 * radians[-1] - within, within) + 2 * laps * (radians[-1] - radians[0])


@dataclass(frozen=True)
class ModelledLink(Link):
    drift_hz_s: float = 0.0
    traces: tuple[tuple[np.ndarray, np.ndarray], ...] = field(default=(), repr=False, compare=False)  # seconds, radians
    digest: str = ""  # of the traces, and stands for them

    @property
    def impairments(self) -> Impairments:
        return replace(super().impairments, drift_hz_s=self.drift_hz_s)

    def phase_noise(self, walk: float, count: int, step_s: float, rng: np.random.Generator) -> np.ndarray:
        seconds, radians = self.traces[rng.integers(len(self.traces))]
        sign = math.copysign(1, rng.random() - 0.5)
        return sign * extended(seconds, radians, 2 * seconds[-1] * rng.random() + step_s * np.arange(count))
