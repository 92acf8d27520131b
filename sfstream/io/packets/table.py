"""Packets as a table for people."""

import os
import textwrap
from contextlib import suppress
from itertools import groupby
from typing import TextIO

from streamz import Stream

from sfstream.io.overwriting import write_text
from sfstream.rx.packet import Packet
from sfstream.stream.operator import Operator

_ROW = "{:>9} {:>8} {:<8} {:<6} {:<3} {:>6} {:>6} {:<6} {}"  # with "hello", 79 columns
_INDENT, _NARROWEST = " " * 10, 40
_CHECKS = {"ok": "ok", "unsure": "unsure", "failed": "FAILED", "unchecked": "none"}
# Random bytes seldom hold this many printable characters in a row: as half of a payload, or within a longer one.
_SHORTEST_TEXT, _SURE_TEXT = 4, 12


def text_in(payload: bytes) -> str:
    text = payload.decode(errors="surrogateescape").rstrip("\r\n\0")
    if text.isprintable():
        return text
    longest = max((len(list(run)) for is_shown, run in groupby(text, str.isprintable) if is_shown), default=0)
    is_text = longest >= max(_SHORTEST_TEXT, min(len(text) / 2, _SURE_TEXT))
    return "".join(c if c.isprintable() else "." for c in text) if is_text else ""


def show_payload(payload: bytes) -> str:
    """Hex, and then any text, with dots for the rest. Anyone can transmit, so nothing else may reach a terminal."""
    text = text_in(payload)
    return f'{payload.hex()}  "{text}"' if text else payload.hex()


def _columns(file: TextIO) -> int | None:
    """None where no person is reading, so that a packet stays one line for `grep`."""
    if (stated := os.environ.get("COLUMNS", "")).isdecimal() and int(stated):
        return max(int(stated), _NARROWEST)
    with suppress(OSError, ValueError, AttributeError):
        return max(os.get_terminal_size(file.fileno()).columns or 80, _NARROWEST)
    return None


def _beneath(text: str, columns: int | None) -> list[str]:
    """Hex is parted between bytes, as the width is even, and text between words."""
    return [
        _INDENT + line for line in (textwrap.wrap(text, (columns - len(_INDENT) - 1) // 2 * 2) if columns else [text])
    ]


def _lines(packet: Packet, columns: int | None) -> list[str]:
    facts = _ROW.format(
        f"{packet.time_s:.3f}",
        f"{packet.freq_hz / 1e6:.4f}",
        packet.protocol,
        f"SF{packet.sf}" if packet.protocol == "lora" else f"SF{packet.sf}+{packet.m}",
        f"4/{packet.cr}",
        f"{packet.snr_db:6.1f}" + ("" if packet.level_dbm is None else f" {packet.level_dbm:6.1f}"),
        f"{packet.cfo_hz:+.0f}",
        _CHECKS[packet.status],
        f"node {packet.node}: " * (packet.node is not None),
    )
    lines = [facts + show_payload(packet.payload)]
    if columns and len(lines[0]) >= columns:
        digits, _, text = show_payload(packet.payload).partition("  ")
        lines = [facts.rstrip(), *_beneath(digits, columns), *_beneath(text, columns)]
    if packet.status == "unsure":
        lines.append(f"{_INDENT}(unsure: the chance that this payload is wrong is {packet.error_probability:.2g})")
    if packet.decoded:
        lines += _beneath("".join(filter(str.isprintable, str(packet.decoded.get("summary", "")))), columns)
    return lines


class to_table(Operator):
    """Writes a row as each packet arrives, and the header before the first."""

    accepts = Packet

    def __init__(self, upstream: Stream, file: TextIO) -> None:
        super().__init__(upstream)
        self.file, self._has_header = file, False

    def process(self, packet: Packet) -> tuple[()]:
        snr = "SNR dB" + "    dBm" * (packet.level_dbm is not None)
        header = _ROW.format("time s", "MHz", "protocol", "mode", "CR", snr, "CFO Hz", "check", "payload")
        lines = [header] * (not self._has_header) + _lines(packet, _columns(self.file))
        self._has_header = True
        write_text(self.file, "".join(f"{line}\n" for line in lines))
        return ()
