"""Interleaved samples in a file or a pipe. WAV, SigMF and .npy are this behind a header."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sfstream.io.pairs import RAW_TYPES
from sfstream.io.recordings.pipes import Pipe
from sfstream.io.recordings.storage import Segment, Storage
from sfstream.support.errors import require
from sfstream.support.log import warn

PAGE_BYTES, LINE_BYTES = 4096, 64


def _room(size: int, position: int) -> np.ndarray:
    """For bytes from this place in a file, half a page from where they lie in theirs.

    AMD's Zen 3 copies four times slower to a place just after that, which is where malloc puts a large array.
    """
    room, wanted = np.empty(size + PAGE_BYTES, np.uint8), (position + PAGE_BYTES // 2) // LINE_BYTES * LINE_BYTES
    return room[(wanted - room.ctypes.data) % PAGE_BYTES :][:size]


@dataclass(frozen=True)
class Bytes:
    """Somewhere to read from. A pipe has no size, and is read once, forwards."""

    name: str
    open: Callable[[], AbstractContextManager[Any]]
    size: int | None

    @classmethod
    def at(cls, path: Path) -> "Bytes":
        if path.is_file():
            return cls(str(path), partial(path.open, "rb"), path.stat().st_size)
        return cls(str(path), partial(nullcontext, path.open("rb")), None)

    @classmethod
    def standard_input(cls) -> "Bytes":
        require(sys.stdin and not sys.stdin.isatty(), "'-' reads samples from standard input, but nothing is piped in")
        return cls("standard input", partial(nullcontext, sys.stdin.buffer), None)

    def skip(self, file: Any, count: int) -> None:
        if self.size is not None:
            file.seek(count, 1)
            return
        while count > 0 and (skipped := file.read(min(count, 2**20))):
            count -= len(skipped)

    def whole_samples(self, byte_count: int, sample_bytes: int) -> int:
        count, left_over = divmod(max(byte_count, 0), sample_bytes)
        if left_over:
            warn(f"{self.name}: dropped the last sample, which is cut off after {left_over} of {sample_bytes} bytes")
        return count


class RawStorage(Storage):
    """Segment offsets are in bytes. A frame holds one I/Q pair for each port."""

    def __init__(self, source: Bytes, format: str, dtype: np.dtype, segments: list[Segment], ports: int = 1) -> None:
        super().__init__(source.name, format, dtype, [segments] * ports)
        self.source, self.piped = source, source.size is None
        self.frame_bytes = 2 * dtype.itemsize * ports
        self._pipe_spent = False
        self._pipe: Pipe | None = None

    def unpack(self, frames: np.ndarray, port: int) -> np.ndarray:
        return frames.view(self.dtype).reshape(-1, len(self.segments), 2)[:, port]

    def read(self, port: int, segment: Segment, first: int, stop: int | None) -> Iterator[tuple[int, np.ndarray]]:
        require(not self._pipe_spent, f"{self.name} is a pipe, and can be read only once")
        self._pipe_spent = self.piped
        with self.source.open() as file:
            self.source.skip(file, segment.offset + first * self.frame_bytes)
            pipe = self._pipe = Pipe(file, self.frame_bytes) if self.piped else None
            while stop is None or first < stop:
                wanted = self.chunk_samples if stop is None else min(self.chunk_samples, stop - first)
                if pipe:
                    frames = pipe.read(min(wanted, max(1, round(self.block_s * (self.rate_hz or 0)))), wanted)
                    size, has_ended = len(frames) + len(pipe.left_over) * pipe.has_ended, pipe.has_ended
                else:
                    frames = _room(wanted * self.frame_bytes, file.tell())
                    size = file.readinto(frames)
                    has_ended = size < len(frames)
                if count := self.source.whole_samples(size, self.frame_bytes):
                    yield first, self.unpack(frames[: count * self.frame_bytes], port)
                if has_ended:
                    if not self.piped:
                        warn(f"{self.name} has become shorter since it was opened")
                    return
                first += count

    def is_idle(self) -> bool:
        return self._pipe is not None and self._pipe.is_ready() is False


def open_raw(source: Bytes, format: str) -> Storage:
    dtype = RAW_TYPES[format]
    count = None if source.size is None else source.whole_samples(source.size, 2 * dtype.itemsize)
    return RawStorage(source, "raw", dtype, [Segment(0, 0, count)])
