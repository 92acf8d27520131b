"""The `cancel` operator."""

from collections.abc import Iterator

from streamz import Stream

from sfstream.operators.tap import tap
from sfstream.operators.twins import Stages
from sfstream.rx.cancellation.canceller import Canceller
from sfstream.rx.cancellation.rounds import Round
from sfstream.rx.channel import Channel
from sfstream.rx.items import Baseband, Detected
from sfstream.rx.packet import Packet
from sfstream.stream.operator import Operator
from sfstream.support.errors import require

USUAL_ROUNDS, MOST_ROUNDS = 8, 32


class cancel(Operator):
    """Subtract each decoded packet from the channel, and search what is left, up to `rounds` times over.

    Copies of the stages between `channelize` and this one do the searching. Good packets pass at once, and failed ones
    wait until no round can mend them. Without `sync` before it, as when gateways are fused, packets only pass through.
    """

    accepts = emits = Packet

    def __init__(self, upstream: Stream, rounds: int = USUAL_ROUNDS) -> None:
        require(1 <= rounds <= MOST_ROUNDS, f"rounds must be 1 to {MOST_ROUNDS}, not {rounds}")
        self._stages = Stages.leading_to(upstream)
        super().__init__(upstream)
        self.rounds = rounds
        self._canceller: Canceller | None = None
        if self._stages:
            self._stages.on_detections(self._on_detections)
            tap(self._stages.head, lambda baseband: self._pass_on(lambda: self._follow(baseband)))

    def _started(self, channel: Channel) -> Canceller:
        assert self._stages
        self._canceller = self._canceller or Canceller(channel, self._stages, self._listen, self.rounds)
        return self._canceller

    def _listen(self, round: Round) -> Stages:
        assert self._stages and self._canceller
        twin, canceller = self._stages.twin(), self._canceller
        twin.on_detections(lambda detected: round.note_preambles(detected.preambles))
        twin.on_packets(lambda packet: canceller.hear(round, packet, twin.combined))
        return twin

    def _on_detections(self, detected: Detected) -> None:
        self._started(detected.baseband.channel).rounds[0].note_preambles(detected.preambles)

    def _follow(self, baseband: Baseband) -> list[Packet]:
        canceller = self._started(baseband.channel)
        canceller.residual.append(baseband.start, baseband.iq)
        canceller.advance(is_shedding=self.shedding > 0)
        return canceller.take()

    def process(self, packet: Packet) -> Iterator[Packet]:
        if self._canceller and self._stages:
            self._canceller.hear(self._canceller.rounds[0], packet, self._stages.combined)
            yield from self._canceller.take()
        else:
            yield packet

    def flush(self) -> Iterator[Packet]:
        if canceller := self._canceller:
            canceller.advance(has_ended=True, is_shedding=self.shedding > 0)
            self._canceller = None
            yield from canceller.take()

    def close(self) -> None:
        for round in self._canceller.rounds[1:] if self._canceller else ():
            round.end(flushing=False)
