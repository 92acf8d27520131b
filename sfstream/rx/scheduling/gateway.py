"""What `fuse` remembers of one gateway: its recent samples, its syncs, and how far it has been heard."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Generic

import numpy as np

from sfstream.rx import work
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.channel import Channel
from sfstream.rx.items import Baseband, Preamble
from sfstream.rx.scheduling.acquirer import Acquirer, Extent, F, Found
from sfstream.rx.scheduling.clocks import BLURRED_CHIRPS
from sfstream.rx.scheduling.scheduler import MIMIC_SNR, SAME_CHIPS, Scheduler, same_preamble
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

    def replace(self, start: int, samples: np.ndarray) -> None:
        left = samples.copy()
        for stretch in (each for each in self.stretches if each.chunks):
            low = max(start, stretch.chunks[0][0])
            if len(own := left[low - start : max(0, stretch.stop - start)]):
                stretch.replace(low, own.copy())
                own[:] = 0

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
        self._subtracted: deque[Extent] = deque(maxlen=RECENT_PACKETS)  # fused, and no longer in the samples
        self._scheduler: Scheduler[F] | None = None
        self._later: list[Scheduler[F]] = []  # each for what one subtraction has uncovered
        self._later_budget = work.Budget(channel.bandwidth_hz)

    def push(self, baseband: Baseband, preambles: Sequence[Preamble]) -> None:
        if self._scheduler and baseband.start != self._scheduler.buffer.stop:
            self.break_off()
        if not self._scheduler:
            self._scheduler = Scheduler(self.channel, self._acquirer, self._unread)
            self.buffer.stretches.append(self._scheduler.buffer)
        self._keep(self._scheduler.push(baseband, preambles))
        self.heard_until = self.buffer.stop = baseband.start + len(baseband.iq)
        for scheduler in self._later:
            self._keep(scheduler.take(()))
        self._later = [each for each in self._later if each.acquires_before(math.inf)]

    def acquire_again(self, preambles: Sequence[Preamble]) -> None:
        """Detections in samples that have changed since they were first heard."""
        sure, size = [sync.preamble for sync in self.syncs if sync.is_sure], 2**self.channel.sf
        preambles = [
            each
            for each in preambles
            if not any(same_preamble(each, other, size) for other in sure)
            and not any(scheduler.has_framed(each) for scheduler in self._schedulers)
        ]
        self._later.append(scheduler := Scheduler(self.channel, self._acquirer, Unread(), self._later_budget))
        scheduler.buffer = self.buffer
        self._keep(scheduler.take(preambles))
        if not self._scheduler:
            self.break_off()

    @property
    def _schedulers(self) -> list[Scheduler[F]]:
        return [self._scheduler, *self._later] if self._scheduler else self._later

    def break_off(self) -> None:
        """Finish the packets under way with what has come. The samples stay, to be searched again."""
        schedulers, self._scheduler, self._later = self._schedulers, None, []
        for scheduler in schedulers:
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

    def _is_twin(self, packet: Extent, pulse: float) -> bool:
        size, apart = 2**self.channel.sf, pulse - packet.pulse
        return abs((apart + size / 2) % size - size / 2) < SAME_CHIPS and abs(apart) <= BLURRED_CHIRPS * size

    def reopen(self, pulse: float) -> list[Extent]:
        """The fused packet at this place may be found again."""
        twins = [each for each in self._fused if self._is_twin(each, pulse)]
        for each in twins:
            self._fused.remove(each)
        return twins

    def note_subtracted(self, pulse: float) -> None:
        """The packet at this place mimics and hides nothing any more."""
        self._subtracted.extend(self.reopen(pulse))

    def has_fused(self, sync: Found) -> bool:
        """Whether this is only another look at a packet that is done with, or at its payload."""
        if any(self._is_twin(packet, sync.chip(0) - sync.cfo_bins) for packet in self._subtracted):
            return True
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
        return any(each.acquires_before(sample) for each in self._schedulers)

    def awaits_before(self, sample: float) -> bool:
        """Whether a packet that starts before this sample is still to be fused."""
        return self.acquires_before(sample) or any(2 * sync.start_chip < sample for sync in self.syncs)

    @property
    def oldest_needed(self) -> float:
        """No sync, present or to come, starts earlier."""
        idle = self.heard_until - 2 * self._acquirer.history_chirps * 2**self.channel.sf
        starts = (sync.first_sample for sync in self.syncs)
        return min([*([each.oldest_needed for each in self._schedulers] or [idle]), *starts])
