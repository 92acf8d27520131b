"""The step from one stream's detections to bursts, whatever finds the frames."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from sfstream.rx.items import LONGEST_REACH, Burst, Detected, Preamble
from sfstream.rx.scheduling.acquirer import Acquirer, Found
from sfstream.rx.scheduling.scheduler import Scheduler
from sfstream.rx.scheduling.unread import Unread
from sfstream.rx.step import Ahead, Step
from sfstream.rx.work import Budget


def with_any_reach(detected: Detected) -> Detected:
    """A user's step may have added longer preambles to a detector's."""
    return replace(detected, reach_chirps=LONGEST_REACH)


class Synchroniser(Step):
    accepts, emits = Detected, Burst

    def __init__(self, acquirer: Acquirer) -> None:
        self.acquirer = acquirer
        self.unread = Unread()
        self.overheard = self.unread.counts
        self.budget: Budget | None = None  # for one that takes up where another left off
        self.leave_to_later: Callable[[Preamble], None] | None = None
        self._scheduler: Scheduler | None = None

    @property
    def settled(self) -> float:
        return self._scheduler.oldest_needed if self._scheduler else -math.inf

    def is_done_before(self, sample: float) -> bool:
        scheduler = self._scheduler
        return scheduler is not None and scheduler.buffer.stop >= sample and not scheduler.acquires_before(sample)

    def has_framed(self, preamble: Preamble) -> bool:
        return self._scheduler is not None and self._scheduler.has_framed(preamble)

    def admit(self, detected: Detected) -> Detected:
        return with_any_reach(super().admit(detected))

    def process(self, detected: Detected) -> list[Burst]:
        scheduler = self._scheduler or Scheduler(detected.baseband.channel, self.acquirer, self.unread, self.budget)
        self._scheduler, scheduler.history_chirps = scheduler, self.acquirer.history_for(detected.reach_chirps)
        scheduler.leave_to_later = None if self.shedding else self.leave_to_later
        bursts = list(_bursts(scheduler, scheduler.push(detected.baseband, detected.preambles)))
        scheduler.buffer.forget_before(scheduler.oldest_needed)
        return bursts

    def look_ahead(self, ahead: Ahead) -> list[Burst]:
        """A packet need not wait for the detector to get past its end."""
        scheduler = self._scheduler
        if not (scheduler and (ended := scheduler.take_ended_by(ahead.samples.stop))):
            return []
        buffer = scheduler.buffer.continued_by(ahead.samples)
        return [each.burst(buffer) for each in ended]

    def flush(self) -> Iterator[Burst]:
        scheduler, self._scheduler = self._scheduler, None
        if scheduler:
            yield from _bursts(scheduler, scheduler.finish())


def _bursts(scheduler: Scheduler, results: Iterable[Found]) -> Iterator[Burst]:
    return (each.burst(scheduler.buffer) for each in results if each.frame)
