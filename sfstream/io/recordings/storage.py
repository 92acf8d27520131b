"""What every file format reduces to: unbroken runs of I/Q pairs, and what the file says about them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from sfstream.stream.source import CHUNK_SAMPLES
from sfstream.support.errors import SfstreamError, require

MAX_PORTS = 16
# What other programs call them.
RATE_KEYS = ("rate_hz", "sample_rate", "sample_rate_hz", "samp_rate", "fs", "core:sample_rate")
CENTER_KEYS = ("center_hz", "center_freq", "center_frequency", "center_freq_hz", "frequency", "core:frequency")


@dataclass(frozen=True)
class Segment:
    """Samples that follow each other without a break."""

    offset: int  # where the storage keeps the first, in its own unit
    start: int  # of the first, on the stream's time axis
    count: int | None  # None: until a pipe ends
    resync: bool = False
    retune_hz: float = 0.0  # from the recording's centre


@dataclass(frozen=True)
class Block:
    """`Samples` as a file holds them, which is what a lossless copy needs."""

    pairs: np.ndarray  # shape (n, 2), of any integer or float type
    start: int
    center_hz: float = 0.0  # 0: unknown
    resync: bool = False
    port: int = 0


class Storage:
    """One opened file. None stands for what it does not say."""

    rate_hz: float | None = None
    center_hz: float | None = None
    start_time: datetime | None = None
    path: Path | None = None  # as it was opened; `name` may be that of another of its files
    metadata_name: str | None = None  # where that is a file of its own
    piped = False
    chunk_samples = CHUNK_SAMPLES
    block_s = 0.005  # of signal, for which a pipe's reader waits
    rate_is_stated = True  # by the file itself, not by its name or the user

    def __init__(self, name: str, format: str, dtype: np.dtype, segments: list[list[Segment]]) -> None:
        self.name, self.format, self.dtype = name, format, dtype
        self.segments = segments  # of each port
        self.settings: dict[str, Any] = {}

    def read(self, port: int, segment: Segment, first: int, stop: int | None) -> Iterator[tuple[int, np.ndarray]]:
        """Part of a segment as (index within it, pairs). What cannot be read is reported and left out."""
        raise NotImplementedError

    def is_idle(self) -> bool:
        """Whether the next read would wait for a pipe's writer."""
        return False


def check_ports(ports: Any, name: str) -> None:
    fits = isinstance(ports, int) and 1 <= ports <= MAX_PORTS
    require(fits, f"{name} has {ports!r} receive channels; 1 to {MAX_PORTS} can be read")


def stated_hz(value: Any, what: str, name: str) -> float | None:
    """A rate or frequency from a file's metadata. Recorders write 0 for one they do not know."""
    try:
        hertz = 0.0 if value is None else float(value)
    except (TypeError, ValueError, OverflowError):
        hertz = math.nan
    if not math.isfinite(hertz):
        raise SfstreamError(f"{name} gives {value!r:.40} as its {what}, which is not a number of hertz")
    return hertz or None
