"""A baseband in pieces of one size, however it arrives."""

from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.items import Baseband
from sfstream.support.arguments import checks_arguments
from sfstream.support.errors import require


class SlidingWindows:
    """Windows of `chirps` chirps, one every `step` chirps. They begin at multiples of the step since the stream began::

    for window in windows.push(baseband):
        rows = window.iq.reshape(chirps, -1)
    """

    @checks_arguments
    def __init__(self, chirps: int, step: int | None = None) -> None:
        self._chirps, self._step = chirps, chirps if step is None else step
        require(min(self._chirps, self._step) >= 1, f"chirps and step must be 1 or more, not {chirps} and {step}")
        self._buffer = SampleBuffer()
        self._next: int | None = None

    def push(self, baseband: Baseband) -> list[Baseband]:
        """The windows that these samples complete. After a gap they start afresh, with silence before the samples."""
        width, windows = 2 * 2**baseband.channel.sf, []
        length, step = self._chirps * width, self._step * width
        if self._next is None or baseband.start != self._buffer.stop:
            self._buffer, self._next = SampleBuffer(), baseband.start // step * step
        self._buffer.append(baseband.start, baseband.iq)
        while self._next + length <= self._buffer.stop:
            windows.append(Baseband(self._buffer.read(self._next, self._next + length), self._next, baseband.channel))
            self._next += step
        self._buffer.forget_before(self._next)
        return windows
