"""Numbers as people write them."""

import math
import re
from decimal import Decimal

from sfstream.support.errors import SfstreamError, require

_NUMBER = r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?)"
_POWERS = {"": 0, "k": 3, "m": 6, "g": 9}  # nobody tunes in millihertz, so case does not matter
_HZ = re.compile(_NUMBER + r"\s*([kmg]?)(?:hz|sps|s/s)?", re.ASCII)
_SECONDS = {"ms": "0.001", "s": "1", "sec": "1", "min": "60", "h": "3600"}
_DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212\uff0d", "-"))
SX126X_CONTROL_NIBBLES = "44"  # follow each nibble of the sync word in that chip's two registers
LEAST_LIKELY_HZ = 1e4  # a bare number below this has probably lost its k or M
# How far a carrier is sought, by default and at most. The defaults hold the `crystal` channel with 10% to spare.
USUAL_PPM, USUAL_DRIFT_HZ_S = 22.0, 90.0
MOST_PPM, MOST_DRIFT_HZ_S = 200, 10_000


def plain(text: str | float) -> str:
    """In lower case, with the minus signs and spaces of a data sheet made ASCII."""
    return " ".join(str(text).translate(_DASHES).lower().split())


def _with_point(text: str | float) -> str:
    """Advice for 433,92M and 433,920,000, or nothing."""
    word = str(text).strip()
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3}){2,}\D*|[1-9]\d{0,2},000 ?(?i:hz)?", word):
        return f"; did you mean {word.replace(',', '')}?"
    return f"; did you mean {word.replace(',', '.')}?" if re.fullmatch(r"\D?\d{1,4},\d+[^\d,]*", word) else ""


def parse_number(text: str | float) -> float:
    try:
        number = float(plain(text))
    except ValueError:
        number = math.nan
    require(math.isfinite(number), f"{text!r} is not a finite number{_with_point(text)}")
    return number


def parse_whole(text: str | int, least: int | None = None, most: int | None = None) -> int:
    match = re.fullmatch(r"([+-]?\d[\d_]{0,99}?)(?<!_)(?:\.0*)?", plain(text))
    if match is None:
        raise SfstreamError(f"{text!r} is not a whole number")
    number = int(match[1].replace("_", ""))
    span = f"{least} or more" if most is None else f"{least} to {most}"
    require((least is None or least <= number) and (most is None or number <= most), f"it must be {span}, not {text}")
    return number


def parse_seconds(text: str | float) -> float:
    """A time: 1.5, 1.5s, 500ms, 2min, 1h."""
    match = re.fullmatch(_NUMBER + r" ?([a-z]+)", plain(text), re.ASCII)
    if match is None:
        return parse_number(text)
    advice = f"did you mean {match[1]}min?" if match[2] == "m" else "write it like 1.5, 1.5s, 500ms, 2min or 1h"
    require(match[2] in _SECONDS, f"{text!r} is not a time; {advice}")
    seconds = float(Decimal(match[1]) * Decimal(_SECONDS[match[2]]))
    require(math.isfinite(seconds), f"{text!r} is not a finite time")
    return seconds


def parse_hz(text: str | float) -> float:
    """A frequency or sample rate: 250k, 433.92M, 1e6, 868.1 MHz."""
    match = _HZ.fullmatch(plain(text))
    if match is None:
        advice = _with_point(text) or (
            "; give only one" if "," in str(text) else "; write it like 250k, 433.92M or 1e6"
        )
        raise SfstreamError(f"{text!r} is not a frequency{advice}")
    hz = float(Decimal(match[1]).scaleb(_POWERS[match[2]]))  # in decimal, so that 868.1M is exact
    require(math.isfinite(hz) and hz >= 0, f"{text!r} is not a frequency: it must be finite and not negative")
    return hz


def lacks_prefix(text: str | float) -> bool:
    """Whether this frequency is a bare number, too small to be meant in hertz."""
    return bool(re.fullmatch(_NUMBER, plain(text), re.ASCII)) and 0 < float(plain(text)) < LEAST_LIKELY_HZ


