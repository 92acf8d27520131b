"""A span of a stored recording, as the head of a graph."""

import heapq
import math
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from sfstream.io.pairs import are_finite, as_pairs, to_complex64
from sfstream.io.recordings.misreading import EXAMINED_BYTES, is_garbled, misreading
from sfstream.io.recordings.storage import Block, Storage, stated_hz
from sfstream.rx.channel import Channel
from sfstream.rx.items import Samples
from sfstream.stream.graph import downstream_of
from sfstream.stream.source import CHUNK_SAMPLES, LONG_CHUNK_S, LONG_CHUNK_SAMPLES, Source
from sfstream.support.errors import SfstreamError, require
from sfstream.support.log import Warner, warn
from sfstream.support.units import format_hz

MIN_RATE_HZ, MAX_RATE_HZ = 1e3, 1e9
MAX_SECONDS = 1e9
MAX_PPM = 1000
MAX_SETTINGS_DEPTH = 64
PLAUSIBLE_YEARS = range(1970, 2106)  # what pcap can hold
FLOAT32_RANGE = (1e-32, 1e32)  # typical sizes that leave room for the samples around them


def check_rate(rate_hz: float) -> None:
    require(MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ, f"the sample rate must be 1k to 1G, not {rate_hz:g}; give --rate")


def check_center(center_hz: float) -> None:
    require(math.isfinite(center_hz) and center_hz >= 0, f"{center_hz:g} Hz is not a frequency; give --center-freq")


class Recording(Source):
    """Made by `open_recording`. Sample indices count from the file's beginning, gaps included, whatever the span.

    `rate_hz` is the true rate, after `ppm`. `center_hz` stays what the recorder was tuned to, since that is where a
    channel is looked for; the samples carry `true_center_hz`.
    """

    def __init__(
        self,
        storage: Storage,
        start_s: float = 0.0,
        duration_s: float | None = None,
        *,
        ppm: float = 0.0,
        swap_iq: bool = False,
    ) -> None:
        super().__init__()
        name = storage.name
        no_rate = f"{storage.metadata_name or name} does not say its sample rate: give --rate, such as --rate 1M"
        require(storage.rate_hz is not None, no_rate)
        check_rate(storage.rate_hz or 0)
        self.storage, self.ppm, self.swap_iq = storage, ppm, swap_iq
        self.settings: dict[str, Any] = _shallow(storage.settings, name)
        self.clock_ratio = _clock_ratio(ppm, self.settings.get("ppm"), name)
        if ppm:
            self.settings["ppm"] = ppm  # so that a copy is not corrected again
        self.rate_hz = float(storage.rate_hz or 0) * self.clock_ratio
        if not storage.piped:
            wanted = max(1, round(LONG_CHUNK_S * self.rate_hz / CHUNK_SAMPLES)) * CHUNK_SAMPLES
            storage.chunk_samples = min(wanted, LONG_CHUNK_SAMPLES)
        self.format_doubt: str | None = None  # set once samples are read, if they look like another type
        self.center_hz: float | None = storage.center_hz
        self.start_time: datetime | None = storage.start_time  # of sample 0
        if self.start_time and self.start_time.year not in PLAUSIBLE_YEARS:
            warn(f"{name}: ignoring its start time, in the year {self.start_time.year}")
            self.start_time = None
        self.path = storage.path or Path(name)
        self.ports = len(storage.segments)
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

    @property
    def true_center_hz(self) -> float | None:
        return self.center_hz and self.center_hz * self.clock_ratio

    def lengthen_blocks(self, block_s: float) -> None:
        """Have a pipe gather at least so much signal for each chunk."""
        self.storage.block_s = max(self.storage.block_s, block_s)

    def blocks(self) -> Iterator[Block]:
        """The span in the type that it is stored in, the ports taking turns."""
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
        resync, examined = False, self.storage.format != "raw"
        opening: list[np.ndarray] = []  # from the first sample that is not zero; a pipe gives it in pieces
        for segment in self.storage.segments[port]:
            first = max(0, self.first_sample - segment.start)
            stop = segment.count
            if self._stop is not None:
                stop = self._stop - segment.start if stop is None else min(stop, self._stop - segment.start)
            if stop is not None and first >= stop:
                continue
            resync |= segment.resync and first == 0
            center_hz = (self.center_hz + segment.retune_hz) * self.clock_ratio if self.center_hz else 0.0
            for index, pairs in self.storage.read(port, segment, first, stop):
                if not examined and (opening or pairs.view(np.uint8).any()):
                    opening.append(pairs if opening else pairs[np.argmax(pairs.view(np.uint8).any(axis=1)) :])
                    if examined := sum(each.nbytes for each in opening) >= EXAMINED_BYTES:
                        self._examine(opening)
                yield Block(pairs[:, ::-1] if self.swap_iq else pairs, segment.start + index, center_hz, resync, port)
                resync = False
        if opening and not examined:
            self._examine(opening)

    def _examine(self, opening: list[np.ndarray]) -> None:
        if not self.format_doubt and (doubt := misreading(np.concatenate(opening))):
            self.format_doubt = doubt
            warn(f"{self.storage.name}: {doubt}")
        opening.clear()

    def _assume_center(self) -> None:
        """Take it from the channel that is listened to. Channels within the band around 0 Hz are offsets."""
        channels = [getattr(node, "channel", None) for node in downstream_of([self])]
        freqs_hz = {channel.freq_hz for channel in channels if isinstance(channel, Channel)}
        if max(freqs_hz, default=0) > self.rate_hz / 2:
            unknown = f"{self.storage.name} does not state its centre"
            require(len(freqs_hz) == 1, f"{unknown}: with channels at several frequencies, give it as center_hz")
            (self.center_hz,) = freqs_hz
            warn(f"{unknown}: assuming the channel's, {format_hz(self.center_hz)}; give center_hz if it is not")

    def chunks(self) -> Iterator[Samples]:
        if self.center_hz is None:
            self._assume_center()
        report, exponent = Warner(), None
        for block in self.blocks():
            pairs = block.pairs
            if pairs.dtype.kind == "f" and pairs.dtype.itemsize > 4:
                exponent = _exponent_to_fit(pairs) if exponent is None else exponent
                if exponent:
                    with np.errstate(over="ignore", invalid="ignore"):
                        pairs = np.ldexp(pairs, exponent)
            iq = to_complex64(pairs)
            if pairs.dtype.kind == "f" and not are_finite(iq):
                finite = np.isfinite(iq)
                iq = np.where(finite, iq, np.complex64(0))
                garbled = is_garbled(block.pairs)
                if garbled:  # their sizes would overflow every filter
                    iq = to_complex64(np.sign(as_pairs(iq)) / 2)
                report(
                    f"{self.storage.name}: replaced {len(iq) - np.count_nonzero(finite)} NaN or infinite sample(s) "
                    f"with zeros, from {(block.start + int(np.argmin(finite))) / self.rate_hz:.3f} s on"
                    + "; the others are no samples either, and only their signs are kept"
                    * garbled
                )
            yield Samples(iq, block.start, self.rate_hz, block.center_hz, block.resync, block.port)


