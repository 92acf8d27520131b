"""Standard error: lines that stay, and one that is redrawn in place, only ever on a terminal."""

import math
import os
import sys
import time
from contextlib import suppress

from sfstream.support.escaping import escaped

REDRAW_S = 0.25
_ERASE_LINE = "\r\x1b[K"


def is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def erase_status() -> None:
    """Make room for a line that is meant to stay."""
    if is_terminal():
        print(_ERASE_LINE, end="", file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Messages quote file names and metadata, which must not steer the terminal."""
    return "\n".join(map(escaped, text.split("\n")))


def say(text: str) -> None:
    """A line that stays, on standard error. Packets are still reported if nobody reads that."""
    if sys.stderr is None:  # closed by the shell; print would fall back on standard output
        return
    try:
        erase_status()
        print(f"{printable(text)}\n", end="", file=sys.stderr, flush=True)  # in one write, as other threads warn too
    except OSError:
        discard(2)


def say_at_once(text: str) -> None:
    """For a signal handler, which may have interrupted a write to `sys.stderr` and so must go round its buffer."""
    if sys.stderr is not None:
        with suppress(OSError):
            os.write(2, f"{_ERASE_LINE * is_terminal()}{text}\n".encode())


def discard(descriptor: int) -> None:
    """Python flushes again as it exits, and would complain about the same broken stream."""
    with open(os.devnull, "wb") as nowhere:  # noqa: PTH123 (pathlib is slow to import)
        os.dup2(nowhere.fileno(), descriptor)


class StatusLine:
    def __init__(self) -> None:
        self._drawn_at = -math.inf

    def is_due(self) -> bool:
        return time.monotonic() - self._drawn_at >= REDRAW_S and is_terminal()

    def draw(self, text: str) -> None:
        self._drawn_at = time.monotonic()
        if is_terminal():
            columns = os.get_terminal_size(sys.stderr.fileno()).columns or 120
            print(_ERASE_LINE + text[: columns - 1], end="", file=sys.stderr, flush=True)  # wrapped, it would stay


def announce_loading() -> None:
    StatusLine().draw("loading the receiver; its first use compiles it, which can take a minute")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
