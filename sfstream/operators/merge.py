"""The last operator of a receiver."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from streamz import Stream

from sfstream.operators.tap import tap
from sfstream.rx.channel import Channel
from sfstream.rx.items import Detected, Samples
from sfstream.rx.merging import Merger
from sfstream.rx.packet import Packet
from sfstream.rx.scheduling.fuser import FOREVER
from sfstream.stream.operator import Operator


class merge(Operator):
    """The packets of all branches, each once. The `clocks` are streams of the samples or detections."""

    accepts = emits = Packet

    def __init__(self, branches: Mapping[Channel, Stream], clocks: Iterable[Stream]) -> None:
        super().__init__(*branches.values())
        self._branches = {stream: branch for branch, stream in branches.items()}
        has_sides = len(branches) > 1 and any(branch.offset_hz for branch in branches)
        has_neighbours = len({branch.freq_hz for branch in branches}) > 1
        self._speaker, self._merger = next(iter(branches)), Merger(has_sides, has_neighbours)
        for clock in clocks if has_sides or has_neighbours else ():
            tap(clock, self._tick)

    def _tick(self, item: Samples | Detected) -> None:
        if isinstance(item, Samples):
            now_s = item.start / item.rate_hz
        elif item.baseband.start < FOREVER:
            now_s = item.baseband.start / 2 / item.baseband.channel.bandwidth_hz
        else:
            return  # a gateway that leaves is quiet for ever, which says nothing of the others
        self._pass_on(lambda: self._merger.release(now_s))

    def update(self, x: Any, who: Stream | None = None, metadata: Any = None) -> list[Any]:
        self._speaker = self._branches.get(who, self._speaker)
        return super().update(x, who, metadata)

    def process(self, packet: Packet) -> Iterable[Packet]:
        return self._merger.hear(self._speaker, packet)

    def flush(self) -> Iterator[Packet]:
        return self._merger.release(math.inf)
