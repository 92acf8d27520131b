"""Writing a SigMF pair: a capture for each unbroken run of samples, an annotation for each packet."""

import hashlib
from bisect import bisect_right
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from sfstream.io.packets.fields import json_fields
from sfstream.io.recordings.sigmf_reader import DATA, EXTENSION_VERSION, META, sigmf_package
from sfstream.io.recordings.storage import Block
from sfstream.io.times import utc_text
from sfstream.rx.packet import Packet
from sfstream.support.errors import require
from sfstream.support.log import warn


class SigmfWriter:
    def __init__(
        self,
        path: Path,
        rate_hz: float,
        start_time: datetime | None,
        settings: dict[str, Any],
        packets: Sequence[Packet] = (),
    ) -> None:
        self.sigmf = sigmf_package()
        self.path, self.rate_hz, self.start_time = path, rate_hz, start_time
        self.settings, self.packets = settings, packets
        self.file = path.with_suffix(DATA).open("xb")
        self.checksum = hashlib.sha512()
        self.captures: list[dict[str, Any]] = []
        self.datatype, self.rows = "", 0
        self._expected: tuple[int, float] | None = None

    def write(self, block: Block) -> None:
        dtype = block.pairs.dtype
        dtype = (np.promote_types(dtype, np.float32) if dtype.kind == "f" else dtype).newbyteorder("<")
        require(dtype.itemsize <= (8 if dtype.kind == "f" else 4), f"SigMF has no type for {dtype.name} samples")
        self.datatype = f"c{dtype.kind}{8 * dtype.itemsize}{'_le' * (dtype.itemsize > 1)}"
        if block.resync or self._expected != (block.start, block.center_hz):
            self.captures.append(self._capture(block))
        self._expected = block.start + len(block.pairs), block.center_hz
        data = np.ascontiguousarray(block.pairs, dtype).data
        self.file.write(data)
        self.checksum.update(data)
        self.rows += len(block.pairs)

    def _capture(self, block: Block) -> dict[str, Any]:
        capture: dict[str, Any] = {"core:sample_start": self.rows, "core:global_index": block.start}
        if block.center_hz:
            capture["core:frequency"] = block.center_hz
        if self.start_time:
            capture["core:datetime"] = utc_text(self.start_time + timedelta(seconds=block.start / self.rate_hz))
        if block.resync:
            capture["sfstream:resync"] = True
        return capture

    def close(self) -> None:
        self.file.close()
        if not self.rows:
            return
        facts = {
            "core:datatype": self.datatype,
            "core:sample_rate": self.rate_hz,
            "core:sha512": self.checksum.hexdigest(),
            "core:recorder": "sfstream",
            "core:extensions": [{"name": "sfstream", "version": EXTENSION_VERSION, "optional": True}],
            "sfstream:settings": self.settings,
        }
        document = {"global": facts, "captures": self.captures, "annotations": self._annotations()}
        self.path.with_suffix(META).write_text(self.sigmf.SigMFFile(metadata=document).dumps() + "\n", "utf-8")

    def _row(self, time_s: float) -> int:
        """Where in the data file this time falls; within a gap, on the first sample after it."""
        sample = round(time_s * self.rate_hz)
        following = bisect_right(self.captures, sample, key=lambda capture: capture["core:global_index"])
        if not following:
            return 0
        capture = self.captures[following - 1]
        end = self.captures[following]["core:sample_start"] if following < len(self.captures) else self.rows
        return min(capture["core:sample_start"] + sample - capture["core:global_index"], end)

    def _annotations(self) -> list[dict[str, Any]]:
        annotations = []
        for packet in sorted(self.packets, key=lambda packet: packet.time_s):
            first, stop = self._row(packet.time_s), self._row(packet.time_s + packet.duration_s)
            if first >= stop:
                continue
            annotation = {
                "core:sample_start": first,
                "core:sample_count": stop - first,
                "core:label": f"{packet.protocol} SF{packet.sf}",
                "core:comment": packet.payload.hex(),
                "core:generator": "sfstream",
                "core:freq_lower_edge": packet.freq_hz - packet.bandwidth_hz / 2,
                "core:freq_upper_edge": packet.freq_hz + packet.bandwidth_hz / 2,
            }
            if "core:frequency" not in self.captures[0]:  # the edges would then be read as offsets from the centre
                del annotation["core:freq_lower_edge"], annotation["core:freq_upper_edge"]
            annotations.append(annotation | {f"sfstream:{name}": value for name, value in json_fields(packet).items()})
        if left_out := len(self.packets) - len(annotations):
            warn(f"left out {left_out} packet(s) that lie outside the samples written")
        return annotations
