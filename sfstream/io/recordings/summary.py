"""A recording's facts and levels, as `sfstream info` reports them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfstream.io.pairs import type_name
from sfstream.io.recordings.recording import Recording
from sfstream.io.times import utc_text

CLIPPED_ABOVE = 0.99  # reached by the extreme codes of 8-bit samples


@dataclass
class _Tally:
    """Of one port."""

    end: int
    samples: int = 0
    gaps: int = 0
    lost: int = 0
    resyncs: int = 0

    def add(self, start: int, count: int, resync: bool) -> None:
        self.resyncs += resync and self.samples > 0
        self.reach(start)
        self.samples += count
        self.end += count

    def reach(self, sample: int) -> None:
        if sample > self.end:
            self.gaps, self.lost, self.end = self.gaps + 1, self.lost + sample - self.end, sample


def summarise(recording: Recording, *, scan: bool = True) -> dict[str, Any]:
    """Of a whole recording. Without `scan` no sample is read, so levels and damaged chunks go unseen.

    Counts are those of the worst port, and levels those of all ports together.
    """
    storage, rate_hz = recording.storage, recording.rate_hz
    tallies = [_Tally(recording.first_sample) for _ in range(recording.ports)]
    levels: dict[str, float | None] = dict.fromkeys(("level_dbfs", "peak_dbfs", "clipped_fraction"))
    if scan or storage.piped:
        levels |= _scan(recording, tallies)
    else:
        for tally, segments in zip(tallies, storage.segments, strict=True):
            for segment in segments:
                tally.add(segment.start, segment.count or 0, segment.resync)
    if not storage.piped:
        for tally in tallies:
            tally.reach(recording.first_sample + (recording.sample_count or 0))
    return {
        "format": storage.format,
        "sample_type": type_name(storage.dtype),
        "rate_hz": rate_hz,
        "center_hz": recording.true_center_hz,
        "start_time": recording.start_time and utc_text(recording.start_time),
        "duration_s": (max(tally.end for tally in tallies) - recording.first_sample) / rate_hz,
        "samples": min(tally.samples for tally in tallies),
        "ports": recording.ports,
        "gaps": max(tally.gaps for tally in tallies),
        "lost_s": max(tally.lost for tally in tallies) / rate_hz,
        "resyncs": max(tally.resyncs for tally in tallies),
        **levels,
        "settings": recording.settings,
    }


def _scan(recording: Recording, tallies: list[_Tally]) -> dict[str, float]:
    energy, peak, clipped = 0.0, 0.0, 0
    integer = recording.storage.dtype.kind != "f"  # floats have no full scale to clip at
    for chunk in recording.chunks():
        tallies[chunk.port].add(chunk.start, len(chunk.iq), chunk.resync)
        sizes = np.abs(chunk.iq.view(np.float32))
        highest = float(sizes.max())
        peak = max(peak, highest)
        energy += float(np.einsum("i,i", sizes, sizes, dtype=np.float64))
        if integer and highest > CLIPPED_ABOVE:
            clipped += int(np.count_nonzero((sizes[::2] > CLIPPED_ABOVE) | (sizes[1::2] > CLIPPED_ABOVE)))
    if not peak:
        return {}
    count = sum(tally.samples for tally in tallies)
    levels = {"level_dbfs": round(10 * math.log10(energy / count), 2), "peak_dbfs": round(20 * math.log10(peak), 2)}
    return levels | ({"clipped_fraction": clipped / count} if integer else {})