def parse_hz_list(text: str) -> tuple[float, ...]:
    """433.92M or 433.92M,434M. A comma that may be a decimal one is refused."""
    parts = [part.strip() for part in text.split(",")]
    if len(parts) > 1 and any(map(lacks_prefix, parts)):
        likely = ",".join(part + "M" * lacks_prefix(part) for part in parts)
        is_list = len(parts) == 2 and len(parts[0]) == len(parts[1].rstrip("MmHhZz ")) and parts[0][:1] == parts[1][:1]
        advice = "" if is_list else _with_point(text)
        raise SfstreamError(f"{text!r} is ambiguous{advice or f'; did you mean {likely}?'}")
    return tuple(map(parse_hz, parts))


def parse_sf(text: str | int) -> int:
    """12 or SF12."""
    match = re.fullmatch(r"(?:sf ?)?\+?0*([7-9]|1[0-2])(?:\+(\d))?", plain(text))
    if match is None:
        raise SfstreamError(f"{text!r} is not one spreading factor from 7 to 12")
    require(match[2] is None, f"{text!r} is a mode; did you mean --sf {match[1]} --m {match[2]}?")
    return int(match[1])


def parse_sfs(text: str, short: bool = False) -> tuple[int, ...]:
    """12, SF12, 7-12 or 7,9,11-12. With `short`, 5 and 6 too."""
    sfs: list[int] = []
    for part in plain(text).split(","):
        one = f"(?:sf ?)?([{5 if short else 7}-9]|1[0-2]) ?"
        match = re.fullmatch(rf" ?{one}(?:(?:-|\.\.) ?{one})?", part)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else ()
        if mode := re.fullmatch(r"(?:sf)?(\d+)\+\d", part):
            raise SfstreamError(f"{text!r} is a mode; did you mean --sf {mode[1]}? The receiver finds m itself")
        require(span, f"{text!r} is not a spreading factor from 7 to 12, a list like 7,9 or a range like 7-12")
        sfs += span
    return tuple(sfs)


def parse_cr(text: str | int) -> int:
    """A coding rate as the chirps in a block: 4/8 is 8."""
    word = plain(text).removeprefix("cr").strip()
    match = re.fullmatch(r"(?:4\s*[/:_]\s*)?([5-8])", word)
    if match is None:
        # Data sheets and GNU Radio count the parity bits.
        advice = f"did you mean 4/{4 + int(word)}?" if word in ("1", "2", "3", "4") else "choose 4/5, 4/6, 4/7 or 4/8"
        raise SfstreamError(f"{text!r} is not a coding rate; {advice}")
    return int(match[1])


def parse_byte(text: str | int) -> int:
    """One byte: in hexadecimal after 0x or with a letter in it, and otherwise in decimal."""
    word = plain(text)
    if re.fullmatch(r"[0-9]{1,3}", word) and int(word) <= 0xFF:
        return int(word)
    if re.fullmatch(r"0x0*[0-9a-f]{1,2}|[0-9a-f]{2}", word):
        return int(word, 16)
    advice = "give only one" if "," in word else "write 0x00 to 0xFF, or 0 to 255"
    raise SfstreamError(f"{text!r} is not a byte; {advice}")


def parse_sync_word(text: str | int) -> int:
    """A byte, or the two that an SX126x is given for it: 0x1424 is 0x12."""
    digits = plain(text).removeprefix("0x")
    if not re.fullmatch(r"(?!00)[0-9a-f]{4}", digits):
        return parse_byte(text)
    word = int(digits[::2], 16)
    require(
        digits[1::2] == SX126X_CONTROL_NIBBLES,
        f"{text!r} is neither a byte nor an SX126x sync word such as 0x1424; did you mean 0x{word:02X}?",
    )
    return word


def format_hz(hz: float) -> str:
    """433.92 MHz, 250 kHz: what `parse_hz` reads back."""
    for scale, unit in ((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz")):
        if abs(hz) >= scale:
            return f"{hz / scale:.10g} {unit}"
    return f"{hz:.10g} Hz"


def hz_word(hz: float) -> str:
    """433.92M, 250k: for a command line."""
    return format_hz(hz).replace(" ", "").removesuffix("Hz")
