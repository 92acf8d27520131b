"""Packet files, in the format that the extension names."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import IO, NamedTuple

from sfstream.io.overwriting import check_target, write_error
from sfstream.io.packets.csv import csv_header, csv_record
from sfstream.io.packets.jsonl import json_line, read_jsonl
from sfstream.io.packets.msgpack import msgpack_header, msgpack_record, read_msgpack
from sfstream.io.packets.pcap import pcap_header, pcap_record
from sfstream.rx.packet import Packet
from sfstream.stream.chain import AnyStream
from sfstream.stream.operator import Operator
from sfstream.support.errors import SfstreamError, require


class _Format(NamedTuple):
    header: Callable[[datetime | None], bytes]
    record: Callable[[Packet, datetime | None], bytes]
    read: Callable[[Path], Iterator[Packet]] | None


_JSONL = _Format(lambda start_time: b"", lambda packet, start_time: json_line(packet, start_time).encode(), read_jsonl)
_FORMATS = {
    ".jsonl": _JSONL,
    ".ndjson": _JSONL,
    ".msgpack": _Format(msgpack_header, msgpack_record, read_msgpack),
    ".csv": _Format(csv_header, csv_record, None),
    ".pcap": _Format(pcap_header, pcap_record, None),
}


class to_file(Operator):
    """Write each packet at once to a .jsonl, .msgpack, .csv or .pcap file, or a named pipe.

    `start_time` is that of sample 0, and may be assigned until the first packet. The file is opened with that
    packet or at the stream's end, so a run that fails to start leaves the path as it was.
    """

    accepts = Packet

    def __init__(
        self, upstream: AnyStream, path: str | Path, *, start_time: datetime | None = None, overwrite: bool = False
    ) -> None:
        self.path, self.start_time = Path(path), start_time
        known = self.path.suffix.lower() in _FORMATS
        require(known, f"cannot tell what to write to {path}: its name must end in .jsonl, .msgpack, .csv or .pcap")
        self.overwrite = overwrite or self.path.is_fifo()
        check_target(self.path, self.overwrite)
        super().__init__(upstream)
        self._format = _FORMATS[self.path.suffix.lower()]
        self._file: IO[bytes] | None = None

    def process(self, packet: Packet) -> tuple[()]:
        self._write(self._format.record(packet, self.start_time))
        return ()

    def flush(self) -> tuple[()]:
        self._write(b"")  # a run without packets still leaves a valid file
        return ()

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError):  # only a write that has been reported already can be left over
                self._file.close()

    def _write(self, data: bytes) -> None:
        try:
            if self._file is None:
                self._file = self.path.open("wb" if self.overwrite else "xb")
                data = self._format.header(self.start_time) + data
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            raise write_error(self.path, error) from error


def read_packets(path: str | Path) -> Iterator[Packet]:
    """The packets in a .jsonl or .msgpack file. What `--json` printed counts as .jsonl, under a .json name too."""
    path = Path(path)
    format = _JSONL if path.suffix.lower() == ".json" else _FORMATS.get(path.suffix.lower())
    if format is None or format.read is None:
        raise SfstreamError(f"cannot read packets from {path}: its name must end in .jsonl or .msgpack")
    try:
        yield from format.read(path)
    except OSError as error:
        raise SfstreamError(f"cannot read {path}: {error.strerror or error}") from error
