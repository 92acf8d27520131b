"""The `cancel` operator."""

from collections.abc import Iterable
from typing import Any

from streamz import Stream

from sfstream.operators.channelize import same_band
from sfstream.operators.fusing import FusingOperator
from sfstream.operators.tap import tap
from sfstream.rx.cancellation.cancel import USUAL_ROUNDS, Cancel
from sfstream.rx.cancellation.fused import FusedCancel
from sfstream.rx.items import Baseband, Samples
from sfstream.rx.packet import Packet
from sfstream.stream.operator import Operator
from sfstream.stream.repeating import step_maker, watch
from sfstream.stream.step_operator import StepOperator


class cancel(Operator):
    """Subtract each decoded packet from the channel, and search what is left, up to `rounds` times over.

    Copies of the stages between `channelize` and this one do the searching. Good packets pass at once, and failed ones
    wait until no round can mend them. Where gateways are fused, each has the packet subtracted and is searched again.
    """

    accepts = emits = Packet

    def __init__(self, upstream: Stream, rounds: int = USUAL_ROUNDS) -> None:
        nodes = _since_baseband(upstream)
        self._cancel: Cancel | FusedCancel
        if nodes and isinstance(fusing := nodes[0], FusingOperator):
            self._cancel, heads = FusedCancel(fusing.fuser, rounds), fusing.upstreams
        else:
            running = [node._step for node in nodes if isinstance(node, StepOperator)]
            self._cancel = Cancel([step_maker(node) for node in nodes], running, rounds)
            heads = [node.upstream for node in nodes[:1]]
        super().__init__(upstream)
        watch(nodes, self, self._cancel.watch)
        for head in heads:
            tap(head, self._follow)

    def _follow(self, item: Any) -> None:
        self._cancel.shedding = self.shedding
        self._pass_on(lambda: self._cancel.follow(item))

    def process(self, packet: Packet) -> Iterable[Packet]:
        return self._cancel.process(packet)

    def flush(self) -> Iterable[Packet]:
        return self._cancel.flush()

    def close(self) -> None:
        self._cancel.close()


def _since_baseband(last: Stream) -> list[Stream]:
    """The nodes that lead here from one channel's samples, or from a fuser on. Empty if other streams join."""
    nodes: list[Stream] = []
    while not _channelizes(last):
        if isinstance(last, FusingOperator):
            return [last, *nodes]
        if len(last.upstreams) > 1:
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
