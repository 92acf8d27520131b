"""What recorders say in their file names."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

_NUMBER = r"(\d+(?:\.\d+)?)"
_URH_QUANTITY = r"(\d+(?:[_.,]\d{1,3})?)([kmg]?)"  # Universal Radio Hacker writes 433.92M as 433_92M
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_RECORDERS = ("sdrsharp_", "baseband_", "hdsdr_", "sdruno_")  # "baseband" is SDR++
# In other names, "125kHz" or "20MHz" may as well be a bandwidth or a rate.
LOWEST_UNAMBIGUOUS_CENTER_HZ = 100e6
RTL_SDR_LOWEST_CENTER_HZ, RTL_SDR_LOWEST_RATE_HZ = 24e6, 225e3


@dataclass(frozen=True)
class NameHints:
    rate_hz: float | None = None
    center_hz: float | None = None
    start_time: datetime | None = None


def read_name(file_name: str, known_rate_hz: float | None = None) -> NameHints:
    name = file_name.lower()
    if found := re.search(r"(\d{8}_\d{6})_(\d+)_(\d+)_fc(?![a-z0-9])", name):  # gqrx
        return NameHints(float(found[3]) or None, float(found[2]) or None, _utc(found[1]))
    if found := re.match(rf"g\d+_{_NUMBER}m_{_NUMBER}k\.", name):  # rtl_433
        return NameHints(_hertz(found[2], "k"), _hertz(found[1], "m"))
    if found := re.search(rf"-{_URH_QUANTITY}hz-{_URH_QUANTITY}sps(?![a-z])", name):  # its time is local
        center_hz, rate_hz = (_hertz(re.sub("[_,]", ".", found[at]), found[at + 1]) for at in (1, 3))
        return NameHints(rate_hz or None, center_hz or None)
    if (hints := _renamed_rtl_433(name)) and known_rate_hz in (None, hints.rate_hz):
        return hints
    centers = _quantities(name, "hz")
    if not any(recorder in name for recorder in _RECORDERS):
        centers = {center for center in centers if center >= LOWEST_UNAMBIGUOUS_CENTER_HZ}
    return NameHints(_only(_quantities(name, "sps")), _only(centers), _start_time(name))


def _renamed_rtl_433(name: str) -> NameHints | None:
    """To rtl_433 any "433.92M" is the centre and any "1000k" the rate. Here that could also be a LoRa bandwidth."""
    center_hz, rate_hz = (
        _only({_hertz(number, prefix) for number in re.findall(rf"(?<![a-z0-9.,]){_NUMBER}{prefix}(?![a-z0-9])", name)})
        for prefix in "mk"
    )
    if not (center_hz and rate_hz) or center_hz < RTL_SDR_LOWEST_CENTER_HZ or rate_hz < RTL_SDR_LOWEST_RATE_HZ:
        return None
    if re.search(r"(?<![a-z0-9.])\d{2,4}_\d{1,3}m(?![a-z0-9])", name) and center_hz % 1e6 == 0:  # 433_92M
        return None
    is_bandwidth = rate_hz == 500e3 or (rate_hz == 250e3 and not name.endswith(".cu8"))
    return None if is_bandwidth else NameHints(rate_hz, center_hz)


def _start_time(name: str) -> datetime | None:
    """SDR++ stamps local time, of an unknown zone, and is left out."""
    if found := re.search(r"(\d{4}-\d\d-\d\dt\d\d_\d\d_\d\d_\d{3})\.", name):  # SDRangel
        return _utc(found[1], "%Y-%m-%dt%H_%M_%S_%f")
    return _utc(found[1]) if (found := re.search(r"(\d{8}_\d{6})z", name)) else None


def _hertz(number: str, prefix: str) -> float:
    return round(float(number) * _PREFIXES[prefix], 3)


def _quantities(name: str, unit: str) -> set[float]:
    name = re.sub(r"(?<=\d)_(?=\d{1,3}[kmg])", ",", name)  # "2_4Msps" may mean 2.4, so it is not read as 4
    pattern = rf"(?<![a-z0-9.,]){_NUMBER}([kmg]?){unit}(?![a-z])"
    return {_hertz(*found) for found in re.findall(pattern, name)} - {0.0}


def _only(values: set[float]) -> float | None:
    return next(iter(values)) if len(values) == 1 else None


def _utc(stamp: str, layout: str = "%Y%m%d_%H%M%S") -> datetime | None:
    try:
        return datetime.strptime(stamp, layout).replace(tzinfo=UTC)
    except ValueError:
        return None
