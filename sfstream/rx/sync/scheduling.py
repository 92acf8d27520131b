"""Which detections are acquired, and when: one preamble is detected many times, and a payload mimics more."""

import math
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field

from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.channel import Channel
from sfstream.rx.decoding.decoders import Decoder
from sfstream.rx.items import Baseband, Preamble
from sfstream.rx.packet import Overheard
from sfstream.rx.sync.acquisition import Acquisition, FrameSync
from sfstream.rx.sync.frames import frames_of
from sfstream.rx.sync.identification import DECISIVE_LLR
from sfstream.rx.sync.mask_correlation import MASK_CHIRPS
from sfstream.rx.sync.preamble_fit import margin_chirps

HISTORY_CHIRPS = 176  # the detector's longest window, its step, and the margin before it
SAME_CHIPS = 12  # a loud chirp's side lobes pass the detector this far from it
BETTER = 1.1  # a loud preamble's detections differ by less, and the first is the one that sees its start
# Of two detections of one run, the longer sees more of it, but may be mostly noise. Tuned on m = 5 at threshold.
LONG_WINDOW_SIGNIFICANCE, FAINT_SNR = 3.0, 0.8
MIMIC_SNR = 0.4  # of a packet's own: its payload repeats one chirp in five, or by chance two
SATURATED_SNR = 10.0  # the detector reports no more, however loud a chirp
MOST_ACQUISITIONS = 16  # under way at once on a channel; the least significant give way


def same_preamble(a: Preamble, b: Preamble, size: int, gap_chirps: int = 4) -> bool:
    """Whether two runs lie on one line, with at most this gap between them."""
    low, high = max(a.start_chip, b.start_chip), min(_stop_chip(a, size), _stop_chip(b, size))
    first, second = (p.start_chip + p.slope * ((low + high) / 2 - p.start_chip) / size for p in (a, b))
    return low < high + gap_chirps * size and abs((first - second + size / 2) % size - size / 2) < SAME_CHIPS


def _stop_chip(preamble: Preamble, size: int) -> float:
    return preamble.start_chip + preamble.chirps * size


def _merit(preamble: Preamble) -> float:
    doublings = max(0, math.log2(preamble.chirps / 32))
    return max(preamble.significance, 0) + LONG_WINDOW_SIGNIFICANCE * doublings * (preamble.snr < FAINT_SNR)


@dataclass(eq=False)
class _Attempt:
    acquisition: Acquisition
    steps: Generator[int, None, FrameSync | None] = field(init=False)
    waits_for: int = -(2**62)
    next_in_line: Preamble | None = None  # a later detection of the same run, acquired if this one finds no frame

    def __post_init__(self) -> None:
        self.steps = self.acquisition.run()


@dataclass(eq=False)
class _Signal:
    """Something that an acquisition has accounted for."""

    preamble: Preamble
    snr: float
    pulse_chip: float  # of its first payload chirp
    end_chip: float
    pending: FrameSync | None  # until its last sample has come


