"""Packets as CSV, for spreadsheets."""

import csv
import io
import json
import re
from collections.abc import Iterable
from datetime import datetime
from typing import Any

from sfstream.io.packets.fields import json_fields
from sfstream.rx.packet import Packet
from sfstream.support.escaping import escaped

COLUMNS = (
    *("time_utc", "time_s", "duration_s", "freq_hz", "bandwidth_hz", "protocol", "sf", "m", "cr", "sync_word"),
    *("snr_db", "level_dbfs", "level_dbm", "cfo_hz", "drift_hz_s", "gateways", "status", "node", "payload"),
    *("summary", "decoded", "file"),
)
_BEFORE_FORMULA = re.compile(r'(^|;)(?=[\s"]*[=+@-])')


def _cell(value: Any) -> Any:
    """Anyone can transmit, so no text may pass for a formula, even where a spreadsheet splits at semicolons."""
    if not isinstance(value, str):
        return value
    return _BEFORE_FORMULA.sub(r"\1'", escaped(value))


def _line(cells: Iterable[Any]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerow(map(_cell, cells))
    return text.getvalue().encode()


def csv_header(start_time: datetime | None) -> bytes:
    return _line(COLUMNS)


def csv_record(packet: Packet, start_time: datetime | None) -> bytes:
    values = json_fields(packet, start_time) | {"cr": packet.cr}  # 4/5 would become a date
    if packet.decoded is not None:
        values |= {
            "summary": packet.decoded.get("summary"),
            "decoded": json.dumps(packet.decoded).replace(";", r"\u003b"),
        }
    return _line(values.get(name) for name in COLUMNS)
