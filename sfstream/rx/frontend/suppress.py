"""The step that cleans a channel."""

from collections.abc import Iterator

from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.channel import Channel
from sfstream.rx.frontend.interference.suppressor import MARGIN, Suppressor, block_samples
from sfstream.rx.frontend.interference.versions import Version
from sfstream.rx.frontend.shared import SharedWork
from sfstream.rx.items import Baseband
from sfstream.rx.step import Step


class Suppress(Step):
    """Cuts the baseband into blocks on a fixed grid of the stream, and has each cleaned."""

    accepts = emits = Baseband

    def __init__(self, shared: SharedWork | None = None) -> None:
        self._buffer, self._channel = SampleBuffer(), Channel()
        self._suppressor: Suppressor | None = None
        self._start = self._size = self._next_block = 0
        self._shared = shared or SharedWork(0)

    def process(self, baseband: Baseband) -> Iterator[Baseband]:
        if not self._suppressor:
            self._suppressor, self._channel = Suppressor(baseband.channel.sf), baseband.channel
            self._start, self._size = baseband.start, block_samples(baseband.channel.bandwidth_hz)
            self._next_block = self._start // self._size
        self._shared.turn_to(baseband.iq)
        self._buffer.append(baseband.start, baseband.iq)
        return self._blocks(self._suppressor, (self._buffer.stop - MARGIN) // self._size)

    def flush(self) -> Iterator[Baseband]:
        if self._suppressor:
            yield from self._blocks(self._suppressor, (self._buffer.stop - 1) // self._size + 2)
        self._buffer, self._suppressor = SampleBuffer(), None

    def _received(self, start: int, stop: int) -> Version:
        key = (start, self._start, self._buffer.stop)
        return self._shared.once(key, lambda: Version(self._buffer.read(start, stop)))

    def _blocks(self, suppressor: Suppressor, stop_block: int) -> Iterator[Baseband]:
        while self._next_block < stop_block:
            index, self._next_block = self._next_block, self._next_block + 1
            start, stop = index * self._size, self._next_block * self._size
            previous = suppressor.push(index, self._received(start - MARGIN, stop + MARGIN))
            self._buffer.forget_before(stop - MARGIN)
            if previous is not None:
                first = start - self._size
                skipped = max(0, self._start - first)
                yield Baseband(previous[skipped : self._buffer.stop - first], first + skipped, self._channel)