def _clock_ratio(ppm: float, corrected_ppm: Any, name: str) -> float:
    """The true rate over the stated one. A correction that the recorder made is replaced, not added to."""
    require(abs(ppm) <= MAX_PPM, f"--ppm must be within {MAX_PPM} either way, not {ppm:g}")
    if not (ppm and corrected_ppm and isinstance(corrected_ppm, int | float) and abs(corrected_ppm) <= MAX_PPM):
        return 1 + ppm * 1e-6
    outcome = "it is not corrected twice" if ppm == corrected_ppm else f"{ppm:g} ppm takes the place of that"
    warn(f"{name} was already corrected by {corrected_ppm:g} ppm; {outcome}")
    return (1 + ppm * 1e-6) / (1 + corrected_ppm * 1e-6)


def _shallow(settings: dict[str, Any], name: str) -> dict[str, Any]:
    """A copy, unless they are nested so deeply that printing or storing them would exhaust the stack."""
    level: list[Any] = [settings]
    for _ in range(MAX_SETTINGS_DEPTH):
        nested = (each.values() if isinstance(each, dict) else each for each in level if isinstance(each, dict | list))
        if not (level := [value for values in nested for value in values]):
            return dict(settings)
    warn(f"{name}: ignoring its settings, which are nested more than {MAX_SETTINGS_DEPTH} deep")
    return {}


def _exponent_to_fit(pairs: np.ndarray) -> int | None:
    """The power of two that brings float64 samples into float32's range; None while they are silent."""
    sizes = np.abs(pairs[np.isfinite(pairs) & (pairs != 0)])
    if not len(sizes):
        return None
    typical = np.median(sizes)  # one wild sample must not decide
    return 0 if FLOAT32_RANGE[0] <= typical <= FLOAT32_RANGE[1] else -int(np.frexp(typical)[1])
