"""Numbers as people write them."""

import math
import re
from decimal import Decimal

from sfstream.errors import SfstreamError, require

_POWERS = {"": 0, "k": 3, "m": 6, "g": 9}  # nobody tunes in millihertz, so case does not matter
_HZ = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?)\s*([kmg]?)(?:hz|sps|s/s)?", re.ASCII)


def parse_hz(text: str | float) -> float:
    """A frequency or sample rate: 250k, 433.92M, 1e6, 868.1 MHz."""
    match = _HZ.fullmatch(str(text).strip().lower())
    if match is None:
        raise SfstreamError(f"{text!r} is not a frequency; write it like 250k, 433.92M or 1e6")
    hz = float(Decimal(match[1]).scaleb(_POWERS[match[2]]))  # in decimal, so that 868.1M is exact
    require(math.isfinite(hz) and hz >= 0, f"{text!r} is not a frequency: it must be finite and not negative")
    return hz


def parse_cr(text: str | int) -> int:
    """A coding rate as the chirps in a block: 4/8 is 8."""
    match = re.fullmatch(r"(?:4\s*[/:]\s*)?([5-8])", str(text).strip())
    if match is None:
        raise SfstreamError(f"{text!r} is not a coding rate; choose 4/5, 4/6, 4/7 or 4/8")
    return int(match[1])


def parse_byte(text: str | int) -> int:
    """One byte, in hexadecimal after 0x and otherwise in decimal."""
    word = str(text).strip().lower()
    if re.fullmatch(r"0x[0-9a-f]{1,2}", word):
        return int(word, 16)
    if re.fullmatch(r"[0-9]{1,3}", word) and int(word) <= 0xFF:
        return int(word)
    raise SfstreamError(f"{text!r} is not a byte; write 0x00 to 0xFF, or 0 to 255")


def format_hz(hz: float) -> str:
    """433.92 MHz, 250 kHz: what `parse_hz` reads back."""
    for scale, unit in ((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz")):
        if abs(hz) >= scale:
            return f"{hz / scale:.10g} {unit}"
    return f"{hz:.10g} Hz"
