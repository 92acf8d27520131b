"""What recorders say in their file names."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

_NUMBER = r"(\d+(?:\.\d+)?)"
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_RECORDERS = ("sdrsharp_", "baseband_", "hdsdr_", "sdruno_")  # "baseband" is SDR++
# In other names, "125kHz" or "20MHz" may as well be a bandwidth or a rate.
LOWEST_UNAMBIGUOUS_CENTER_HZ = 100e6


@dataclass(frozen=True)
class NameHints:
    rate_hz: float | None = None
    center_hz: float | None = None
    start_time: datetime | None = None


def read_name(file_name: str) -> NameHints:
    name = file_name.lower()
    if found := re.search(r"(\d{8}_\d{6})_(\d+)_(\d+)_fc(?![a-z0-9])", name):  # gqrx
        return NameHints(float(found[3]) or None, float(found[2]) or None, _utc(found[1]))
    if found := re.match(rf"g\d+_{_NUMBER}m_{_NUMBER}k\.", name):  # rtl_433
        return NameHints(_hertz(found[2], "k"), _hertz(found[1], "m"))
    centers = _quantities(name, "hz")
    if not any(recorder in name for recorder in _RECORDERS):
        centers = {center for center in centers if center >= LOWEST_UNAMBIGUOUS_CENTER_HZ}
    stamp = re.search(r"(\d{8}_\d{6})z", name)  # SDR++ stamps local time, of an unknown zone
    return NameHints(_only(_quantities(name, "sps")), _only(centers), _utc(stamp[1]) if stamp else None)


def _hertz(number: str, prefix: str) -> float:
    return round(float(number) * _PREFIXES[prefix], 3)


def _quantities(name: str, unit: str) -> set[float]:
    name = re.sub(r"(?<=\d)_(?=\d{1,3}[kmg])", ",", name)  # "2_4Msps" may mean 2.4, so it is not read as 4
    pattern = rf"(?<![a-z0-9.,]){_NUMBER}([kmg]?){unit}(?![a-z])"
    return {_hertz(*found) for found in re.findall(pattern, name)} - {0.0}


def _only(values: set[float]) -> float | None:
    return next(iter(values)) if len(values) == 1 else None


def _utc(stamp: str) -> datetime | None:
    try:
        return datetime.strptime(stamp, "%Y%m%d_%H%M%S").replace(tzinfo=UTC)
    except ValueError:
        return None
