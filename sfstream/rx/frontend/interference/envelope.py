"""Cheap statistics of the envelope, which decide whether a block needs any work."""

import math
from typing import NamedTuple

import numpy as np

from sfstream.kernels.moments import WINDOW, survey_windows


class Envelope(NamedTuple):
    powers: np.ndarray  # mean power of each window
    levels: np.ndarray  # the same without its impulses
    lowest_level: float  # silence apart
    highest_power: float
    spiky: bool  # some window holds impulses
    steady: bool  # something with a constant envelope is on the air
    last_level: float  # the highest in the last three windows

    @property
    def unit_scale(self) -> np.float32:
        """A power of two, and so exact, that makes the samples safe to square. float32's exponents reach ±126."""
        return np.float32(2.0 ** min(max(-math.frexp(self.highest_power)[1] // 2, -126), 126))


def survey(samples: np.ndarray) -> Envelope:
    """The envelope of a whole number of windows, three or more."""
    powers, levels = np.empty(len(samples) // WINDOW), np.empty(len(samples) // WINDOW)
    return Envelope(powers, levels, *survey_windows(samples, powers, levels))
