"""Receiving one span, with the result that a serial run has there.

The receiver's memory is finite and its grid absolute, so after a lead-in it is in the serial run's state. Given the
same chunks, it then reports the same packets in the same order.
"""

from collections.abc import Callable
from typing import NamedTuple

from sfstream.io.recordings.storage import Storage
from sfstream.pipeline import Pipeline, load_pipeline
from sfstream.pipeline.archive.entries import Entry, held_warnings
from sfstream.pipeline.archive.spans import Span, lead_in_s, settling_s
from sfstream.pipeline.receiving import receive
from sfstream.rx.packet import Packet
from sfstream.stream import graph


class SpanResult(NamedTuple):
    packets: list[Packet]
    warnings: list[str]


class _LeadInTooShort(Exception):
    """A long preamble, or a gap, ties the span to samples before those that were read."""


class _SpanOver(Exception):
    """Leaves the graph without the flush that only the recording's end may cause."""


def _chunk_start(entry: Entry, storage: Storage, sample: int) -> int:
    """At or before `sample`, a place from which reading is cut into the same chunks as in a serial run."""
    segments = [segment for segment in storage.segments[0] if segment.start <= sample]
    if sample <= entry.samples.start or not segments:
        return entry.samples.start
    origin = max(entry.samples.start, segments[-1].start)
    for array in getattr(storage, "arrays", [])[:1]:  # Zarr counts anew in each of its own chunks
        origin = max(origin, sample - (sample - segments[-1].start + segments[-1].offset) % array.chunks[0])
    return sample - (sample - origin) % storage.chunk_samples


def _hear_from(first: int, span: Span, pipeline: Pipeline, on_progress: Callable[[float], None]) -> list[Packet]:
    entry, recording = span.entry, span.entry.open(first)
    is_whole, first_s = first == entry.samples.start, first / entry.rate_hz
    settled_s = first_s + max(map(settling_s, entry.channels))
    reported: list[Packet] = []
    owned: list[Packet] = []

    def claim(heard_until: int) -> None:
        """Called before the first chunk of the span. A packet before a gap is reported only after it."""
        if not is_whole and heard_until / entry.rate_hz < first_s + lead_in_s(entry):
            raise _LeadInTooShort
        reported.clear()

    def keep() -> None:
        if not is_whole and any(packet.time_s < settled_s for packet in reported):
            raise _LeadInTooShort
        owned.extend(reported)
        reported.clear()

    def feed() -> None:
        heard_until, is_owner = first, False
        for chunk in recording.chunks():
            if chunk.start >= span.samples.stop:
                raise _SpanOver
            if not is_owner and chunk.start >= span.samples.start:
                claim(heard_until)
                is_owner = True
            recording.emit(chunk)
            heard_until = chunk.start + len(chunk.iq)
            if is_owner:
                keep()
            on_progress(min(max(0, heard_until - span.samples.start), len(span.samples)) / entry.rate_hz)
        if not span.is_last:
            raise _SpanOver
        if not is_owner:
            claim(heard_until)

    sink = receive(recording, entry.channels, pipeline).sink(reported.append)
    try:
        graph.run([recording], feed)
        keep()
    except _SpanOver:
        pass
    finally:
        sink.destroy()  # or streamz would keep the whole graph alive
    return owned


def hear(span: Span, pipeline: str, on_progress: Callable[[float], None] = lambda seconds: None) -> SpanResult:
    """`on_progress` is told, after each chunk, how many of the span's seconds are done."""
    entry, stages = span.entry, load_pipeline(pipeline)
    storage, lead_in = entry.open().storage, int(lead_in_s(entry) * entry.rate_hz) + 1
    while True:
        first = _chunk_start(entry, storage, span.samples.start - lead_in)
        try:
            with held_warnings() as warnings:
                return SpanResult(_hear_from(first, span, stages, on_progress), warnings)
        except _LeadInTooShort:
            lead_in *= 2