class Scheduler:
    """Acquires each distinct detection in one stream, and gives its result once the packet's samples have all come."""

    def __init__(self, channel: Channel, decoder: Decoder, coherent: bool, overheard: Counter[Overheard]) -> None:
        self.channel, self.buffer, self._size = channel, SampleBuffer(), 2**channel.sf
        self._decoder, self._coherent, self._overheard = decoder, coherent, overheard
        self._attempts: list[_Attempt] = []
        self._signals: list[_Signal] = []

    def push(self, baseband: Baseband, preambles: Sequence[Preamble]) -> Iterator[FrameSync]:
        self.buffer.append(baseband.start, baseband.iq)
        for preamble in sorted(preambles, key=lambda each: _stop_chip(each, self._size)):
            # In order of time, so that the size of a batch makes no difference.
            yield from self.advance(min(self.buffer.stop, 2 * _stop_chip(preamble, self._size)))
            self._consider(preamble)
        yield from self.advance(self.buffer.stop)
        oldest_chip = baseband.start // 2 - HISTORY_CHIRPS * self._size
        self._signals = [signal for signal in self._signals if signal.pending or signal.end_chip > oldest_chip]

    @property
    def oldest_needed(self) -> int:
        """No result that is still to come will need an earlier sample."""
        starts = [attempt.acquisition.first_sample for attempt in self._attempts]
        starts += [signal.pending.first_sample for signal in self._signals if signal.pending]
        return min([self.buffer.stop - 2 * HISTORY_CHIRPS * self._size, *starts])

    def acquires_before(self, sample: float) -> bool:
        """Whether a result for a preamble that starts before this sample may still come."""
        preambles = [attempt.acquisition.preamble for attempt in self._attempts]
        preambles += [signal.preamble for signal in self._signals if signal.pending]
        return any(2 * preamble.start_chip < sample for preamble in preambles)

    def advance(self, stop: float) -> Iterator[FrameSync]:
        """Take every step whose samples come before `stop`, in order of time."""
        while True:
            due: list[tuple[float, _Attempt | _Signal]] = [(each.waits_for, each) for each in self._attempts]
            due += [(each.pending.last_sample, each) for each in self._signals if each.pending]
            sample, first = min(due, key=lambda pair: pair[0], default=(math.inf, None))
            if first is None or sample > stop:
                return
            if isinstance(first, _Signal):
                assert first.pending
                yield first.pending
                first.pending = None
                continue
            try:
                first.waits_for = next(first.steps)
            except StopIteration as finished:
                self._attempts.remove(first)
                yield from self._settle(first, finished.value)

    def _explains(self, signal: _Signal, preamble: Preamble) -> bool:
        """Whether a detection is only this signal's own preamble, or its repeated payload."""
        size = self._size
        if preamble.start_chip < signal.pulse_chip - 4 * size and same_preamble(signal.preamble, preamble, size):
            return True
        overlap = min(signal.end_chip, _stop_chip(preamble, size)) - max(
            signal.preamble.start_chip, preamble.start_chip
        )
        return overlap > max(2, preamble.chirps / 16) * size and preamble.snr < MIMIC_SNR * min(
            signal.snr, SATURATED_SNR
        )

    def _consider(self, preamble: Preamble) -> None:
        if any(self._explains(signal, preamble) for signal in self._signals):
            return
        earliest_chip = math.inf
        for attempt in list(self._attempts):
            current = attempt.acquisition.preamble
            if not same_preamble(current, preamble, self._size, margin_chirps(current) + MASK_CHIRPS):
                continue
            if _merit(preamble) <= BETTER * _merit(current):
                unseen = _stop_chip(preamble, self._size) - _stop_chip(current, self._size)
                rival = attempt.next_in_line
                if unseen > margin_chirps(current) * self._size and (not rival or _merit(preamble) > _merit(rival)):
                    attempt.next_in_line = preamble
                return
            earliest_chip = min(earliest_chip, attempt.acquisition.earliest_chip)
            self._attempts.remove(attempt)
        frames = frames_of(self.channel)
        acquisition = Acquisition(preamble, self.channel, frames, self.buffer, self._decoder, self._coherent)
        acquisition.earliest_chip = earliest_chip
        self._attempts.append(_Attempt(acquisition))
        if len(self._attempts) > MOST_ACQUISITIONS:
            self._attempts.remove(min(self._attempts, key=lambda attempt: _merit(attempt.acquisition.preamble)))

    def _unread(self, result: FrameSync) -> Overheard:
        channel = self.channel
        if abs(result.track.cfo_bins) <= self._size / 4:
            return Overheard("preamble", channel)
        cfo_hz = (-1) ** channel.inverted * result.track.cfo_bins / channel.chirp_s + channel.offset_hz
        return Overheard("offset", channel, cfo_hz=round(cfo_hz, -3))

    def _settle(self, attempt: _Attempt, result: FrameSync | None) -> Iterator[FrameSync]:
        is_clear = result is not None and result.significance > DECISIVE_LLR and result.llr > 0
        if result and (result.frame or is_clear):
            pulse_chip = result.pulse_chip
            if any(abs(pulse_chip - signal.pulse_chip) < SAME_CHIPS for signal in self._signals):
                return
            signal = _Signal(result.preamble, result.snr, pulse_chip, result.end_chip, result if result.frame else None)
            self._signals.append(signal)
            self._attempts = [each for each in self._attempts if not self._explains(signal, each.acquisition.preamble)]
        if result and result.hypothesis.is_foreign:
            self._overheard[Overheard("sync_word", self.channel, result.hypothesis.sync_word)] += is_clear
        elif result and not result.frame:
            self._overheard[self._unread(result)] += is_clear
            yield result
        if attempt.next_in_line:
            self._consider(attempt.next_in_line)
