"""`inspect`'s picture of one packet, drawn by another process so that the receiver does not feel it."""

import asyncio
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from sfstream.rx.items import Samples
from sfstream.rx.packet import Packet
from sfstream.support.errors import SfstreamError, require
from sfstream.web.board import Board
from sfstream.web.held import span_s

MOST_CACHED = 8
MOST_WAITING = 4
LONGEST_S = 120.0
LEAST_PRIORITY = 19

Options = Callable[[Packet], Sequence[str]]  # those with which `inspect` receives this packet


def _save(chunks: Sequence[Samples], packet: Packet, path: Path) -> None:
    """A gap is left as zeros."""
    first, stop = (round(seconds * chunks[0].rate_hz) for seconds in span_s(packet))
    first = max(first, chunks[0].start)
    with path.open("wb") as file:
        for chunk in chunks:
            skipped = max(0, first - chunk.start)
            file.seek(chunk.iq.itemsize * (chunk.start + skipped - first))
            file.write(np.ascontiguousarray(chunk.iq[skipped : max(0, stop - chunk.start)]).data)


class Pictures:
    def __init__(self, board: Board, options: Options) -> None:
        self._board, self._options = board, options
        self._cache: dict[int, bytes] = {}
        self._turn, self._waiting = asyncio.Lock(), 0

    async def of(self, number: int) -> bytes:
        require(find_spec("matplotlib"), "Pictures need matplotlib: pip install 'sfstream[plot]'")
        require(
            number in self._cache or self._waiting < MOST_WAITING, "Other pictures are being drawn. Try again soon."
        )
        if number not in self._cache:
            self._waiting += 1
            try:
                async with self._turn:
                    picture = self._cache.get(number) or await self._draw(number)
            finally:
                self._waiting -= 1
            self._cache = dict([*self._cache.items(), (number, picture)][-MOST_CACHED:])
        return self._cache[number]

    async def _draw(self, number: int) -> bytes:
        if not (held := self._board.samples_of(number)):
            raise SfstreamError("This packet's samples are no longer held.")
        packet, chunks = held
        try:
            with tempfile.TemporaryDirectory(prefix="sfstream-") as folder:
                samples = Path(folder, f"packet-{number}.cf32")
                await asyncio.to_thread(_save, chunks, packet, samples)
                band = ["--rate", f"{chunks[0].rate_hz:.12g}", "--center-freq", f"{chunks[0].center_hz:.12g}"]
                await _inspect(
                    [str(samples), "--output", str(samples.with_suffix(".png")), *band, *self._options(packet)]
                )
                return samples.with_suffix(".png").read_bytes()
        except OSError as error:
            raise SfstreamError(f"The picture could not be drawn: {error.strerror or 'it took too long'}.") from error


async def _inspect(words: Sequence[str]) -> None:
    quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    command = [sys.executable, "-P", "-m", "sfstream", "inspect", *words]
    process = await asyncio.create_subprocess_exec(*command, **quiet)  # type: ignore[arg-type]
    try:
        with suppress(AttributeError, OSError):
            os.setpriority(os.PRIO_PROCESS, process.pid, LEAST_PRIORITY)
        _, said = await asyncio.wait_for(process.communicate(), LONGEST_S)
        cause = said.decode(errors="replace").strip().rpartition("\n")[2]
        require(process.returncode == 0, f"The picture could not be drawn: {cause}")
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()
