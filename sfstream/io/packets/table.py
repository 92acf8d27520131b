"""Packets as a table for people."""

from itertools import groupby
from typing import TextIO

from streamz import Stream

from sfstream.io.overwriting import write_text
from sfstream.rx.packet import Packet
from sfstream.stream.operator import Operator

_ROW = "{:>9} {:>8} {:<8} {:<6} {:<3} {:>6} {:>6} {:<6} {}"  # with "hello", 79 columns
_HEADER = _ROW.format("time s", "MHz", "protocol", "mode", "CR", "SNR dB", "CFO Hz", "check", "payload")
_CHECKS = {"ok": "ok", "unsure": "unsure", "failed": "FAILED", "unchecked": "none"}
# Random bytes seldom hold this many printable characters in a row: as half of a payload, or within a longer one.
_SHORTEST_TEXT, _SURE_TEXT = 4, 12


def _text_of(payload: bytes) -> str:
    text = payload.decode(errors="surrogateescape").rstrip("\r\n\0")
    if text.isprintable():
        return text
    longest = max((len(list(run)) for is_shown, run in groupby(text, str.isprintable) if is_shown), default=0)
    is_text = longest >= max(_SHORTEST_TEXT, min(len(text) / 2, _SURE_TEXT))
    return "".join(c if c.isprintable() else "." for c in text) if is_text else ""


def show_payload(payload: bytes) -> str:
    """Hex, and then any text, with dots for the rest. Anyone can transmit, so nothing else may reach a terminal."""
    text = _text_of(payload)
    return f'{payload.hex()}  "{text}"' if text else payload.hex()


class to_table(Operator):
    """Writes a row as each packet arrives, and the header before the first."""

    accepts = Packet

    def __init__(self, upstream: Stream, file: TextIO) -> None:
        super().__init__(upstream)
        self.file, self._has_header = file, False

    def process(self, packet: Packet) -> tuple[()]:
        if not self._has_header:
            write_text(self.file, f"{_HEADER}\n")
            self._has_header = True
        row = _ROW.format(
            f"{packet.time_s:.3f}",
            f"{packet.freq_hz / 1e6:.4f}",
            packet.protocol,
            f"SF{packet.sf}" if packet.protocol == "lora" else f"SF{packet.sf}+{packet.m}",
            f"4/{packet.cr}",
            f"{packet.snr_db:.1f}",
            f"{packet.cfo_hz:+.0f}",
            _CHECKS[packet.status],
            f"node {packet.node}: " * (packet.node is not None) + show_payload(packet.payload),
        )
        if packet.status == "unsure":
            row += f"\n{'':9} (unsure: the chance that this payload is wrong is {packet.error_probability:.2g})"
        write_text(self.file, f"{row}\n")
        return ()
