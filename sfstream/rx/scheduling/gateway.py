"""What `fuse` remembers of one gateway: its recent samples, its syncs, and how far it has been heard."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Generic

import numpy as np

from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.channel import Channel
from sfstream.rx.items import Baseband, Preamble
from sfstream.rx.scheduling.acquirer import Acquirer, Extent, F, Found
from sfstream.rx.scheduling.clocks import BLURRED_CHIRPS
from sfstream.rx.scheduling.scheduler import MIMIC_SNR, SAME_CHIPS, Scheduler
from sfstream.rx.scheduling.unread import Unread

MISSED_PACKETS, RECENT_PACKETS = 4096, 128

Span = tuple[float, float]  # in chips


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


class Gateway(Generic[F]):
    def __init__(self, channel: Channel, acquirer: Acquirer[F], unread: Unread) -> None:
        self.channel, self._acquirer, self._unread = channel, acquirer, unread
        self.buffer = SplicedBuffer()
        self.syncs: list[F] = []  # not yet fused
        self.heard_until: float = -math.inf  # a sample; infinity while it is not to be waited for
        self.is_lost = False  # it had no part in the last packet
        self.missed: deque[Span] = deque(maxlen=MISSED_PACKETS)  # where packets were fused in its absence
        self.overlooked: deque[Span] = deque(maxlen=RECENT_PACKETS)  # and where it was searched for one in vain
        self._fused: deque[Extent] = deque(maxlen=RECENT_PACKETS)
        self._scheduler: Scheduler[F] | None = None

    def push(self, baseband: Baseband, preambles: Sequence[Preamble]) -> None:
        if self._scheduler and baseband.start != self._scheduler.buffer.stop:
            self.break_off()
        if not self._scheduler:
            self._scheduler = Scheduler(self.channel, self._acquirer, self._unread)
            self.buffer.stretches.append(self._scheduler.buffer)
        self._keep(self._scheduler.push(baseband, preambles))
        self.heard_until = baseband.start + len(baseband.iq)

    def break_off(self) -> None:
        """Finish the packets under way with what has come. The samples stay, to be searched again."""
        scheduler, self._scheduler = self._scheduler, None
        if scheduler:
            self._keep(scheduler.finish())

    def _keep(self, syncs: Iterable[F]) -> None:
        for sync in syncs:
            chip = sync.chip(0)
            if not self.has_fused(sync) and not any(low <= chip <= high for low, high in self.missed):
                self.syncs.append(sync)

    def use_up(self, used: Found | None) -> None:
        self.syncs = [sync for sync in self.syncs if sync is not used]

    def note_fused(self, view: Found) -> None:
        self._fused.append(view.extent)
        self.syncs = [sync for sync in self.syncs if not self.has_fused(sync)]

    def has_fused(self, sync: Found) -> bool:
        """Whether this is only another look at a packet that is done with, or at its payload."""
        chip, size, is_unsure = sync.chip(0), 2**self.channel.sf, not sync.is_sure
        for packet in self._fused:
            if packet.start < chip < packet.end:
                in_chirp = abs((chip - packet.payload + size / 2) % size - size / 2)
                is_twin = in_chirp < SAME_CHIPS or is_unsure
                is_mimic = is_unsure and sync.snr < MIMIC_SNR * packet.snr
                if is_mimic or (is_twin and abs(chip - packet.payload) <= BLURRED_CHIRPS * size):
                    return True
        return False

    def was_overlooked(self, sync: Found) -> bool:
        chip = sync.chip(0)
        return any(low <= chip <= high for low, high in self.overlooked)

    def occupied(self, after_chip: float) -> list[Span]:
        """Where packets are known to lie."""
        extents = [*self._fused, *(sync.extent for sync in self.syncs if sync.is_sure)]
        return [(packet.start, packet.end) for packet in extents if packet.end > after_chip]

    def acquires_before(self, sample: float) -> bool:
        return self._scheduler is not None and self._scheduler.acquires_before(sample)

    @property
    def oldest_needed(self) -> float:
        """No sync, present or to come, starts earlier."""
        idle = self.heard_until - 2 * self._acquirer.history_chirps * 2**self.channel.sf
        starts = (sync.first_sample for sync in self.syncs)
        return min([self._scheduler.oldest_needed if self._scheduler else idle, *starts])
