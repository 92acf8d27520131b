"""Undoing the gaps that a driver's time stamps leave in a recording when they run faster than its samples.

Such stamps put a gap after every buffer, in constant proportion to it. A real loss shows as a longer gap.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median_low

from sfstream.io.recordings.storage import Segment, Storage
from sfstream.stream.source import CHUNK_SAMPLES
from sfstream.support.log import warn

FEWEST_GAPS = 3
TOLERANCE_SAMPLES = 4  # two stamps, each rounded
LONGEST_BUFFER_S = 1.0  # an RTL-SDR's lasts 0.58 s at its lowest rate
USB_PACKET_SAMPLES = 256
BYTES_PER_SAMPLE = (2, 4, 8)
# What `live` drops at a time when it falls behind, which at a steady load leaves real gaps just as regular.
DROPPED_S, MOST_DROPPED_SAMPLES = 0.1, 2**19


@dataclass(frozen=True)
class _Pattern:
    """A usual buffer, and the false gap after it."""

    buffer: int
    gap: int

    def excess(self, count: int, gap: int) -> float:
        """How much longer than in proportion this gap is."""
        return gap - count * self.gap / self.buffer

    def lost(self, count: int, gap: int) -> int:
        """The samples that are really missing. Each buffer among them has brought a false gap of its own."""
        if abs(self.excess(count, gap)) <= TOLERANCE_SAMPLES or abs(gap - self.gap) <= TOLERANCE_SAMPLES:
            return 0
        if gap < self.gap:  # within one buffer
            return gap
        buffers, rest = divmod(gap - self.gap, self.buffer + self.gap)
        return buffers * self.buffer + min(rest, self.buffer)


def close_false_gaps(storage: Storage) -> None:
    """Mends the storage's segments, with a warning. Real losses stay, as breaks."""
    patterns = [_pattern(segments, storage) for segments in storage.segments]
    if not (pattern := patterns[0]) or not all(patterns):
        return
    storage.segments = [_closed(segments, pattern) for segments in storage.segments]
    breaks = sum(segment.resync for segment in storage.segments[0][1:])
    warn(
        f"{storage.name}: ignoring the gap of {pattern.gap} samples after every {pattern.buffer}, as the radio "
        f"driver's time stamps ran too fast{f'; {breaks} real break(s) are kept' * bool(breaks)}. "
        "`sfstream convert` writes a mended copy"
    )


def _gap(before: Segment, after: Segment) -> int:
    return after.start - before.start - (before.count or 0)


def _pattern(segments: list[Segment], storage: Storage) -> _Pattern | None:
    steps = [(a.count, _gap(a, b)) for a, b in pairwise(segments) if a.count and not b.resync]
    if len(steps) < FEWEST_GAPS:
        return None
    usual = median_low(gap / count for count, gap in steps)
    regular = [(count, gap) for count, gap in steps if abs(gap - usual * count) <= 2 * TOLERANCE_SAMPLES]
    if len(regular) < max(FEWEST_GAPS, len(steps) / 2):
        return None
    pattern = _Pattern(*median_low(regular))
    # Such stamps leave no run longer than a buffer, whereas a computer that falls behind does so only after a while.
    longest = max(count for count, _ in regular)
    if pattern.gap <= 4 * TOLERANCE_SAMPLES or any((segment.count or 0) > longest for segment in segments):
        return None
    return pattern if _is_a_drivers(pattern, storage) else None


def _is_a_drivers(pattern: _Pattern, storage: Storage) -> bool:
    rate_hz = storage.rate_hz or 0
    dropped = max(1, min(round(DROPPED_S * rate_hz), MOST_DROPPED_SAMPLES))
    if pattern.buffer > LONGEST_BUFFER_S * rate_hz or pattern.buffer % dropped == pattern.gap % dropped == 0:
        return False
    if "device" in storage.settings:
        return True
    # A program may have kept samples in bursts on purpose: without a radio's name, ask for stamps that count bytes.
    counts_bytes = any(abs(pattern.gap - (size - 1) * pattern.buffer) <= TOLERANCE_SAMPLES for size in BYTES_PER_SAMPLE)
    is_buffer = pattern.buffer % USB_PACKET_SAMPLES == 0 and pattern.buffer % CHUNK_SAMPLES != 0
    return counts_bytes and is_buffer and storage.format.startswith("Zarr")


def _closed(segments: list[Segment], pattern: _Pattern) -> list[Segment]:
    closed = segments[:1]
    for before, after in pairwise(segments):
        count, gap = before.count or 0, _gap(before, after)
        lost = gap if after.resync else pattern.lost(count, gap)  # the computer's clock timed an outage
        closed.append(replace(after, start=closed[-1].start + count + lost, resync=after.resync or lost > 0))
    return closed
