"""The last step of a fused pipeline."""

from collections import deque
from collections.abc import Iterator

from streamz import Stream

from sfstream.operators.fuse import fuse
from sfstream.rx.packet import Packet
from sfstream.stream.operator import Operator

RECENT_PACKETS = 256


class report_once(Operator):
    """Drop a payload that other gateways have just given. Interference can make views of one packet look unlike."""

    def __init__(self, upstream: Stream, fuser: fuse) -> None:
        super().__init__(upstream)
        self._fuser = fuser
        self._recent: deque[tuple[tuple[bytes, int | None], float, set[int]]] = deque(maxlen=RECENT_PACKETS)

    def process(self, item: object) -> Iterator[object]:
        if isinstance(item, Packet):
            inputs, said = self._fuser.joined, (item.payload, item.node)  # the graph is synchronous, so they match
            for earlier, time_s, others in self._recent:
                if earlier == said and abs(time_s - item.time_s) < self._fuser.reach_s and not inputs & others:
                    others |= inputs
                    return
            if item.verified is None or item.verified:
                self._recent.append((said, item.time_s, set(inputs)))
        yield item
