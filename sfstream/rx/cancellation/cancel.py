"""Cancellation around any steps that lead from a baseband through bursts to packets."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from sfstream.rx.cancellation.canceller import Canceller
from sfstream.rx.cancellation.progress import Progress
from sfstream.rx.cancellation.rounds import Round
from sfstream.rx.channel import Channel
from sfstream.rx.items import Baseband, Burst, Combined, Detected
from sfstream.rx.packet import Packet
from sfstream.rx.receiver import Receiver
from sfstream.rx.scheduling.synchroniser import with_any_reach
from sfstream.rx.step import AnyStep, Step
from sfstream.support.errors import require
from sfstream.support.log import warn

USUAL_ROUNDS, MOST_ROUNDS = 8, 32


def check_rounds(rounds: int) -> int:
    require(1 <= rounds <= MOST_ROUNDS, f"rounds must be 1 to {MOST_ROUNDS}, not {rounds}")
    return rounds


class _Findings:
    """Tells a round what passes between its steps."""

    def __init__(self, canceller: Canceller, round: Round) -> None:
        self._canceller, self._round = canceller, round
        self._burst: Burst | Combined | None = None

    def note(self, item: Any) -> None:
        if isinstance(item, Detected):
            self._round.note_preambles(item.preambles, item.reach_chirps)
        elif isinstance(item, Burst | Combined):
            self._burst = item

    def hear(self, packet: Packet) -> None:
        self._canceller.hear(self._round, packet, self._burst)
        self.forget()

    def forget(self) -> None:
        """A burst is tens of megabytes."""
        self._burst = None


class _WithoutRemainders(Step):
    def __init__(self, canceller: Canceller) -> None:
        self._canceller = canceller

    def admit(self, detected: Detected) -> Detected:
        return with_any_reach(super().admit(detected))

    def process(self, detected: Detected) -> list[Detected]:
        return [replace(detected, preambles=[p for p in detected.preambles if not self._canceller.is_remainder(p)])]


class _Search:
    """A later round's receiver."""

    def __init__(self, steps: Sequence[AnyStep], findings: _Findings) -> None:
        self._receiver = Receiver(*steps, watch=lambda _, item: findings.note(item))
        self._findings, self.progress = findings, Progress(steps)

    def push(self, baseband: Baseband) -> None:
        self._hear(self._receiver.process(baseband))
        self.progress.note(baseband)

    def end(self, flushing: bool) -> None:
        self._hear(self._receiver.flush() if flushing else ())
        self._receiver.close()

    def _hear(self, packets: Iterable[Packet]) -> None:
        for packet in packets:
            self._findings.hear(packet)


class Cancel(Step):
    """The last step of a first round that its caller runs, and the master of all later rounds.

    It must be shown the first round's items with `watch`, and then the baseband that they came from with `follow`.
    """

    accepts = emits = Packet

    def __init__(self, makers: Sequence[Callable[[], AnyStep]], running: Sequence[AnyStep], rounds: int) -> None:
        self._makers, self._running, self._rounds = makers, running, check_rounds(rounds)
        self._canceller: Canceller | None = None
        self._first: _Findings | None = None
        self._decoder = 0  # how many steps make a packet. Those behind may change or drop it, but it was on the air.
        self._behind_decoder: Receiver | None = None  # for the later rounds' packets
        self._has_seen_burst = self._has_warned = False

    def _started(self, channel: Channel) -> Canceller:
        if not self._canceller:
            self._progress = Progress(self._running)
            self._canceller = Canceller(channel, self._progress, self._search, self._rounds)
            self._first = _Findings(self._canceller, self._canceller.rounds[0])
        return self._canceller

    def _search(self, round: Round) -> _Search:
        assert self._canceller
        self._decoder = self._decoder or self._declared_decoder()
        self._behind_decoder = self._behind_decoder or Receiver(*(make() for make in self._makers[self._decoder :]))
        steps = [make() for make in self._makers[: self._decoder]]
        if syncs := [index for index, step in enumerate(steps) if getattr(step, "accepts", None) is Detected]:
            steps.insert(syncs[-1], _WithoutRemainders(self._canceller))
        return _Search(steps, _Findings(self._canceller, round))

    def _declared_decoder(self) -> int:
        """A preamble may be passed on before any packet has shown which step makes them."""
        emitted = [getattr(make(), "emits", None) for make in self._makers]
        return emitted.index(Packet) + 1 if Packet in emitted else len(emitted)

    def watch(self, passed: int, item: Any) -> None:
        if isinstance(item, Baseband | Detected | Burst):
            self._started(item.baseband.channel if isinstance(item, Detected) else item.channel)
        self._has_seen_burst |= isinstance(item, Burst | Combined)
        if not isinstance(item, Packet):
            if self._first:
                self._first.note(item)
        elif not self._has_seen_burst:
            self._warn_once()
        elif self._first and passed == (self._decoder or passed):
            self._decoder = passed
            self._first.hear(item)

    def _warn_once(self) -> None:
        if not self._has_warned:
            warn("cancel subtracts nothing: no step before it gives a Burst, which tells where a packet's chirps lie")
        self._has_warned = True

    def follow(self, baseband: Baseband) -> Iterator[Packet]:
        canceller = self._started(baseband.channel)
        assert self._first
        self._first.forget()
        self._progress.note(baseband)
        canceller.residual.append(baseband.start, baseband.iq)
        canceller.advance(is_shedding=self.shedding > 0)
        return self._ready(canceller)

    def process(self, packet: Packet) -> Iterator[Packet]:
        if self._canceller and self._decoder and packet.verified is False:
            self._canceller.hold(packet)
        else:
            yield packet

    def _ready(self, canceller: Canceller) -> Iterator[Packet]:
        for packet in canceller.take():
            is_later = packet.verified is not False
            yield from self._behind_decoder.process(packet) if is_later and self._behind_decoder else [packet]

    def flush(self) -> Iterator[Packet]:
        if canceller := self._canceller:
            canceller.advance(has_ended=True, is_shedding=self.shedding > 0)
            self._canceller = self._first = None
            yield from self._ready(canceller)
        if self._behind_decoder:
            yield from self._behind_decoder.flush()

    def close(self) -> None:
        for round in self._canceller.rounds[1:] if self._canceller else ():
            round.end(flushing=False)
        self._canceller = self._first = None
        if self._behind_decoder:
            self._behind_decoder.close()


class Cancelling(Step):
    """The steps that the `makers` make, and `Cancel` behind them."""

    accepts, emits = Baseband, Packet

    def __init__(self, makers: Sequence[Callable[[], AnyStep]], rounds: int = USUAL_ROUNDS) -> None:
        self.steps = [make() for make in makers]
        self._cancel = Cancel(makers, self.steps, rounds)
        self._first = Receiver(*self.steps, self._cancel, watch=self._cancel.watch)

    def process(self, baseband: Baseband) -> Iterator[Packet]:
        yield from self._first.process(baseband)
        yield from self._cancel.follow(baseband)

    def flush(self) -> Iterator[Packet]:
        return self._first.flush()

    def close(self) -> None:
        self._first.close()
