"""Packets as JSON, one object to a line."""

import codecs
import json
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import TextIO

from sfstream.io.overwriting import write_text
from sfstream.io.packets.fields import VERSION, check_version, json_fields, packet_from
from sfstream.rx.packet import Packet
from sfstream.stream.chain import AnyStream
from sfstream.stream.operator import Operator
from sfstream.support.errors import SfstreamError, require
from sfstream.support.log import warn

MAX_LINE_CHARACTERS = 2**16


def json_line(packet: Packet, start_time: datetime | None = None) -> str:
    return json.dumps(json_fields(packet, start_time)) + "\n"


class to_jsonl(Operator):
    """Write each packet to an open text file at once. With the time of sample 0, lines also carry `time_utc`."""

    accepts = Packet

    def __init__(self, upstream: AnyStream, file: TextIO, *, start_time: datetime | None = None) -> None:
        super().__init__(upstream)
        self.file, self.start_time = file, start_time

    def process(self, packet: Packet) -> tuple[()]:
        write_text(self.file, json_line(packet, self.start_time))
        return ()


def read_jsonl(path: Path) -> Iterator[Packet]:
    with path.open("rb") as raw:
        utf16 = raw.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)  # as PowerShell's ">" writes
    with path.open(encoding="utf-16" if utf16 else "utf-8-sig", errors="replace") as file:
        for number, line in enumerate(iter(lambda: file.readline(MAX_LINE_CHARACTERS), ""), 1):
            place = f"line {number} of {path}"
            require(len(line) < MAX_LINE_CHARACTERS, f"{place} is too long to be a packet")
            if not line.strip():
                continue
            try:
                values = json.loads(line)
            except (ValueError, RecursionError) as error:
                if number > 1 and not line.endswith("\n"):
                    warn(f"{path}: dropped the last packet, which is cut off")
                    return
                raise SfstreamError(f"{place} is not JSON; each line must hold one packet") from error
            if isinstance(values, dict):
                check_version(values.get("version", VERSION), str(path))
            yield packet_from(values, place)
