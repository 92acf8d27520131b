"""What is wrong with a stream's samples, whatever is on the air."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from streamz import Stream

from sfstream.io.pairs import exceeds_full_scale
from sfstream.rx.items import Samples
from sfstream.stream.operator import Operator

# Full scale, from 12 bits at the bottom of 16 up to 1. Floats beyond that were never limited by a converter.
RAILS = (2040 / 32768, 1.0)
LEAST_CLIPPED_SHARE = 1e-3  # noise reaches its own peak far less often
FULL_SCALE = 0.98
LEAST_PILE = 3  # times the samples at the next value. A rounded sine's crest has up to 2.4.
STEADY_ENVELOPE = 0.02  # of its size, by which a tone's or a chirp's varies
JUDGED_SAMPLES = 2**16  # together, at least: a live source's chunks are too short to show a pile
ALL_JUDGED_SAMPLES, JUDGED_EVERY = 2**23, 7  # of a long stream, one batch in so many tells the share well enough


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
    if not (RAILS[0] <= (high := parts.max()) <= RAILS[1] and RAILS[0] <= -(low := parts.min()) <= RAILS[1]):
        return 0
    at_limit = (parts == low) | (parts == high)
    count = int(np.count_nonzero(at_limit.view(np.uint16)))  # I or Q
    if count <= max(4, LEAST_CLIPPED_SHARE * len(iq)):
        return 0
    # A noiseless signal also returns to its extremes again and again.
    extremes = iq[at_limit.view(np.uint16) != 0]
    if min(-low, high) > FULL_SCALE:
        return count * exceeds_full_scale(extremes)
    inner = parts[~at_limit]
    if not len(inner) or np.ptp(np.abs(extremes)) < STEADY_ENVELOPE * high:
        return 0
    return count * bool(count > LEAST_PILE * np.count_nonzero((inner == inner.min()) | (inner == inner.max())))


class measure_health(Operator):
    accepts = Samples

    def __init__(self, upstream: Stream, health: SampleHealth) -> None:
        super().__init__(upstream)
        self._health = health
        self._expected: int | None = None
        self._unjudged: dict[int, list[np.ndarray]] = {}  # of each port
        self._batches = Counter[int]()

    def process(self, chunk: Samples) -> tuple[()]:
        health, iq = self._health, chunk.iq
        if chunk.port == 0:
            if self._expected is not None and (chunk.start > self._expected or chunk.resync):
                health.gaps += 1
                health.lost_s += max(0, chunk.start - self._expected) / chunk.rate_hz
            self._expected = chunk.start + len(iq)
        if len(iq):
            health.samples += len(iq)
            (held := self._unjudged.setdefault(chunk.port, [])).append(iq)
            if sum(map(len, held)) >= JUDGED_SAMPLES:
                self._judge(chunk.port)
            health.varies = health.varies or bool((iq != iq[0]).any())
        return ()

    def flush(self) -> tuple[()]:
        for port in list(self._unjudged):
            self._judge(port)
        return ()

    def _judge(self, port: int) -> None:
        held = self._unjudged.pop(port)
        weight = 1 if self._health.samples < ALL_JUDGED_SAMPLES else JUDGED_EVERY
        self._batches[port] += 1
        if self._batches[port] % weight == 0:
            self._health.clipped_samples += weight * _clipped_samples(
                np.concatenate(held) if len(held) > 1 else held[0]
            )
