"""A block of samples at one stage of its cleaning, with all that has been worked out about it.

Spreading factors that agree on a step get the same next version, so the step is taken once. No version is overwritten.
"""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from sfstream.kernels.carriers import FRAME
from sfstream.rx.frontend.interference.carriers import HOP, has_carrier, without_carriers
from sfstream.rx.frontend.interference.envelope import Envelope, survey
from sfstream.rx.frontend.interference.slopes import NO_SLOPE, SlopeScores, subtract_chirps

T = TypeVar("T")
ROUNDING_FLOOR = 1e-11  # of the power received: 30 dB above single precision's errors, and below any converter's noise


class Version:
    def __init__(self, padded: np.ndarray) -> None:
        self._padded = padded  # with a further hop either side, for the carriers' transforms
        self.samples = padded[HOP:-HOP]  # with a window of margin either side
        self._known: dict[Hashable, Any] = {}

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._known:
            self._known[key] = compute()
        result: T = self._known[key]
        return result

    @cached_property
    def envelope(self) -> Envelope:
        return survey(self.samples)

    @cached_property
    def has_carrier(self) -> bool:
        return has_carrier(self.samples[-FRAME:], self.envelope.unit_scale)

    @cached_property
    def without_carriers(self) -> "Version | None":
        padded = without_carriers(self._padded, survey(self._padded).unit_scale)
        return None if padded is self._padded else Version(padded)

    def above_rounding(self, received: "Version", seed: int) -> "Version":
        """Without noise, subtraction leaves only rounding errors, whose patterns pass for chirps. Noise buries them."""
        floor = ROUNDING_FLOOR * received.envelope.lowest_level
        if self is received or not self.envelope.lowest_level < floor < np.inf:
            return self
        noise = np.random.default_rng(abs(seed)).standard_normal(2 * len(self._padded), np.float32).view(np.complex64)
        return Version(self._padded + noise * np.float32(np.sqrt(floor / 2)))

    def labels(self, sf: int, chosen: np.ndarray | None = None) -> np.ndarray:
        """The slope of each chosen window, in a new array. Under a constant envelope all are wanted in any case."""
        scored = None if self.envelope.steady else chosen
        key = "slopes", scored is None or scored.tobytes()
        labels = self.once(key, lambda: SlopeScores(self.samples, self.envelope, scored)).labels(sf)
        return labels if chosen is None else np.where(chosen, labels, NO_SLOPE)

    def without_chirps(self, labels: np.ndarray, carriers: bool = False) -> "Version | None":
        """None if no chirps of those slopes are found. `carriers` says that some were cut before."""

        def subtracted() -> Version | None:
            if (labels == NO_SLOPE).all():
                return None
            padded, scale = self._padded.copy(), self.envelope.unit_scale
            if not subtract_chirps(padded[HOP:-HOP], scale, labels):
                return None
            if carriers:
                # The first cut took a little out of the foreign chirps, and that now shows as a carrier.
                padded[:HOP] = padded[-HOP:] = 0
                padded = without_carriers(padded, scale)
            return Version(padded)

        return self.once(("chirps", labels.tobytes(), carriers), subtracted)
