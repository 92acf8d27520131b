"""Which detections are acquired, and when: one preamble is detected many times, and a payload mimics more."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, Literal

from sfstream.rx import work
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.channel import Channel
from sfstream.rx.items import DELIMITER_CHIRPS, Baseband, Preamble
from sfstream.rx.packet import Overheard
from sfstream.rx.scheduling.acquirer import MASK_CHIRPS, Acquirer, Acquisition, Extent, F, Found
from sfstream.rx.scheduling.unread import Unread

SAME_CHIPS = 12  # a loud chirp's side lobes pass the detector this far from it
BETTER = 1.1  # a loud preamble's detections differ by less, and the first is the one that sees its start
SATURATED_SNR = 10.0  # the detector reports no more, however loud a chirp
CLEAR_SNR = 2.0  # as the detector sees a readable preamble that drifts, or fills half of its window
MIMIC_SNR = 0.4  # of a packet's own: its payload repeats one chirp in five, or by chance two
UNMISTAKABLE = 30.0  # the significance of six loud chirps in a row, which payloads seldom hold
BURYING_SHARE = 0.2  # of all the power in a channel: without such a packet, others are 1 dB clearer
MOST_ACQUISITIONS = 16  # under way at once on a channel; the least significant give way


def same_preamble(a: Preamble, b: Preamble, size: int, gap_chirps: int = 4) -> bool:
    """Whether two runs lie on one line, with at most this gap between them."""
    low, high = max(a.start_chip, b.start_chip), min(_stop_chip(a, size), _stop_chip(b, size))
    first, second = (p.start_chip + p.slope * ((low + high) / 2 - p.start_chip) / size for p in (a, b))
    return low < high + gap_chirps * size and abs((first - second + size / 2) % size - size / 2) < SAME_CHIPS


def _dilutes(longer: Preamble, run: Preamble, size: int) -> bool:
    """Whether a longer window holds a clear run, and beside it no more power than noise could have."""
    more = longer.chirps - run.chirps
    if more <= 0 or run.snr < CLEAR_SNR or longer.significance > run.significance:
        return False
    is_nothing_more = longer.snr * longer.chirps - run.snr * run.chirps < 3 * math.sqrt(more)
    return is_nothing_more and same_preamble(longer, run, size, gap_chirps=-run.chirps // 2)


def _stop_chip(preamble: Preamble, size: int) -> float:
    return preamble.start_chip + preamble.chirps * size


def _merit(preamble: Preamble) -> float:
    return max(preamble.significance, 0)


@dataclass(eq=False)
class _Attempt(Generic[F]):
    acquisition: Acquisition[F]
    steps: Generator[int, None, F | None] = field(init=False)
    waits_for: int = field(init=False)
    spent_s: float = 0.0
    has_searched: bool = False
    next_in_line: Preamble | None = None  # a later detection of the same run, acquired if this one finds no frame

    def __post_init__(self) -> None:
        self.steps = self.acquisition.run()
        self.waits_for = next(self.steps)


@dataclass(eq=False)
class _Signal(Generic[F]):
    """Something that an acquisition has accounted for."""

    preamble: Preamble
    extent: Extent
    has_likely_frame: bool
    pending: F | None  # until its last sample has come


class Scheduler(Generic[F]):
    """Acquires each distinct detection in one stream, and gives its result once the packet's samples have all come."""

    def __init__(
        self, channel: Channel, acquirer: Acquirer[F], unread: Unread, budget: work.Budget | None = None
    ) -> None:
        self.channel, self.buffer, self._size = channel, SampleBuffer(), 2**channel.sf
        self._acquirer, self._unread = acquirer, unread
        self._attempts: list[_Attempt[F]] = []
        self._signals: list[_Signal[F]] = []
        self._acquired: list[Preamble] = []  # as far back as a detection can reach
        self._budget = budget or work.Budget(channel.bandwidth_hz)
        self._has_ended, self.history_chirps = False, acquirer.history_chirps
        self.leave_to_later: Callable[[Preamble], None] | None = None  # will search again, without what was decoded

    def push(self, baseband: Baseband, preambles: Sequence[Preamble]) -> Iterator[F]:
        self.buffer.append(baseband.start, baseband.iq)
        if not (preambles or self._attempts or self._signals):
            return
        yield from self.take(preambles)
        oldest_chip = baseband.start // 2 - self.history_chirps * self._size
        self._signals = [signal for signal in self._signals if signal.pending or signal.extent.end > oldest_chip]
        self._acquired = [each for each in self._acquired if each.start_chip > oldest_chip]

    def take(self, preambles: Sequence[Preamble]) -> Iterator[F]:
        """Detections in the samples so far. They go in order of time, so that a batch's size makes no difference."""
        for preamble in sorted(preambles, key=lambda each: _stop_chip(each, self._size)):
            yield from self.advance(min(self.buffer.stop, 2 * _stop_chip(preamble, self._size)))
            self._consider(preamble)
        yield from self.advance(self.buffer.stop)

    @property
    def oldest_needed(self) -> int:
        """No result that is still to come will need an earlier sample."""
        starts = [attempt.acquisition.first_sample for attempt in self._attempts]
        starts += [signal.pending.first_sample for signal in self._signals if signal.pending]
        return min([self.buffer.stop - 2 * self.history_chirps * self._size, *starts])

    def acquires_before(self, sample: float) -> bool:
        """Whether a result for a preamble that starts before this sample may still come."""
        preambles = [attempt.acquisition.preamble for attempt in self._attempts]
        preambles += [signal.preamble for signal in self._signals if signal.pending]
        return any(2 * preamble.start_chip < sample for preamble in preambles)

    def has_framed(self, preamble: Preamble) -> bool:
        """Whether this is the preamble of a packet whose end is awaited."""
        return any(each.pending and same_preamble(each.preamble, preamble, self._size) for each in self._signals)

    def advance(self, stop: float) -> Iterator[F]:
        """Take every step whose samples come before `stop`, in order of time. Of those held up, the best goes first."""
        while self._attempts or any(each.pending for each in self._signals):
            due: list[tuple[float, float, _Attempt[F] | _Signal[F]]] = [
                (self._may_step_at(each), -_merit(each.acquisition.preamble) * self._is_postponed(each), each)
                for each in self._attempts
            ]
            due += [(self._due(each.pending), 0, each) for each in self._signals if each.pending]
            sample, _, first = min(due, key=lambda entry: entry[:2])
            if sample > stop:
                return
            if isinstance(first, _Signal):
                assert first.pending
                yield first.pending
                first.pending = None
            elif self.leave_to_later and self._is_buried(first):
                self.leave_to_later(first.acquisition.preamble)
                self._give_up(first, "preamble")
            elif self._is_unaffordable(first):
                self._give_up(first)
            else:
                yield from self._step(first, min(sample, self.buffer.stop))

    def finish(self) -> Iterator[F]:
        """The stream has ended, and earns no more."""
        self._budget.charge(-work.STEP_S, self.buffer.stop)
        self._has_ended = True
        return self.advance(math.inf)

    def take_ended_by(self, sample: int) -> list[F]:
        """The results whose samples all come before this one, which may be beyond the buffer."""
        ended = [(each.pending, each) for each in self._signals if each.pending and self._due(each.pending) <= sample]
        for _, signal in ended:
            signal.pending = None
        return sorted((found for found, _ in ended), key=lambda found: found.last_sample)

    def _paid_for_at(self, attempt: _Attempt[F]) -> float:
        """Cheap steps may run up more debt, so that clutter cannot keep a loud packet from being read."""
        return self._budget.allows_at(2 * work.STEP_S * attempt.acquisition.is_cheap)

    def _may_step_at(self, attempt: _Attempt[F]) -> float:
        return max(attempt.waits_for, self._paid_for_at(attempt))

    def _is_unaffordable(self, attempt: _Attempt[F]) -> bool:
        """An attempt waits as long as it takes to pay for one step."""
        if work.is_overdue() and not attempt.acquisition.is_cheap:
            return True
        patience = attempt.waits_for + self._budget.samples_for(self._step_s(attempt))
        return self._paid_for_at(attempt) > (self.buffer.stop if self._has_ended else patience)

    def _step_s(self, attempt: _Attempt[F]) -> float:
        return work.step_s(attempt.acquisition.preamble.chirps * self.channel.chirp_s)

    def _is_postponed(self, attempt: _Attempt[F]) -> bool:
        return self._may_step_at(attempt) > attempt.waits_for

    def _step(self, attempt: _Attempt[F], now: float) -> Iterator[F]:
        attempt.has_searched |= not attempt.acquisition.is_cheap
        with work.allowance(self._step_s(attempt)):
            try:
                attempt.waits_for, has_ended = next(attempt.steps), False
            except StopIteration as finished:
                result, has_ended = finished.value, True
            spent_s = work.spent_s()
        self._budget.charge(spent_s, now)
        attempt.spent_s += spent_s
        if has_ended and result and result.frame and result.is_clear:
            # Its airtime earns a second time, so that a crowd does not starve.
            self._budget.refund(attempt.spent_s + work.SHARE * result.frame.chirp_count * self.channel.chirp_s, now)
        if has_ended:
            self._attempts.remove(attempt)
            yield from self._settle(attempt, result)

    def _is_buried(self, attempt: _Attempt[F]) -> bool:
        """Whether a search is about to begin under a loud packet that is likely to decode."""
        preamble = attempt.acquisition.preamble
        if attempt.acquisition.is_cheap or attempt.has_searched:
            return False
        stop_chip = _stop_chip(preamble, self._size) + MASK_CHIRPS * self._size
        packets = (each.extent for each in self._signals if each.has_likely_frame)
        loud = (each for each in packets if each.snr > BURYING_SHARE * self._size)
        return any(each.start < stop_chip and preamble.start_chip < each.end for each in loud)

    def _give_up(self, attempt: _Attempt[F], kind: Literal["unsearched", "preamble"] = "unsearched") -> None:
        self._attempts.remove(attempt)
        if attempt.acquisition.preamble.significance > UNMISTAKABLE:
            self._note_unread(attempt.acquisition.preamble, Overheard(kind, self.channel))

    def _note_unread(self, preamble: Preamble, heard: Overheard) -> None:
        self._unread.note(preamble, heard, partial(same_preamble, preamble, size=self._size))

    def _due(self, found: Found) -> int:
        if not self._acquirer.keeps_order:
            return found.last_sample
        others = [(each.acquisition.preamble, each.waits_for) for each in self._attempts]
        others += [(each.preamble, each.pending.last_sample + 1) for each in self._signals if each.pending]
        return max([found.last_sample, *(due for other, due in others if other.start_chip < found.preamble.start_chip)])

    def _explains(self, signal: _Signal, preamble: Preamble) -> bool:
        """Whether a detection is only this signal's own preamble, or its repeated payload."""
        size = self._size
        shared_chirps = (signal.extent.pulse - preamble.start_chip) / size - DELIMITER_CHIRPS
        needed_chirps = preamble.snr * preamble.chirps / (2 * SATURATED_SNR) - 1  # for half of its power
        if shared_chirps > max(0, needed_chirps) and same_preamble(signal.preamble, preamble, size):
            return True
        return self._acquirer.mimics(signal.extent._replace(start=signal.preamble.start_chip), preamble, size)

    def _consider(self, preamble: Preamble) -> None:
        if any(self._explains(signal, preamble) for signal in self._signals):
            return
        if self._acquirer.expects_debris and any(_dilutes(preamble, each, self._size) for each in self._acquired):
            return
        earliest_chip = math.inf
        for attempt in list(self._attempts):
            current, margin = attempt.acquisition.preamble, attempt.acquisition.margin_chirps
            if not same_preamble(current, preamble, self._size, margin + MASK_CHIRPS):
                continue
            if attempt.acquisition.is_locked or _merit(preamble) <= BETTER * _merit(current):
                unseen = _stop_chip(preamble, self._size) - _stop_chip(current, self._size)
                rival, least = attempt.next_in_line, DELIMITER_CHIRPS if preamble.snr > SATURATED_SNR / 2 else margin
                if unseen > least * self._size and (not rival or _merit(preamble) > _merit(rival)):
                    attempt.next_in_line = preamble
                return
            earliest_chip = min(earliest_chip, attempt.acquisition.earliest_chip)
            self._attempts.remove(attempt)
        acquisition = self._acquirer.acquire(preamble, self.channel, self.buffer)
        acquisition.earliest_chip = earliest_chip
        self._attempts.append(_Attempt(acquisition))
        self._acquired.append(preamble)
        if len(self._attempts) > MOST_ACQUISITIONS:
            self._give_up(
                min(self._attempts, key=lambda each: (each.acquisition.is_cheap, _merit(each.acquisition.preamble)))
            )

    def _as_overheard(self, result: Found | None) -> Overheard:
        channel = self.channel
        if result and result.is_foreign:
            return Overheard("sync_word", channel, result.sync_word)
        if not result or abs(result.cfo_bins) <= self._size / 4:
            return Overheard("preamble", channel)
        cfo_hz = (-1) ** channel.inverted * result.cfo_bins / channel.chirp_s + channel.offset_hz
        return Overheard("offset", channel, cfo_hz=round(cfo_hz, -3))

    def _ends_after(self, preamble: Preamble) -> bool:
        """Whether the samples stop before its header could. Silence is put after the stream's last."""
        sample = 2 * round(_stop_chip(preamble, self._size) + MASK_CHIRPS * self._size)
        return self._has_ended and not self.buffer.read(sample, sample + self._size).any()

    def _settle(self, attempt: _Attempt, result: F | None) -> Iterator[F]:
        is_clear = result is not None and result.is_clear
        if result and (result.frame or is_clear):
            is_likely = bool(result.frame) and result.error_probability < 0.5
            signal = _Signal(result.preamble, result.extent, is_likely, result if result.frame else None)
            hides = partial(self._acquirer.hides, size=self._size)
            if any(hides(each.extent, signal.extent) for each in self._signals):
                return
            self._signals = [each for each in self._signals if not hides(signal.extent, each.extent)]
            self._signals.append(signal)
            self._attempts = [each for each in self._attempts if not self._explains(signal, each.acquisition.preamble)]
        detected = attempt.acquisition.preamble
        if result and result.frame:
            self._unread.retract(partial(self._explains, signal))
        elif is_clear or detected.significance > UNMISTAKABLE:
            heard = self._as_overheard(result if is_clear else None)
            is_cut_off = heard.kind == "preamble" and self._ends_after(detected)
            self._note_unread(detected, Overheard("cut_off", self.channel) if is_cut_off else heard)
        if result and not (result.frame or result.is_foreign):
            yield result
        if attempt.next_in_line:
            self._consider(attempt.next_in_line)
