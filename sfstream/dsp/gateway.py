"""What `fuse` remembers of one gateway: its recent samples, its locks, and how far it has been heard."""

import math
from collections import deque
from collections.abc import Iterable, Sequence

import numpy as np

from sfstream.dsp.buffer import SampleBuffer
from sfstream.dsp.confirm import Preamble
from sfstream.dsp.pursuit import HISTORY_CHIRPS, Pursuer
from sfstream.dsp.synchronise import Lock
from sfstream.records import Channel

REMEMBERED_PACKETS = 1024


class SplicedBuffer(SampleBuffer):
    """The stretches of a broken stream as one. Each is padded with silence, so where they overlap they add."""

    def __init__(self) -> None:
        super().__init__()
        self.stretches: list[SampleBuffer] = []

    def read(self, start: int, stop: int) -> np.ndarray:
        parts = [stretch.read(start, stop) for stretch in self.stretches if stretch.stop > start]
        return sum(parts[1:], parts[0]) if parts else np.zeros(stop - start, np.complex64)

    def forget_before(self, index: int) -> None:
        self.stretches = [stretch for stretch in self.stretches if stretch.stop > index]
        for stretch in self.stretches:
            stretch.forget_before(index)


class Gateway:
    def __init__(self, channel: Channel, spans: Sequence[float]) -> None:
        self.channel, self._spans = channel, spans
        self.buffer = SplicedBuffer()
        self.locks: list[Lock] = []  # not yet fused
        self.heard_until: float = -math.inf  # a sample; infinity while it is not to be waited for
        self.fused: deque[tuple[float, float]] = deque(maxlen=REMEMBERED_PACKETS)  # first and last payload chips
        self.missed: deque[tuple[float, float]] = deque(maxlen=REMEMBERED_PACKETS)  # chips fused in its absence
        self.offset_chips: float | None = None
        self._pursuer: Pursuer | None = None

    def push(self, samples: np.ndarray, start: int, preambles: Sequence[Preamble]) -> None:
        if self._pursuer and start != self._pursuer.buffer.stop:
            self.break_off()
        if not self._pursuer:
            self._pursuer = Pursuer(self.channel, self._spans)
            self.buffer.stretches.append(self._pursuer.buffer)
        self._keep(self._pursuer.push(samples, start, preambles))
        self.heard_until = start + len(samples)

    def break_off(self) -> None:
        """Finish the packets under way with what has come. The samples stay, to be searched again."""
        pursuer, self._pursuer = self._pursuer, None
        if pursuer:
            self._keep(pursuer.advance(math.inf))

    def _keep(self, locks: Iterable[Lock]) -> None:
        for lock in locks:
            chip = lock.reception.chip(0)
            if not any(low <= chip <= high for low, high in self.missed):
                self.locks.append(lock)

    def pursues_before(self, sample: float) -> bool:
        return self._pursuer is not None and self._pursuer.pursues_before(sample)

    @property
    def oldest_needed(self) -> float:
        """No lock, present or to come, starts earlier."""
        idle = self.heard_until - 2 * HISTORY_CHIRPS * 2**self.channel.sf
        starts = (lock.reception.capture.start for lock in self.locks)
        return min([self._pursuer.oldest_needed if self._pursuer else idle, *starts])
