"""A line on standard error that is redrawn in place, and only ever on a terminal."""

import math
import os
import sys
import time

REDRAW_S = 0.25
_ERASE_LINE = "\r\x1b[K"


def is_terminal() -> bool:
    return sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def erase_status() -> None:
    """Make room for a line that is meant to stay."""
    if is_terminal():
        print(_ERASE_LINE, end="", file=sys.stderr, flush=True)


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
