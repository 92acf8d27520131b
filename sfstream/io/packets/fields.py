"""A packet as the plain values that JSON and msgpack hold, and back."""

import math
from dataclasses import fields
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from sfstream.io.times import utc_text
from sfstream.rx.packet import Jump, Packet, RadioPath
from sfstream.support.errors import SfstreamError, require

VERSION = 1  # of both packet formats; new fields do not raise it, as readers ignore what they do not know
LISTS: dict[str, type[RadioPath | Jump]] = {"paths": RadioPath, "jumps": Jump}


def plain(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value.item() if isinstance(value, np.generic) else value for name, value in values.items()}


def json_fields(packet: Packet, start_time: datetime | None = None) -> dict[str, Any]:
    values = plain(packet.as_dict())
    # JSON has no NaN or infinity.
    values |= {name: None for name, value in values.items() if isinstance(value, float) and not math.isfinite(value)}
    if start_time is not None:
        values["time_utc"] = utc_text(start_time + timedelta(seconds=float(packet.time_s)))
    return values


def check_version(version: Any, name: str) -> None:
    require(
        version == VERSION,
        f"{name} holds packets in version {version!r:.20} of its format, and this sfstream reads version {VERSION}: "
        "upgrade it",
    )


def _listed(kind: type[RadioPath | Jump], maps: Any) -> tuple[RadioPath | Jump, ...]:
    if not isinstance(maps, list):
        raise TypeError
    rows = [[each[field.name] for field in fields(kind)] for each in maps]
    if not all(type(number) in (int, float) and math.isfinite(number) for row in rows for number in row):
        raise ValueError
    return tuple(kind(*map(float, row)) for row in rows)


def packet_from(values: Any, place: str) -> Packet:
    """From either format's map. `place` says where that was found."""
    require(isinstance(values, dict), f"{place} is not a packet")
    known = {}
    for field in fields(Packet):
        if field.name not in values:
            continue
        value = values[field.name]
        try:
            if field.name in LISTS:
                value = _listed(LISTS[field.name], value)
            elif field.name == "payload" and isinstance(value, str):
                value = bytes.fromhex(value)
            elif field.name == "cr" and isinstance(value, str):
                value = int(value.removeprefix("4/"))
            elif field.type is int and isinstance(value, float) and value.is_integer():
                value = int(value)
            elif field.type is float and not isinstance(value, str | bytes):
                value = math.nan if value is None else float(value)
            elif field.name in ("error_probability", "level_dbm") and isinstance(value, int):
                value = float(value)
            kind = dict | None if field.name == "decoded" else field.type
            fits = field.name in LISTS or isinstance(value, kind)  # type: ignore[arg-type]
        except (TypeError, ValueError, OverflowError, KeyError):
            fits = False
        if fits and field.name in ("time_s", "duration_s", "freq_hz", "bandwidth_hz"):
            fits = abs(value) < 1e15
        require(fits, f"{place} has {values[field.name]!r:.40} as its {field.name}")
        known[field.name] = value
    try:
        return Packet(**known)
    except TypeError:
        missing = next(field.name for field in fields(Packet) if field.name not in known)
        raise SfstreamError(f"{place} is not a packet: it has no {missing}") from None
