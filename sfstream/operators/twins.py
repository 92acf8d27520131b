"""The operators between `channelize` and `cancel`, as one receiver that can be watched and built again."""

from collections.abc import Callable, Sequence
from typing import Any

from streamz import Stream

from sfstream.operators.channelize import _branch
from sfstream.operators.sync import sync
from sfstream.operators.tap import tap
from sfstream.rx.items import Baseband, Combined, Detected, Samples
from sfstream.rx.packet import Packet
from sfstream.stream.graph import dismantle, flush
from sfstream.stream.operator import Operator
from sfstream.support.errors import require


class Stages:
    def __init__(self, head: Stream, nodes: Sequence[Operator]) -> None:
        self.head, self._nodes = head, nodes
        self._sync = next(node for node in nodes if isinstance(node, sync))
        self._combiner = next(node for node in reversed(nodes) if node.emits is Combined)

    @classmethod
    def leading_to(cls, last: Stream) -> "Stages | None":
        """None unless they lead from one channel's samples through `sync` to quasi-SF symbols."""
        nodes: list[Any] = []
        while getattr(last, "accepts", None) is not Samples and not isinstance(last, _branch):
            if len(last.upstreams) != 1:
                return None
            nodes.insert(0, last)
            last = last.upstreams[0]
        if not any(isinstance(node, sync) for node in nodes) or Combined not in (getattr(n, "emits", 0) for n in nodes):
            return None
        for node in nodes:
            require(
                isinstance(node, Operator),
                f"cancel runs the stages after channelize again, and cannot copy streamz's {type(node).__name__}: "
                "put that after cancel, or make it an Operator",
            )
        return cls(last, nodes)

    def twin(self) -> "Stages":
        nodes: list[Any] = [Stream()]
        for node in self._nodes:
            nodes.append(node._twin(nodes[-1]))
        return Stages(nodes[0], nodes[1:])

    def on_detections(self, call: Callable[[Detected], None]) -> None:
        """Before `sync` has them."""
        source, watcher = self._sync.upstreams[0], tap(self._sync.upstreams[0], call)
        others = [node for node in source.downstreams if node is not watcher]
        for node in others:
            source.downstreams.discard(node)
            source.downstreams.add(node)

    def on_packets(self, call: Callable[[Packet], None]) -> None:
        tap(self._nodes[-1], call)

    @property
    def combined(self) -> Combined | None:
        """What the packet that is being passed on was decoded from."""
        return self._combiner.current_value

    @property
    def settled(self) -> float:
        return self._sync.settled

    def is_done_before(self, sample: float) -> bool:
        return self._sync.is_done_before(sample)

    def push(self, baseband: Baseband) -> None:
        self.head._emit(baseband)

    def end(self, flushing: bool) -> None:
        if flushing:
            flush(self.head)
        dismantle(self._nodes)
