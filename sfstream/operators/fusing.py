"""What every operator that joins gateways has in common, and the step that ends a fused pipeline."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

from streamz import Stream

from sfstream.rx.duplicates import REMEMBERED_PACKETS, is_repeat
from sfstream.rx.item_checks import check_item
from sfstream.rx.items import Burst, Detected
from sfstream.rx.packet import Packet
from sfstream.rx.scheduling.fuser import Fuser
from sfstream.stream.operator import Operator


class _inlet(Operator):
    """Notes which input broke off, which a flush does not say."""

    accepts = emits = Detected
    broke_off = False

    def process(self, detected: Detected) -> Iterator[Detected]:
        check_item(detected)
        yield detected

    def flush(self) -> tuple[()]:
        self.broke_off = True
        return ()


class FusingOperator(Operator):
    """A `Fuser` in a graph, with one upstream for each gateway."""

    accepts, emits = Detected, Burst

    def __init__(self, upstreams: Sequence[Stream], fuser: Fuser[Any]) -> None:
        self._inlets = [_inlet(each) for each in upstreams]
        super().__init__(*self._inlets)
        self.fuser, self.overheard, self._sender = fuser, fuser.overheard, 0

    def update(self, x: Any, who: Stream | None = None, metadata: Any = None) -> list[Any]:
        self._sender = self.upstreams.index(who)
        return super().update(x, who, metadata)

    def process(self, detected: Detected) -> Iterator[Burst]:
        return self.fuser.process(self._sender, detected)

    def flush(self) -> Iterator[Burst]:
        broken = [inlet.broke_off for inlet in self._inlets]
        for inlet in self._inlets:
            inlet.broke_off = False
        return self.fuser.flush(broken if any(broken) else [True] * len(broken))


class report_once(Operator):
    """Drop a packet that other gateways have just given. Interference can make views of one packet look unlike."""

    def __init__(self, upstream: Stream, fuser: Fuser[Any]) -> None:
        super().__init__(upstream)
        self._fuser = fuser
        self._recent: deque[tuple[Packet, set[int]]] = deque(maxlen=REMEMBERED_PACKETS)

    def process(self, item: object) -> Iterator[object]:
        if isinstance(item, Packet):
            inputs, reach_s = self._fuser.joined, self._fuser.reach_s  # this packet's, as the graph is synchronous
            for earlier, others in self._recent:
                # One gateway can hear a payload twice, but not twice at once.
                may_differ = inputs & others and abs(item.time_s - earlier.time_s) + reach_s > item.duration_s
                if not may_differ and is_repeat(item, earlier, reach_s):
                    others |= inputs
                    return
            if item.verified is not False:
                self._recent.append((item, set(inputs)))
        yield item
