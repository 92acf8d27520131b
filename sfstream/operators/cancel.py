"""The `cancel` operator."""

from collections.abc import Iterable

from streamz import Stream

from sfstream.operators.channelize import same_band
from sfstream.operators.fusing import FusingOperator
from sfstream.operators.tap import tap
from sfstream.rx.cancellation.cancel import USUAL_ROUNDS, Cancel
from sfstream.rx.items import Baseband, Samples
from sfstream.rx.packet import Packet
from sfstream.stream.operator import Operator
from sfstream.stream.repeating import step_maker, watch
from sfstream.stream.step_operator import StepOperator


class cancel(Operator):
    """Subtract each decoded packet from the channel, and search what is left, up to `rounds` times over.

    Copies of the stages between `channelize` and this one do the searching. Good packets pass at once, and failed ones
    wait until no round can mend them. Where gateways are fused, packets only pass through.
    """

    accepts = emits = Packet

    def __init__(self, upstream: Stream, rounds: int = USUAL_ROUNDS) -> None:
        nodes = _since_baseband(upstream)
        running = [node._step for node in nodes if isinstance(node, StepOperator)]
        self._cancel = Cancel([step_maker(node) for node in nodes], running, rounds)
        super().__init__(upstream)
        if nodes:
            watch(nodes, self, self._cancel.watch)
            tap(nodes[0].upstream, self._follow)

    def _follow(self, baseband: Baseband) -> None:
        self._cancel.shedding = self.shedding
        self._pass_on(lambda: self._cancel.follow(baseband))

    def process(self, packet: Packet) -> Iterable[Packet]:
        return self._cancel.process(packet)

    def flush(self) -> Iterable[Packet]:
        return self._cancel.flush()

    def close(self) -> None:
        self._cancel.close()


def _since_baseband(last: Stream) -> list[Stream]:
    """The nodes that lead here from one channel's samples. Empty if several streams join on the way."""
    nodes: list[Stream] = []
    while not _channelizes(last):
        if isinstance(last, FusingOperator) or len(last.upstreams) > 1:
            return []
        if not last.upstreams:  # the baseband is of the user's own making
            takes_it = [getattr(node, "accepts", None) is Baseband for node in nodes]
            return nodes[takes_it.index(True) :] if any(takes_it) else []
        nodes.insert(0, last)
        last = last.upstream
    return nodes


def _channelizes(node: Stream) -> bool:
    types = getattr(node, "accepts", None), getattr(node, "emits", None)
    return types == (Samples, Baseband) or isinstance(node, same_band)
