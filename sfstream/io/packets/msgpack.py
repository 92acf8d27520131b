"""Packets as msgpack: a map that names format and version, then one map for each packet."""

from collections.abc import Iterator
from dataclasses import asdict
from datetime import datetime
from pathlib import Path

import msgpack

from sfstream.io.packets.fields import VERSION, check_version, packet_from, plain
from sfstream.io.times import utc_text
from sfstream.rx.packet import ADDED_LATER, Packet
from sfstream.support.errors import SfstreamError, require
from sfstream.support.log import warn

FORMAT = "sfstream-packets"
MAX_MESSAGE_BYTES = 2**16


def msgpack_header(start_time: datetime | None) -> bytes:
    return msgpack.packb({"format": FORMAT, "version": VERSION, "start_time": start_time and utc_text(start_time)})


def msgpack_record(packet: Packet, start_time: datetime | None) -> bytes:
    values = plain(asdict(packet))
    return msgpack.packb(
        {name: value for name, value in values.items() if value is not None or name not in ADDED_LATER}
    )


def read_msgpack(path: Path) -> Iterator[Packet]:
    with path.open("rb") as file:
        messages = msgpack.Unpacker(file, max_buffer_size=MAX_MESSAGE_BYTES)
        read_bytes = 0
        try:
            header = next(messages, None)
            require(isinstance(header, dict) and header.get("format") == FORMAT, f"{path} holds no sfstream packets")
            check_version(header.get("version"), str(path))  # type: ignore[union-attr]
            read_bytes = messages.tell()
            for number, values in enumerate(messages, 1):
                read_bytes = messages.tell()
                yield packet_from(values, f"message {number} of {path}")
        except (ValueError, msgpack.UnpackException) as error:
            raise SfstreamError(f"{path} has a malformed or oversized message at byte {read_bytes}") from error
        if read_bytes < file.tell():
            warn(f"{path}: dropped the last packet, which is cut off")
