"""What is wrong with a stream's samples, whatever is on the air."""

from dataclasses import dataclass

import numpy as np
from streamz import Stream

from sfstream.rx.items import Samples
from sfstream.stream.operator import Operator

# Full scale, from 12 bits at the bottom of 16 up to 1. Floats beyond that were never limited by a converter.
RAILS = (2040 / 32768, 1.0)
LEAST_CLIPPED_SHARE = 1e-3  # of a chunk; noise reaches its own peak far less often


@dataclass
class SampleHealth:
    samples: int = 0
    clipped_samples: int = 0
    gaps: int = 0
    lost_s: float = 0.0
    varies: bool = False

    @property
    def is_silent(self) -> bool:
        return self.samples > 0 and not self.varies


def _clipped_samples(iq: np.ndarray) -> int:
    """Those that pile up at both extremes. Files do not say where their converter's limits lay."""
    parts = np.ascontiguousarray(iq).view(np.float32)
    low, high = parts.min(), parts.max()
    if not (RAILS[0] <= -low <= RAILS[1] and RAILS[0] <= high <= RAILS[1]):
        return 0
    at_limit = (parts == low) | (parts == high)
    count = int(np.count_nonzero(at_limit.view(np.uint16)))  # I or Q
    return count if count > max(4, LEAST_CLIPPED_SHARE * len(iq)) else 0


class measure_health(Operator):
    accepts = Samples

    def __init__(self, upstream: Stream, health: SampleHealth) -> None:
        super().__init__(upstream)
        self._health = health
        self._expected: int | None = None

    def process(self, chunk: Samples) -> tuple[()]:
        health, iq = self._health, chunk.iq
        if chunk.port == 0:
            if self._expected is not None and (chunk.start > self._expected or chunk.resync):
                health.gaps += 1
                health.lost_s += max(0, chunk.start - self._expected) / chunk.rate_hz
            self._expected = chunk.start + len(iq)
        if len(iq):
            health.samples += len(iq)
            health.clipped_samples += _clipped_samples(iq)
            health.varies = health.varies or bool((iq != iq[0]).any())
        return ()
