"""A span of a stored recording, as the head of a graph."""

import heapq
import math
from collections.abc import Iterator
from datetime import datetime
from typing import Any

import numpy as np

from sfstream.errors import SfstreamError, require
from sfstream.graph import Source
from sfstream.records import Samples
from sfstream.sources.pairs import to_complex64
from sfstream.sources.storage import Block, Storage, Warner, stated_hz, warn

MIN_RATE_HZ, MAX_RATE_HZ = 1e3, 1e9
MAX_SECONDS = 1e9
PLAUSIBLE_YEARS = range(1970, 2106)  # what pcap can hold
FLOAT32_RANGE = (1e-32, 1e32)  # typical sizes that leave room for the samples around them


def check_rate(rate_hz: float) -> None:
    require(MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ, f"the sample rate must be 1k to 1G, not {rate_hz:g}; give --rate")


def check_center(center_hz: float) -> None:
    require(math.isfinite(center_hz) and center_hz >= 0, f"{center_hz:g} Hz is not a frequency; give --center-freq")


class Recording(Source):
    """Made by `open_recording`. Sample indices count from the file's beginning, gaps included, whatever the span."""

    def __init__(self, storage: Storage, start_s: float = 0.0, duration_s: float | None = None) -> None:
        super().__init__()
        name = storage.name
        require(storage.rate_hz is not None, f"{name} does not say its sample rate: give --rate, such as --rate 1M")
        self.storage = storage
        self.rate_hz = float(storage.rate_hz or 0)
        self.center_hz: float | None = storage.center_hz
        self.start_time: datetime | None = storage.start_time  # of sample 0
        if self.start_time and self.start_time.year not in PLAUSIBLE_YEARS:
            warn(f"{name}: ignoring its start time, in the year {self.start_time.year}")
            self.start_time = None
        self.settings: dict[str, Any] = storage.settings
        self.ports = len(storage.segments)
        check_rate(self.rate_hz)
        check_center(self.center_hz or 0)
        require(0 <= start_s <= MAX_SECONDS, f"--start must be 0 to {MAX_SECONDS:g} s, not {start_s:g}")
        segments = [segment for port in storage.segments for segment in port if segment.count != 0]
        require(segments, f"{name} holds no samples")
        self.first_sample = max(round(start_s * self.rate_hz), min(segment.start for segment in segments))
        self.sample_count: int | None = None  # the span's length; None for a pipe
        self._stop: int | None = None
        if duration_s is not None:
            require(duration_s > 0, f"--duration must be above 0 s, not {duration_s:g}")
            self._stop = self.first_sample + max(1, round(min(duration_s, MAX_SECONDS) * self.rate_hz))
        if ends := [segment.start + segment.count for segment in segments if segment.count]:
            end = max(ends)
            require(end <= int(MAX_SECONDS * self.rate_hz), f"{name} claims to last more than {MAX_SECONDS:g} s")
            require(self.first_sample < end, f"--start {start_s:g} is beyond the {end / self.rate_hz:g} s of {name}")
            self._stop = min(end, self._stop or end)
            self.sample_count = self._stop - self.first_sample

    @property
    def channel_hz(self) -> float | None:
        """The channel that the recording was made for, if it says; a radio is often tuned beside it."""
        return stated_hz(self.settings.get("freq_hz"), "channel frequency", self.storage.name)

    def blocks(self) -> Iterator[Block]:
        """The span exactly as it is stored, the ports taking turns."""
        ports = [self._port_blocks(port) for port in range(self.ports)]
        empty = True
        try:
            for block in heapq.merge(*ports, key=lambda block: block.start):
                empty = False
                yield block
        except OSError as error:
            raise SfstreamError(f"cannot read {self.storage.name}: {error.strerror or error}") from error
        require(not empty or self.sample_count, f"{self.storage.name} ended before any sample was read")

    def _port_blocks(self, port: int) -> Iterator[Block]:
        resync = False
        for segment in self.storage.segments[port]:
            first = max(0, self.first_sample - segment.start)
            stop = segment.count
            if self._stop is not None:
                stop = self._stop - segment.start if stop is None else min(stop, self._stop - segment.start)
            if stop is not None and first >= stop:
                continue
            resync |= segment.resync and first == 0
            center_hz = self.center_hz + segment.retune_hz if self.center_hz else 0.0
            for index, pairs in self.storage.read(port, segment, first, stop):
                yield Block(pairs, segment.start + index, center_hz, resync, port)
                resync = False

    def chunks(self) -> Iterator[Samples]:
        report, exponent = Warner(), None
        for block in self.blocks():
            pairs = block.pairs
            if pairs.dtype.kind == "f" and pairs.dtype.itemsize > 4:
                exponent = _exponent_to_fit(pairs) if exponent is None else exponent
                if exponent:
                    with np.errstate(over="ignore", invalid="ignore"):
                        pairs = np.ldexp(pairs, exponent)
            iq = to_complex64(pairs)
            if pairs.dtype.kind == "f" and not np.isfinite(iq.view(np.float32)).all():
                finite = np.isfinite(iq)
                iq = np.where(finite, iq, np.complex64(0))
                report(
                    f"{self.storage.name}: replaced {len(iq) - np.count_nonzero(finite)} NaN or infinite sample(s) "
                    f"with zeros, from {(block.start + int(np.argmin(finite))) / self.rate_hz:.3f} s on"
                )
            yield Samples(iq, block.start, self.rate_hz, block.center_hz, block.resync, block.port)


def _exponent_to_fit(pairs: np.ndarray) -> int | None:
    """The power of two that brings float64 samples into float32's range; None while they are silent."""
    sizes = np.abs(pairs[np.isfinite(pairs) & (pairs != 0)])
    if not len(sizes):
        return None
    typical = np.median(sizes)  # one wild sample must not decide
    return 0 if FLOAT32_RANGE[0] <= typical <= FLOAT32_RANGE[1] else -int(np.frexp(typical)[1])
