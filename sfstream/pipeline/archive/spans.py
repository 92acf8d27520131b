"""Where to cut an archive, and how much a span must hear of what came before it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from sfstream.phy.modem import FIFO_BYTES, SPREADING_FACTORS, Modem
from sfstream.pipeline.archive.entries import Entry
from sfstream.rx.channel import Channel

# The receiver's own constants would load its compiled kernels; a test holds these to them.
HISTORY_CHIRPS = 192  # what the detector remembers
HISTORY_CHIPS, HISTORY_S = 160_000, 1.3  # how long a carrier stays suppressed: the longer of these
LONGEST_USUAL_PREAMBLE = 128
LATENCY_S = 1.0  # from a packet's end to its report
SHORTEST_SPAN, LONGEST_SPAN = 2, 32  # in lead-ins


@dataclass(frozen=True)
class Span:
    """Owns the packets that a serial run reports as it takes the chunks that start within `samples`."""

    entry: Entry
    samples: range

    @property
    def is_last(self) -> bool:
        return self.samples.stop == self.entry.samples.stop

    @property
    def duration_s(self) -> float:
        return len(self.samples) / self.entry.rate_hz


def _longest_packet_s(channel: Channel) -> float:
    slowest = Modem(
        max(channel.sf, SPREADING_FACTORS[0]),
        channel.bandwidth_hz,
        cr=8,
        preamble=LONGEST_USUAL_PREAMBLE,
        crc=True,
        ldro=True,
    )
    return slowest.airtime_s(FIFO_BYTES)


def settling_s(channel: Channel) -> float:
    """After this much signal a receiver no longer depends on where it began, even if that was inside a packet."""
    history_s = max(HISTORY_CHIRPS * channel.chirp_s, HISTORY_CHIPS / channel.bandwidth_hz, HISTORY_S)
    return _longest_packet_s(channel) + history_s


def lead_in_s(entry: Entry) -> float:
    """Enough to settle, and then to hear the whole of a packet that is reported as the span begins."""
    return max(settling_s(channel) + _longest_packet_s(channel) + LATENCY_S for channel in entry.channels)


def _stored(entry: Entry) -> list[range]:
    """The entry's samples without its gaps, which are no work."""
    low, high = entry.samples.start, entry.samples.stop
    segments = entry.open().storage.segments[0]
    return [run for s in segments if (run := range(max(low, s.start), min(high, s.start + (s.count or 0))))]


def _cuts(runs: Sequence[range], pieces: int) -> Iterator[int]:
    total, passed, piece = sum(map(len, runs)), 0, 1
    for run in runs:
        while piece < pieces and (index := total * piece // pieces - passed) < len(run):
            yield run[index]
            piece += 1
        passed += len(run)


def split(entries: Sequence[Entry], workers: int) -> list[Span]:
    """In order. Spans are about equal, and their count a multiple of `workers`, so that all finish together."""
    stored = [_stored(entry) for entry in entries]
    sizes = [sum(map(len, runs)) / e.rate_hz / lead_in_s(e) for e, runs in zip(entries, stored, strict=True)]
    rounds = max(1, math.ceil(sum(sizes) / workers / LONGEST_SPAN))
    size_of_span = max(SHORTEST_SPAN, sum(sizes) / workers / rounds)
    spans = []
    for entry, runs, size in zip(entries, stored, sizes, strict=True):
        edges = [entry.samples.start, *_cuts(runs, round(size / size_of_span)), entry.samples.stop]
        spans += [Span(entry, range(start, stop)) for start, stop in pairwise(edges)]
    return spans
