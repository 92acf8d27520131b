"""Packets as a table for people."""

from typing import TextIO

from streamz import Stream

from sfstream.graph import Operator
from sfstream.records import Packet

_ROW = "{:>10}  {:>9}  {:<8}  {:<6}  {:<3}  {:>6}  {:>7}  {:<6}  {}"
_HEADER = _ROW.format("time s", "MHz", "protocol", "mode", "CR", "SNR dB", "CFO Hz", "check", "payload")
_CHECKS = {True: "ok", False: "FAILED", None: "none"}


def show_payload(payload: bytes) -> str:
    """Hex, and then the text if all of it is printable. Anyone can transmit, so nothing else may reach a terminal."""
    try:
        text = payload.decode().rstrip("\r\n\0")
    except UnicodeDecodeError:
        text = ""
    return f'{payload.hex()}  "{text}"' if text and text.isprintable() else payload.hex()


class to_table(Operator):
    """Writes a row as each packet arrives, and the header before the first."""

    accepts = Packet

    def __init__(self, upstream: Stream, file: TextIO) -> None:
        super().__init__(upstream)
        self.file, self._has_header = file, False

    def process(self, packet: Packet) -> tuple[()]:
        if not self._has_header:
            print(_HEADER, file=self.file)
            self._has_header = True
        row = _ROW.format(
            f"{packet.time_s:.3f}",
            f"{packet.freq_hz / 1e6:.4f}",
            packet.protocol,
            f"SF{packet.sf}" if packet.protocol == "lora" else f"SF{packet.sf}+{packet.m}",
            f"4/{packet.cr}",
            f"{packet.snr_db:.1f}",
            f"{packet.cfo_hz:+.0f}",
            _CHECKS[packet.verified],
            show_payload(packet.payload),
        )
        print(row, file=self.file, flush=True)
        return ()
