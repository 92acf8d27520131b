"""The step that cleans a channel."""

from itertools import pairwise

import numpy as np

from sfstream.kernels.moments import WINDOW
from sfstream.rx.buffer import WORTH_AN_ITEM, SampleBuffer
from sfstream.rx.frontend.interference.suppressor import MARGIN, Suppressor, block_samples
from sfstream.rx.frontend.interference.versions import Version
from sfstream.rx.frontend.shared import SharedWork
from sfstream.rx.items import Baseband
from sfstream.rx.step import Step


class Suppress(Step):
    """Cuts the baseband into blocks on a fixed grid of the stream, and has each cleaned."""

    accepts = emits = Baseband

    def __init__(self, shared: SharedWork | None = None) -> None:
        self._buffer = SampleBuffer(joins=True)
        self._suppressor: Suppressor | None = None
        self._start = self._size = self._next_block = self._given = 0
        self._shared = shared or SharedWork(0)

    def process(self, baseband: Baseband) -> list[Baseband]:
        if not self._suppressor:
            self._suppressor, self._channel = Suppressor(baseband.channel.sf), baseband.channel
            self._start, self._size = baseband.start, block_samples(baseband.channel.bandwidth_hz)
            self._next_block = self._start // self._size
            self._given = self._next_block * self._size
        self._shared.turn_to(baseband.iq)
        self._buffer.append(baseband.start, baseband.iq)
        return self._joined(self._blocks(self._suppressor, self._buffer.stop))

    def flush(self) -> list[Baseband]:
        rest = []
        if self._suppressor:
            whole = -(-self._buffer.stop // self._size) * self._size
            rest = self._joined([*self._blocks(self._suppressor, whole + MARGIN), *self._suppressor.finish()])
        self._buffer, self._suppressor = SampleBuffer(joins=True), None
        return rest

    def _received(self, start: int, stop: int) -> Version:
        key = (start, self._start, self._buffer.stop)
        return self._shared.once(key, lambda: Version(self._buffer.view(start, stop)))

    def _blocks(self, suppressor: Suppressor, known: int) -> list[np.ndarray | None]:
        """Only the cutting of carriers looks a whole margin ahead."""
        ready: list[np.ndarray | None] = []
        while (stop := (self._next_block + 1) * self._size) + WINDOW <= known:
            received = self._received(stop - self._size - MARGIN, stop + MARGIN)
            if known < stop + MARGIN and suppressor.expects_carriers(self._next_block, received):
                break
            ready += suppressor.push(self._next_block, received)
            self._next_block += 1
        return ready

    def _joined(self, blocks: list[np.ndarray | None]) -> list[Baseband]:
        if not blocks:
            return []
        start, self._given = self._given, self._given + len(blocks) * self._size
        first, stop = max(start, self._start), min(self._given, self._buffer.stop)
        if all(block is None for block in blocks):
            edges = [first, *(self._buffer.seams(first, stop)[-1:] if stop - first > WORTH_AN_ITEM else ()), stop]
            pieces = [(at, self._buffer.view(at, end)) for at, end in pairwise(edges)]
        else:
            parts = zip(range(start, self._given, self._size), blocks, strict=True)
            whole = [self._buffer.view(at, at + self._size) if block is None else block for at, block in parts]
            pieces = [(first, (np.concatenate(whole) if len(whole) > 1 else whole[0])[first - start : stop - start])]
        self._buffer.forget_before(self._given - MARGIN)
        return [Baseband(iq, at, self._channel) for at, iq in pieces]
