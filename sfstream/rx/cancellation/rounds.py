"""Which stretches of the stream are searched again, and when.

Round 0 is the receiver itself. Each further round follows the one before, as far as that can no longer change the
samples, and only where it has changed them. So nothing depends on how the stream was cut.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from sfstream.kernels.moments import WINDOW
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.cancellation.progress import Progress
from sfstream.rx.channel import Channel
from sfstream.rx.items import Baseband, Preamble

BEFORE_CHIRPS = 32  # before a subtracted packet, for a preamble that it hid in part; less if the windows are short
AFTER_CHIRPS = 16  # after it, until the detector has seen such a preamble
HEADER_PREAMBLES = 3  # a header ends within so many of its preamble's lengths after it
SIGNIFICANT = 3.0  # noise makes such a detection once in 20 s
STEP_SAMPLES = 2**14
GRID_SAMPLES = WINDOW  # a search that began within one of `suppress`'s windows would look like a burst


class Span(NamedTuple):
    """In samples of the baseband."""

    start: float
    stop: float

    def overlaps(self, other: "Span") -> bool:
        return self.start < other.stop and other.start < self.stop


class Listener(Protocol):
    """A receiver from baseband to packets, whose findings go to the round that made it."""

    progress: Progress

    def push(self, baseband: Baseband) -> None: ...
    def end(self, flushing: bool) -> None: ...


class Removal(NamedTuple):
    span: Span
    is_loud: bool  # enough to hide a preamble altogether
    explains: Callable[[Preamble], bool]  # whether a detection was only its own chirps
    earliest: float  # where the search that found it began


class Round:
    def __init__(self, channel: Channel) -> None:
        self._channel, self._chirp = channel, 2 * 2**channel.sf
        self._before = BEFORE_CHIRPS * self._chirp
        self._wanted: list[Span] = []  # yet to be searched
        self._unresolved: dict[Span, Preamble | None] = {}  # where something was heard that gave no payload
        self._removals: list[Removal] = []  # that the next round has yet to hear of
        self._listener: Listener | None = None
        self.progress: Progress | None = None  # while it is at work
        self._run, self._position = Span(-math.inf, math.inf), 0
        # No packet still to come from this round or an earlier one starts before `settled`,
        # and no search that they ask for starts before `horizon`.
        self.settled = self.horizon = -math.inf

    @property
    def is_idle(self) -> bool:
        return not (self.progress or self._wanted or self._removals)

    def note_preambles(self, preambles: Sequence[Preamble], reach_chirps: int) -> None:
        self._before = min(BEFORE_CHIRPS, 3 * reach_chirps // 2) * self._chirp
        for each in preambles:
            if each.significance > SIGNIFICANT:
                start = 2 * each.start_chip
                self._unresolved[Span(start, start + (1 + HEADER_PREAMBLES) * each.chirps * self._chirp)] = each

    def note_failure(self, span: Span) -> None:
        self._unresolved[span] = None

    def note_removal(self, span: Span, is_loud: bool, explains: Callable[[Preamble], bool]) -> None:
        self._removals.append(Removal(span, is_loud, explains, self._run.start))

    def pass_on(self, preamble: Preamble) -> None:
        """Have the next round search for it, whatever becomes of the packet that it lies under."""
        start = 2 * preamble.start_chip
        self.note_removal(Span(start, start + preamble.chirps * self._chirp), True, lambda _: False)

    def want(self, spans: Sequence[Span]) -> None:
        self._wanted = sorted([*self._wanted, *spans])

    def search(self, residual: SampleBuffer, before: "Round", listen: Callable[[], Listener]) -> None:
        """As far as the round before allows."""
        while self._listener or (self._wanted and self._wanted[0].start < before.horizon):
            if not self._listener:
                self._run = Span(*[self._wanted[0].start] * 2)
                self._listener, self._position = listen(), math.floor(self._run.start / GRID_SAMPLES) * GRID_SAMPLES
                self.progress = self._listener.progress
            while self._wanted and self._wanted[0].start <= self._position:
                self._run = Span(self._run.start, max(self._run.stop, self._wanted.pop(0).stop))
            stop = min(self._position + STEP_SAMPLES, residual.stop if before.settled == math.inf else math.inf)
            if stop <= self._position:
                self.end(flushing=True)
            elif self._listener.progress.is_done_before(self._run.stop):
                if before.horizon <= self._position:
                    return
                self.end(flushing=False)
            elif stop <= before.settled:
                start, self._position = self._position, int(stop)
                self._listener.push(Baseband(residual.view(start, self._position), start, self._channel))
            else:
                return

    def end(self, flushing: bool) -> None:
        listener, self._listener, self.progress = self._listener, None, None
        if listener:
            listener.end(flushing)

    def hand_on(self, limit: float) -> list[Span]:
        """What the next round must search. No more work will reach this one for samples before `limit`."""
        own = max(self.progress.settled, self._run.start) if self.progress else math.inf
        self.settled = min(limit, own, *(span.start for span in self._wanted))
        if not (self._removals or self._unresolved):
            self.horizon = self.settled - self._before * bool(self.progress)
            return []
        wanted = [span for each in self._removals if each.span.stop <= self.settled for span in self._changed_by(each)]
        self._removals = [each for each in self._removals if each.span.stop > self.settled]
        open_from = min([self.settled, *(each.span.start for each in self._removals)])
        self._unresolved = {span: each for span, each in self._unresolved.items() if span.stop > open_from}
        lead = self._before * bool(self.progress or self._removals or self._unresolved)
        self.horizon = min([open_from, *(span.start for span in self._unresolved)]) - lead
        return wanted

    def _changed_by(self, removal: Removal) -> list[Span]:
        """A search goes on by itself from a preamble to its packet's end, so a faint packet asks only for preambles."""
        spans = [removal.span] * removal.is_loud
        for span, preamble in [each for each in self._unresolved.items() if each[0].overlaps(removal.span)]:
            if not preamble:
                spans.append(Span(span.start, min(span.stop, removal.span.stop)))
            elif self._is_accounted_for(span, preamble):
                del self._unresolved[span]
            else:
                spans.append(Span(span.start, span.start + preamble.chirps * self._chirp))
        after = AFTER_CHIRPS * self._chirp
        return [Span(max(each.start - self._before, removal.earliest), each.stop + after) for each in spans]

    def _is_accounted_for(self, span: Span, preamble: Preamble) -> bool:
        """By a packet that has been decoded, or one that will be heard of whether it decodes or not."""
        if any(each.span.overlaps(span) and each.explains(preamble) for each in self._removals):
            return True
        return self.progress is not None and self.progress.has_framed(preamble)
