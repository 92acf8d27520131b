"""The first step of detection."""

from collections.abc import Iterator

from sfstream.rx.buffer import WORTH_AN_ITEM, SampleBuffer
from sfstream.rx.channel import Channel
from sfstream.rx.detection.compression import HALVING_MARGIN, compress, compress_sparsely, rows_per_transform
from sfstream.rx.detection.integration import LONGEST_STEP, WINDOWS
from sfstream.rx.detection.window_accumulate import usual_windows
from sfstream.rx.items import Baseband, Dechirped
from sfstream.rx.step import BREAK, Ahead, Step

BATCH_S = 0.6  # at most: longer batches save few calls, and outgrow the cache
PATIENT_S = 0.01  # samples that would wait longer than this for their transform are shown ahead
SKIPPED_ROWS = 2048  # a longer jump in the stream is not worth filling with silence


class Dechirp(Step):
    """Correlates the baseband with an up-chirp, in transforms on a fixed grid of the stream."""

    accepts, emits = Baseband, Dechirped

    def __init__(self) -> None:
        self._buffer = SampleBuffer(joins=True)
        self._channel: Channel | None = None
        self._next = 0

    def process(self, baseband: Baseband) -> Iterator[object]:
        if self._channel and baseband.start > self._buffer.stop + SKIPPED_ROWS * 2 * 2**self._channel.sf:
            yield BREAK
        if not self._channel:
            self._channel = baseband.channel
            # One transform early: a pulse precedes its chirp by the carrier offset.
            self._next = (baseband.start // _transform_samples(self._channel) - 1) * _transform_samples(self._channel)
        self._buffer.append(baseband.start, baseband.iq)
        yield from self._batches(self._channel, self._buffer.stop)
        if self._buffer.stop - self._next > 2 * PATIENT_S * self._channel.bandwidth_hz:
            yield Ahead(self._buffer)

    def flush(self) -> Iterator[Dechirped]:
        if channel := self._channel:  # with a step of silence, so that every window sees the last rows
            silence = _transform_samples(channel) + (LONGEST_STEP + 2) * 2 * 2**channel.sf
            yield from self._batches(channel, self._buffer.stop + silence)
        self._buffer, self._channel = SampleBuffer(joins=True), None

    def _batches(self, channel: Channel, stop: int) -> Iterator[Dechirped]:
        transform, width = _transform_samples(channel), 2 * 2**channel.sf
        most = max(1, int(2 * BATCH_S * channel.bandwidth_hz / transform))
        is_exact = WINDOWS[1] in usual_windows(channel)  # longer preambles are the faintest packets'
        margin, compressed = (0, compress) if is_exact else (HALVING_MARGIN, compress_sparsely)
        while (batch := min((stop - width - margin - self._next) // transform, most) * transform) > 0:
            if batch > WORTH_AN_ITEM and (seams := self._buffer.seams(self._next, self._next + batch)):
                batch = -((self._next - seams[-1]) // transform) * transform  # the rest need not be copied
            start, self._next = self._next, self._next + batch
            samples = self._buffer.view(start - margin, start + batch + width + margin)
            self._buffer.forget_before(self._next - margin)
            yield Dechirped(Baseband(samples[margin:][:batch], start, channel), compressed(samples, channel.sf))


def _transform_samples(channel: Channel) -> int:
    return rows_per_transform(channel.sf) * 2 * 2**channel.sf
