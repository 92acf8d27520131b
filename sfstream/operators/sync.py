"""The `sync` operator."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

from streamz import Stream

from sfstream.dsp.buffer import SampleBuffer
from sfstream.dsp.capture import Capture
from sfstream.dsp.confirm import Preamble
from sfstream.dsp.decide import BLURRED_POWER
from sfstream.dsp.fit import SPANS
from sfstream.dsp.synchronise import Lock, Synchroniser
from sfstream.graph import Operator
from sfstream.operators.items import Burst, Detected
from sfstream.records import Channel

HISTORY_CHIRPS = 168  # the longest window and its margin
SAME_RUN_CHIPS = 12  # a loud pulse's side lobes reach this far
RIVAL_POWER = 0.6  # inside a packet, a run this strong next to its preamble is another packet
MOST_PURSUITS = 16
SLACK_S = 0.3  # kept after a packet so weak that its end is uncertain


@dataclass(eq=False)
class _Pursuit:
    synchroniser: Synchroniser
    steps: Generator[int, None, Lock | None]
    waits_for: int = -(2**62)
    backup: Preamble | None = None  # a later view of the same run, in case this one leads nowhere
    lock: Lock | None = None
    end_chip: float = -math.inf  # of the packet, once it is known
    done: bool = False


class sync(Operator):
    """Turn detections into bursts: fit the preamble, slide the mask, and find protocol, m, coding rate and length.

    Without `coherent`, phase counts only between neighbouring chirps.
    """

    accepts, emits = Detected, Burst

    def __init__(self, upstream: Stream, coherent: bool = True) -> None:
        super().__init__(upstream)
        self.spans = SPANS if coherent else SPANS[:1]
        self._buffer, self._channel = SampleBuffer(), Channel()
        self._pursuits: list[_Pursuit] = []

    def process(self, detected: Detected) -> Iterator[Burst]:
        baseband = detected.baseband
        self._channel = baseband.channel
        self._buffer.append(baseband.start, baseband.iq)
        for preamble in sorted(detected.preambles, key=lambda p: -p.nats):
            self._consider(preamble)
        yield from self._advance(self._buffer.stop)
        oldest = baseband.start - HISTORY_CHIRPS * 2 * 2**self._channel.sf
        self._pursuits = [p for p in self._pursuits if not p.done or 2 * self._reach(p) > oldest]
        self._buffer.forget_before(min([oldest, *(p.synchroniser.first_sample for p in self._pursuits if not p.done)]))

    def flush(self) -> Iterator[Burst]:
        yield from self._advance(math.inf)
        self._buffer, self._pursuits = SampleBuffer(), []

    def _stop_chip(self, preamble: Preamble) -> float:
        return preamble.start_chip + preamble.chirps * 2**self._channel.sf

    def _reach(self, pursuit: _Pursuit) -> float:
        return max(pursuit.end_chip, self._stop_chip(pursuit.synchroniser.preamble))

    def _same_run(self, a: Preamble, b: Preamble) -> bool:
        size = 2**self._channel.sf
        low, high = max(a.start_chip, b.start_chip), min(self._stop_chip(a), self._stop_chip(b))
        first, second = (p.start_chip + p.slope * ((low + high) / 2 - p.start_chip) / size for p in (a, b))
        return low < high + 4 * size and abs((first - second + size / 2) % size - size / 2) < SAME_RUN_CHIPS

    def _explains(self, packet: _Pursuit, preamble: Preamble) -> bool:
        """Whether a detection is only this packet's own preamble, or its repeated payload."""
        own = packet.synchroniser.preamble
        if packet.lock is None:
            return False
        if self._same_run(own, preamble) and preamble.start_chip < packet.lock.reception.chip(-4):
            return True
        inside = own.start_chip < self._stop_chip(preamble) < packet.end_chip + 2 * 2**self._channel.sf
        return inside and preamble.power < RIVAL_POWER * own.power

    def _consider(self, preamble: Preamble) -> None:
        if any(self._explains(pursuit, preamble) for pursuit in self._pursuits):
            return
        twins = [p for p in self._pursuits if not p.lock and self._same_run(p.synchroniser.preamble, preamble)]
        for twin in twins:
            if (own := twin.synchroniser.preamble).nats >= preamble.nats:
                later = self._stop_chip(preamble) - self._stop_chip(own) > 7 * 2**self._channel.sf
                if later and preamble.nats > (twin.backup.nats if twin.backup else max(8, own.nats - 12)):
                    twin.backup = preamble
                return
        synchroniser = Synchroniser(preamble, self._channel, self._buffer, self.spans)
        for twin in twins:
            synchroniser.earliest_chip = min(synchroniser.earliest_chip, twin.synchroniser.earliest_chip)
            self._pursuits.remove(twin)
        self._pursuits.append(_Pursuit(synchroniser, synchroniser.run()))
        self._pursuits.sort(key=lambda pursuit: -pursuit.synchroniser.preamble.nats)
        for weakest in [p for p in self._pursuits if not p.lock and not p.done][MOST_PURSUITS:]:
            weakest.done = True

    def _advance(self, stop: float) -> Iterator[Burst]:
        """Take every step whose samples have arrived, in order of time."""
        while ready := [p for p in self._pursuits if not p.done and p.waits_for <= stop]:
            pursuit = min(ready, key=lambda p: p.waits_for)
            if pursuit.lock:
                pursuit.done = True
                yield self._burst(pursuit.lock, pursuit.synchroniser.first_sample, pursuit.waits_for)
                continue
            try:
                pursuit.waits_for = next(pursuit.steps)
            except StopIteration as finished:
                self._settle(pursuit, finished.value)

    def _settle(self, pursuit: _Pursuit, lock: Lock | None) -> None:
        size = 2**self._channel.sf
        starts = (other.lock.reception.chip(0) for other in self._pursuits if other.lock)
        if lock is None or any(abs(lock.reception.chip(0) - start) < SAME_RUN_CHIPS for start in starts):
            pursuit.done = lock is not None or pursuit.backup is None
            if not pursuit.done and pursuit.backup:
                pursuit.synchroniser = Synchroniser(pursuit.backup, self._channel, self._buffer, self.spans)
                pursuit.steps, pursuit.backup = pursuit.synchroniser.run(), None
            return
        pursuit.lock, pursuit.end_chip = lock, lock.reception.chip(0) + lock.frame.chirp_count * size
        slack = min(SLACK_S * self._channel.bandwidth_hz, 32 * size) * (lock.reception.fit.power < BLURRED_POWER)
        pursuit.waits_for = 2 * math.ceil(pursuit.end_chip + size / 2 + slack)
        for other in self._pursuits:
            other.done |= not other.lock and self._explains(pursuit, other.synchroniser.preamble)

    def _burst(self, lock: Lock, start: int, stop: int) -> Burst:
        capture = Capture(self._buffer.read(start, stop), start, self._channel.sf, lock.reception.capture.noise_gain)
        reception = replace(lock.reception, capture=capture)
        return Burst(self._channel, lock.frame, lock.sync_word, [reception], lock.evidence, lock.doubt)
