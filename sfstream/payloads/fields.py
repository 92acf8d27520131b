"""What every parser shares."""

import math
from typing import Any

Fields = dict[str, Any]


class Malformed(Exception):
    """Why a payload does not parse. What was read before that is still reported."""


def expect(condition: object, reason: str) -> None:
    if not condition:
        raise Malformed(reason)


class Cursor:
    def __init__(self, data: bytes) -> None:
        self.rest = data

    def take(self, count: int, what: str) -> bytes:
        expect(count <= len(self.rest), f"it ends within its {what}")
        taken, self.rest = self.rest[:count], self.rest[count:]
        return taken

    def number(self, count: int, what: str, signed: bool = False) -> int:
        """Little-endian."""
        return int.from_bytes(self.take(count, what), "little", signed=signed)


def text_of(data: bytes) -> str:
    return data.decode(errors="replace")


def tidy(number: float, digits: int = 7) -> float | None:
    """Without the noise that binary fractions add. JSON has no NaN or infinity."""
    return float(f"{number:.{digits}g}") if math.isfinite(number) else None


def place(fields: Fields) -> str:
    """For a summary."""
    if "latitude" not in fields or "longitude" not in fields:
        return ""
    height = f", {fields['altitude_m']:.0f} m" if "altitude_m" in fields else ""
    return f"{fields['latitude']:.5f}, {fields['longitude']:.5f}{height}"


def listed(fields: Fields) -> str:
    return ", ".join(f"{name} {value}" for name, value in fields.items())
