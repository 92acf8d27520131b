"""A payload of fixed fields, described like `struct:<hB:temperature_c/100,battery_v*0.02`."""

import re
import struct
from typing import Any, NamedTuple

from sfstream.payloads.fields import Fields, expect, text_of, tidy
from sfstream.phy.modem import FIFO_BYTES
from sfstream.support.errors import SfstreamError, require

PREFIX = "struct:"
EXAMPLE = "struct:<hB:temperature_c/100,battery_v*0.02"
RESERVED = ("format", "summary", "error")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?"
_FIELD = re.compile(rf"([^\W\d]\w*)(?:([*/])(-?{_NUMBER}))?([+-]{_NUMBER})?")
SCALED_DIGITS = 12


class _Field(NamedTuple):
    name: str
    scale: float
    offset: float

    def value(self, raw: Any) -> Any:
        if isinstance(raw, bytes):
            return text_of(raw.rstrip(b"\0"))
        if isinstance(raw, float):
            return tidy(raw * self.scale + self.offset)
        return raw if (self.scale, self.offset) == (1, 0) else tidy(raw * self.scale + self.offset, SCALED_DIGITS)


def _field(text: str) -> _Field:
    if not (parts := _FIELD.fullmatch(re.sub(r"\s", "", text))):
        raise SfstreamError(f"{text!r} is not a field; write NAME, NAME*SCALE or NAME/DIVISOR, and then any +OFFSET")
    number = float(parts[3] or 1)
    require(number, f"{text!r} has a scale of zero")
    require(parts[1] not in RESERVED, f"a field cannot be called {parts[1]}")
    return _Field(parts[1], 1 / number if parts[2] == "/" else number, float(parts[4] or 0))


class Layout:
    def __init__(self, text: str) -> None:
        codes, _, names = text[len(PREFIX) :].partition(":")
        require(codes and names, f"a layout is written like {EXAMPLE}")
        try:
            self._struct = struct.Struct(codes.strip())
        except (struct.error, ValueError) as error:
            raise SfstreamError(f"{codes!r} is not a format of Python's struct module: {error}") from None
        is_ordered = codes.strip()[0] in "<>!" or re.fullmatch(r"[\s\dbBcsx?]*", codes)
        require(is_ordered, f"begin {codes!r} with < for little-endian, as most nodes are, or with > for big-endian")
        require(self._struct.size <= FIFO_BYTES and "p" not in codes, f"no packet can hold {codes!r}")
        self._fields = list(map(_field, names.split(",")))
        count, distinct = len(self._struct.unpack(bytes(self._struct.size))), {each.name for each in self._fields}
        require(
            count == len(self._fields) == len(distinct),
            f"{codes!r} holds {count} values, so give {count} different names",
        )

    def __call__(self, payload: bytes) -> Fields:
        expect(len(payload) == self._struct.size, f"it has {len(payload)} bytes, and the layout {self._struct.size}")
        return {
            each.name: each.value(raw) for each, raw in zip(self._fields, self._struct.unpack(payload), strict=True)
        }
