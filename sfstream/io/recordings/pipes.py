"""Reading a pipe, which may carry a live radio whose packets should not wait, or a file that should go quickly."""

import select
import sys
from contextlib import suppress
from typing import Any

import numpy as np

PIPE_BYTES = 2**20  # the most that Linux allows anyone
FLOOD_BYTES, REFILL_S = 2**15, 0.001  # a writer that gave so much at once is given this long to give more
STALL_S = 0.05  # after which even a few samples are handed on


class Pipe:
    def __init__(self, file: Any, frame_bytes: int) -> None:
        self._file, self._frame_bytes = file, frame_bytes
        self.left_over = b""  # of a frame
        self.has_ended = False
        if sys.platform == "linux":
            import fcntl

            with suppress(OSError):  # so that much can gather while the receiver works
                if fcntl.fcntl(file, fcntl.F_GETPIPE_SZ) < PIPE_BYTES:
                    fcntl.fcntl(file, fcntl.F_SETPIPE_SZ, PIPE_BYTES)

    def is_ready(self, within_s: float = 0.0) -> bool | None:
        """Whether a read would return at once. None where that cannot be told, as on Windows."""
        try:
            return bool(select.select([self._file], [], [], within_s)[0])
        except (OSError, ValueError):
            return None

    def read(self, fewest: int, most: int) -> np.ndarray:
        """The bytes of whole frames: all that are waiting, and under `fewest` only if the pipe stalls or ends."""
        size = self._frame_bytes
        pieces, filled = [self.left_over], len(self.left_over)
        while filled < most * size:
            # Not readinto1, which may wait for more although it has some in its buffer.
            pieces.append(piece := self._file.read1(min(most * size - filled, PIPE_BYTES)))
            filled, self.has_ended = filled + len(piece), not piece
            if self.has_ended:
                break
            if filled >= fewest * size:
                if not self.is_ready(REFILL_S * (len(piece) >= FLOOD_BYTES)):
                    break
            elif filled >= size and self.is_ready(STALL_S) is False:
                break
        data, whole = np.frombuffer(bytearray().join(pieces), np.uint8), filled - filled % size
        self.left_over = data[whole:].tobytes()
        return data[:whole]
