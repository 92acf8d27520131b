"""The first step of detection."""

from collections.abc import Iterator

from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.channel import Channel
from sfstream.rx.detection.compression import compress, rows_per_transform
from sfstream.rx.detection.integration import LONGEST_STEP
from sfstream.rx.items import Baseband, Dechirped
from sfstream.rx.step import BREAK, Step

BATCH_S = 0.2  # longer batches save calls, and delay packets
SKIPPED_ROWS = 2048  # a longer jump in the stream is not worth filling with silence


class Dechirp(Step):
    """Correlates the baseband with an up-chirp, in batches on a fixed grid of the stream."""

    accepts, emits = Baseband, Dechirped

    def __init__(
        self,
    ) -> None:
        self._buffer = SampleBuffer()
        self._channel: Channel | None = None
        self._next = 0

    def process(self, baseband: Baseband) -> Iterator[object]:
        if self._channel and baseband.start > self._buffer.stop + SKIPPED_ROWS * 2 * 2**self._channel.sf:
            yield BREAK
        if not self._channel:
            self._channel = baseband.channel
            # One batch early: a pulse precedes its chirp by the carrier offset.
            self._next = (baseband.start // _batch_samples(self._channel) - 1) * _batch_samples(self._channel)
        self._buffer.append(baseband.start, baseband.iq)
        yield from self._batches(self._channel, self._buffer.stop)

    def flush(self) -> Iterator[Dechirped]:
        if channel := self._channel:  # with a step of silence, so that every window sees the last rows
            yield from self._batches(
                channel, self._buffer.stop + _batch_samples(channel) + LONGEST_STEP * 2 * 2**channel.sf
            )
        self._buffer, self._channel = SampleBuffer(), None

    def _batches(self, channel: Channel, stop: int) -> Iterator[Dechirped]:
        batch, width = _batch_samples(channel), 2 * 2**channel.sf
        while self._next + batch + width <= stop:
            start, self._next = self._next, self._next + batch
            samples = self._buffer.read(start, start + batch + width)
            self._buffer.forget_before(self._next)
            yield Dechirped(Baseband(samples[:batch], start, channel), compress(samples, channel.sf))


def _batch_samples(channel: Channel) -> int:
    rows = rows_per_transform(channel.sf)
    return rows * max(1, int(BATCH_S / channel.chirp_s / rows)) * 2 * 2**channel.sf
