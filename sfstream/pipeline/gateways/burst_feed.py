"""A burst file or pipe as an input of the fusion host."""

import math
import queue
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import numpy as np
from streamz import Stream

from sfstream.io.bursts.reader import SAMPLES_PER_CHIP, Header, Piece, input_name, read_bursts, tuning_of
from sfstream.pipeline import Pipeline
from sfstream.pipeline.gateways.feeds import Feed, outlet
from sfstream.rx.channel import Channel
from sfstream.rx.items import Baseband
from sfstream.rx.scheduling.fuser import FOREVER
from sfstream.stream import graph
from sfstream.support.errors import SfstreamError, require
from sfstream.support.log import warn
from sfstream.support.units import format_hz

QUEUED_PIECES = 2048  # 64 MB at most; then the pipe's writer waits
# `dechirp` pads a stream at both ends, so excerpts this close are cheaper to run as one.
BRIDGED_S, BRIDGED_CHIRPS = 0.6, 40

Message = Header | Piece | Exception | None  # None ends the stream


def _until_end(path: str | Path) -> Iterator[Message]:
    try:
        yield from read_bursts(path)
    except Exception as error:  # raised again in the host's thread
        yield error
    yield None


class _Track:
    """One port of one channel. Each excerpt runs through the detector as a stream of its own."""

    def __init__(self, pipeline: Pipeline, channel: Channel) -> None:
        self.head, self._channel = Stream(), channel
        self.outlet = outlet(pipeline.detect_again(self.head, channel), channel)
        self._bridged = SAMPLES_PER_CHIP * round(BRIDGED_S * channel.bandwidth_hz + BRIDGED_CHIRPS * 2**channel.sf)
        self.stop: int | None = None  # of the excerpt under way

    def push(self, piece: Piece, shift_s: float) -> None:
        start = piece.start + round(shift_s * SAMPLES_PER_CHIP * self._channel.bandwidth_hz)
        if self.stop is not None and start > self.stop + self._bridged:
            graph.flush(self.head)
            self.stop = None
        if self.stop is None:
            self.outlet.quiet_until(start)
        if piece.pairs:
            if self.stop is not None and start > self.stop:
                self.head.emit(Baseband(np.zeros(start - self.stop, np.complex64), self.stop, self._channel))
            self.head.emit(Baseband(piece.iq, start, self._channel))
            self.stop = start + piece.stop - piece.start


class BurstFeed(Feed):
    """A pipe is read by a thread of its own, which sets `arrival` with each message."""

    def __init__(self, path: str | Path, arrival: threading.Event) -> None:
        super().__init__()
        self.name, self.is_pipe = input_name(path), str(path) == "-" or not Path(path).is_file()
        require(str(path) == "-" or Path(path).exists(), f"{path} does not exist")
        self.header: Header | None = None
        self.origin: datetime | None = None  # of the host's time axis, for a gateway that joins late
        self.heard_at = time.monotonic()
        self._messages, self._arrival, self._is_closed = _until_end(path), arrival, False
        self._queue: queue.Queue[Message] = queue.Queue(QUEUED_PIECES)
        self._piece: Piece | None = None
        self._tracks: dict[tuple[object, int], _Track] = {}
        if self.is_pipe:
            threading.Thread(target=self._read_pipe, name=f"sfstream {self.name}", daemon=True).start()

    def _read_pipe(self) -> None:
        for message in self._messages:
            self.heard_at = time.monotonic()
            self._queue.put(message)
            self.heard_at = time.monotonic()  # time spent on a full queue is not the gateway's silence
            self._arrival.set()
            if self._is_closed:
                return

    def _take(self) -> Header | Piece | None:
        message = self._queue.get_nowait() if self.is_pipe else next(self._messages)
        if isinstance(message, Exception):
            raise message
        return message

    def has_header(self) -> bool:
        if not self.header:
            with suppress(queue.Empty):
                header = self._take()
                assert isinstance(header, Header)
                self.header, self.start_time = header, header.start_time
                if self._tracks:
                    self._join_late(header)
        return self.header is not None

    def _join_late(self, header: Header) -> None:
        if self.origin and header.start_time:
            self.shift_s = (header.start_time - self.origin).total_seconds()
        if header.ports > 1:
            warn(f"{self.name} joined late, so only the first of its {header.ports} receive channels is used")
        self.check_channels([each.channel for each in self.outlets])
        for each in self.outlets:
            each.quiet_until(FOREVER)  # until its first message on that channel, if it has it at all

    def check_channels(self, wanted: list[Channel]) -> None:
        if self.header and not set(map(tuning_of, wanted)) & set(map(tuning_of, self.header.channels)):
            held, asked = (
                f"SF{c.sf} in {format_hz(c.bandwidth_hz)} at {format_hz(c.freq_hz)}{', inverted' * c.inverted}"
                for c in (self.header.channels[0], wanted[0])
            )
            raise SfstreamError(f"{self.name} holds bursts of {held}, not of {asked}")

    def connect(self, pipeline: Pipeline, channel: Channel) -> list[outlet]:
        if self.header and tuning_of(channel) not in map(tuning_of, self.header.channels):
            return []
        tracks = [_Track(pipeline, channel) for _ in range(self.header.ports if self.header else 1)]
        self._tracks |= {(tuning_of(channel), port): track for port, track in enumerate(tracks)}
        self.roots += [track.head for track in tracks]
        self.outlets += [track.outlet for track in tracks]
        return [track.outlet for track in tracks]

    def next_s(self) -> float | None:
        if not self.has_header():
            return None
        try:
            piece = self._piece or self._take()
        except queue.Empty:
            return None
        if not isinstance(piece, Piece):
            return math.inf
        self._piece = piece
        return piece.start / SAMPLES_PER_CHIP / piece.channel.bandwidth_hz + self.shift_s

    def step(self) -> None:
        piece, self._piece = self._piece, None
        assert piece
        if track := self._tracks.get((tuning_of(piece.channel), piece.port)):
            track.push(piece, self.shift_s)

    def leave(self) -> None:
        super().leave()
        for track in self._tracks.values():
            track.stop = None

    def close(self) -> None:
        self._is_closed = True
        with suppress(queue.Empty):
            self._queue.get_nowait()  # wakes a thread that waits for room
