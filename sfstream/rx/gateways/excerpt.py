"""What a gateway sends to a fusion host."""

from collections.abc import Iterable, Iterator

import numpy as np

from sfstream.protocols.catalogue import longest_packet_chirps
from sfstream.rx.items import Baseband, Detected
from sfstream.rx.scheduling.scheduler import Scheduler
from sfstream.rx.scheduling.unread import Unread
from sfstream.rx.step import Step
from sfstream.rx.sync.sync import EitherAcquirer
from sfstream.rx.sync.tracked_sync import FrameSync

WORTH_SENDING_SIGNIFICANCE = 8.0  # such a preamble is passed on even if its frame could not be read
HEARTBEAT_S = 1.0
PADDING_CHIRPS = 32  # more than the silence with which `dechirp` ends a stream


class Excerpt(Step):
    """Keeps the baseband around packets, with a heartbeat for each second without any."""

    accepts, emits = Detected, Baseband

    def __init__(self) -> None:
        self._scheduler: Scheduler[FrameSync] | None = None
        self._wanted: list[tuple[int, int]] = []
        self._sent = self._heard = self._beat_at = 0  # in samples

    def process(self, detected: Detected) -> Iterator[Baseband]:
        baseband = detected.baseband
        scheduler = self._scheduler = self._scheduler or Scheduler(baseband.channel, EitherAcquirer(), Unread())
        self._note_heard(baseband)
        self._want(scheduler, scheduler.push(baseband, detected.preambles))
        settled = min(scheduler.oldest_needed, self._heard)
        yield from self._send(scheduler, settled)
        if scheduler.buffer.stop >= self._beat_at:
            self._beat_at = scheduler.buffer.stop + round(2 * HEARTBEAT_S * baseband.channel.bandwidth_hz)
            self._sent = max(self._sent, settled)
            yield Baseband(np.zeros(0, np.complex64), self._sent, baseband.channel)
        scheduler.buffer.forget_before(settled)

    def flush(self) -> Iterator[Baseband]:
        scheduler, self._scheduler = self._scheduler, None
        if scheduler:
            self._want(scheduler, scheduler.finish())
            yield from self._send(scheduler, self._heard)
            self._wanted = []

    def _note_heard(self, baseband: Baseband) -> None:
        """Padding must not count as sent: after a break, the stream carries on from where the padding began."""
        iq, channel = baseband.iq, baseband.channel
        padding = 2 * PADDING_CHIRPS * 2**channel.sf
        self._heard = max(self._heard, baseband.start + len(iq) - padding)
        if len(iq) and (iq[-1] or iq.any()):
            self._heard = max(self._heard, baseband.start + (len(iq) if iq[-1] else int(np.flatnonzero(iq)[-1]) + 1))

    def _want(self, scheduler: Scheduler[FrameSync], syncs: Iterable[FrameSync]) -> None:
        width = 2 * 2**scheduler.channel.sf
        for sync in syncs:
            if sync.frame or sync.significance > WORTH_SENDING_SIGNIFICANCE:
                unknown = 0 if sync.is_sure else longest_packet_chirps(scheduler.channel.sf)
                stop = max(sync.last_sample, 2 * round(sync.chip(unknown)))
                self._wanted = sorted([*self._wanted, (sync.first_sample, stop + 4 * width)])

    def _send(self, scheduler: Scheduler[FrameSync], settled: int) -> Iterator[Baseband]:
        """Whatever is wanted, as far as no earlier excerpt can still turn up."""
        for start, stop in self._wanted:
            if start > max(settled, self._sent):
                break
            start, stop = max(start, self._sent), min(stop, self._heard)
            if start < stop:
                self._sent = stop
                yield Baseband(scheduler.buffer.read(start, stop), start, scheduler.channel)
        self._wanted = [(start, stop) for start, stop in self._wanted if stop > self._sent]
