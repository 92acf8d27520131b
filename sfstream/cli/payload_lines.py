"""Payloads from the lines of standard input."""

import sys
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

from sfstream.cli.packet_options import parse_hex
from sfstream.support.errors import SfstreamError, require
from sfstream.support.log import warn

T = TypeVar("T")

LONGEST_LINE = 4096  # more than any payload, however its hexadecimal is spaced


def _lines() -> Iterator[bytes]:
    """Each as soon as it is complete, and cut off if it is too long."""
    while sys.stdin is not None and (line := sys.stdin.buffer.readline(LONGEST_LINE)):
        rest = line
        while len(rest) == LONGEST_LINE and not rest.endswith(b"\n"):
            rest = sys.stdin.buffer.readline(LONGEST_LINE)
        yield line


class PayloadLines(Generic[T]):
    """What `make` gives for each line's payload. A line that it refuses is reported, and the rest go on."""

    def __init__(self, is_hex: bool, make: Callable[[bytes], T]) -> None:
        self._is_hex, self._make = is_hex, make
        self.skipped = 0

    def __iter__(self) -> Iterator[T]:
        for number, line in enumerate(_lines(), 1):
            try:
                require(len(line) < LONGEST_LINE, "it is too long for any packet")
                line = line.removesuffix(b"\n").removesuffix(b"\r")
                if payload := parse_hex(line.decode(errors="replace")) if self._is_hex else line:
                    yield self._make(payload)
            except SfstreamError as error:
                self.skipped += 1
                warn(f"line {number} was not sent: {error}")
