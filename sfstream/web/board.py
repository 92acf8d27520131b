"""All that the page shows. The receiver writes to it and never waits; each browser reads at its own pace."""

import struct
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from typing import Any, NamedTuple

from sfstream.io.packets.fields import json_fields
from sfstream.io.packets.table import text_in
from sfstream.rx.items import Samples
from sfstream.rx.packet import Packet
from sfstream.web.held import HeldSamples
from sfstream.web.nodes import Node, address_of, margin_db
from sfstream.web.spectra import BINS, ROW_S, Spectra

MOST_ROWS, MOST_PACKETS, MOST_NODES = 2400, 1000, 200


@dataclass
class Cursor:
    """How many rows and packets a browser has been told of, or has missed."""

    rows: int = 0
    packets: int = 0


class News(NamedTuple):
    rows: bytes  # each a number of four bytes, and then a byte for each bin
    packets: list[dict[str, Any]]
    nodes: list[dict[str, Any]]


def _last(items: deque[Any], count: int) -> list[Any]:
    return list(islice(reversed(items), count))[::-1]


class Board:
    def __init__(self) -> None:
        self.start_time: datetime | None = None
        self.status: Callable[[], dict[str, Any]] = dict  # called from the server's thread
        self.spectra, self._held = Spectra(), HeldSamples()
        self._lock, self._written = threading.Lock(), Cursor()
        self._rows: deque[bytes] = deque(maxlen=MOST_ROWS)
        self._packets: deque[tuple[Packet, dict[str, Any]]] = deque(maxlen=MOST_PACKETS)
        self._nodes: dict[str, Node] = {}  # the longest silent first
        self._band = {"rate_hz": 0.0, "center_hz": 0.0, "now_s": 0.0}

    def add_samples(self, chunk: Samples) -> None:
        if chunk.port:
            return
        rows = [struct.pack("<I", number % 2**32) + row for number, row in self.spectra.rows(chunk)]
        now_s = (chunk.start + len(chunk.iq)) / chunk.rate_hz
        with self._lock:
            self._held.add(chunk)
            self._rows += rows
            self._written.rows += len(rows)
            self._band = {"rate_hz": chunk.rate_hz, "center_hz": chunk.center_hz, "now_s": now_s}

    def add_packet(self, packet: Packet) -> None:
        address = address_of(packet)
        entry: dict[str, Any] = {
            "fields": json_fields(packet, self.start_time),
            "text": text_in(packet.payload),
            "address": address,
        }
        entry["margin_db"] = None if packet.verified is False else margin_db(packet)
        with self._lock:
            self._written.packets = number = self._written.packets + 1
            self._packets.append((packet, entry | {"number": number}))
            self._held.keep(number, packet)
            self._held.forget(number - MOST_PACKETS)
            if address:
                self._nodes[address] = node = self._nodes.pop(address, None) or Node(address)
                node.hear(packet)
            if len(self._nodes) > MOST_NODES:
                del self._nodes[next(iter(self._nodes))]

    def news(self, cursor: Cursor) -> News:
        """Moves the cursor on. What has been forgotten meanwhile is passed over."""
        with self._lock:
            rows = _last(self._rows, self._written.rows - cursor.rows)
            packets = [entry for _, entry in _last(self._packets, self._written.packets - cursor.packets)]
            heard = {entry["address"] for entry in packets} if cursor.packets else self._nodes
            nodes = [node.as_dict() for node in self._nodes.values() if node.address in heard]
            cursor.rows, cursor.packets = self._written.rows, self._written.packets
        return News(b"".join(rows), packets, nodes)

    def overview(self) -> dict[str, Any]:
        limits = {"bins": BINS, "row_s": ROW_S, "rows": MOST_ROWS, "packets": MOST_PACKETS, "nodes": MOST_NODES}
        return self._band | self.status() | {"limits": limits}

    def samples_of(self, number: int) -> tuple[Packet, list[Samples]] | None:
        with self._lock:
            if number not in self._held.kept:
                return None
            return self._packets[number - self._written.packets - 1][0], self._held.kept[number]
