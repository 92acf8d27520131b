"""One table, and one set of output files, for any number of recordings."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from streamz import Stream

from sfstream.cli.reporting import Reporting
from sfstream.cli.terminal import erase_status
from sfstream.pipeline.archive.entries import Entry, FiledPacket
from sfstream.rx.packet import Packet
from sfstream.stream import graph
from sfstream.support.escaping import escaped


class Filed(NamedTuple):
    name: str
    start_time: datetime | None


class FileReport:
    def __init__(self, files: Sequence[Filed | Entry], reporting: Reporting) -> None:
        self.packets, self._reporting, self._is_several = Stream(), reporting, len(files) > 1
        self.tally = reporting.attach(self.packets, None if self._is_several else files[0].start_time)
        self.reported_s = 0.0
        self.stopped_by: int | None = None
        self._file: Filed | Entry | None = None

    def add(self, file: Filed | Entry, packet: Packet) -> None:
        if self._is_several:
            packet = FiledPacket(**vars(packet), file=file.name)
            if file is not self._file:
                self._turn_to(file)
        self.packets.emit(packet)

    def _turn_to(self, file: Filed | Entry) -> None:
        self._file = file
        for sink in graph.downstream_of([self.packets]):
            # msgpack has one start time for the whole file, which would be wrong for the other recordings.
            if hasattr(sink, "start_time") and getattr(sink, "path", Path()).suffix.lower() != ".msgpack":
                sink.start_time = file.start_time
        if not self._reporting.json:
            erase_status()
            print(escaped(f"{file.name}:"))
