"""A radio's gain: one figure that rises with the gain on every driver, and single elements on top of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sfstream.io.radio.settings import one_of
from sfstream.support.errors import require

DEFAULT_GAIN_SHARE = 0.6
MAX_DEFAULT_GAIN_DB = 48  # above 51 dB a HackRF switches on its fragile amplifier


@dataclass(frozen=True)
class Element:
    name: str
    low: float
    high: float

    @property
    def reduces(self) -> bool:
        """SoapySDR has no flag for a gain reduction, such as an SDRplay's IFGR and RFGR, so the name must tell."""
        return self.name.upper().endswith("GR")

    def value_at(self, gain_db: float) -> float:
        return self.high - gain_db if self.reduces else self.low + gain_db

    def gain_at(self, value: float) -> float:
        return self.high - value if self.reduces else value - self.low


def spread(gain_db: float, elements: Sequence[Element]) -> dict[str, float]:
    """Whole steps, each to the element that is least far through its range, so that none falls as the gain rises."""
    spans = [round(each.high - each.low) for each in elements]
    steps = sorted(((step + 0.5) / span, index) for index, span in enumerate(spans) for step in range(span))
    taken = [index for _, index in steps[: round(gain_db)]]
    return {each.name: each.value_at(taken.count(index)) for index, each in enumerate(elements)}


class Gain:
    """The gain of these channels. With `spreads`, the driver is not left to share it among the elements."""

    def __init__(self, handle: Any, direction: int, channels: Sequence[int], radio: str, spreads: bool) -> None:
        self._handle, self._direction, self._channels, self._radio = handle, direction, channels, radio
        self._first = (direction, channels[0])
        ranges = {name: handle.getGainRange(*self._first, name) for name in handle.listGains(*self._first)}
        self._elements = {name: Element(name, each.minimum(), each.maximum()) for name, each in ranges.items()}
        self._spreads = spreads or any(each.reduces for each in self._elements.values())

    def set_overall(self, gain_db: float | None) -> None:
        allowed = self._handle.getGainRange(*self._first)
        low, high = allowed.minimum(), allowed.maximum()
        if gain_db is None:
            gain_db = round(low + min(DEFAULT_GAIN_SHARE * (high - low), MAX_DEFAULT_GAIN_DB))
        require(
            low == high or low <= gain_db <= high, f"{self._radio} has {low:g} to {high:g} dB of gain, not {gain_db:g}"
        )
        if self._handle.hasGainMode(*self._first):
            self._set_all(self._handle.setGainMode, False)  # a gain step within a packet upsets its combining
        if self._spreads:
            self.set_elements(spread(gain_db - low, list(self._elements.values())))
            return
        self._set_all(self._handle.setGain, float(gain_db))
        # Near the top, HackRF's driver asks more of one element than it has, which leaves that element as it was.
        values = self.elements()
        self.set_elements({name: each.high for name, each in self._elements.items() if values[name] > each.high})

    def set_least(self) -> None:
        self.set_overall(self._handle.getGainRange(*self._first).minimum())

    def set_elements(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            element = self._elements[one_of(self._radio, "gain element", name, list(self._elements))]
            require(
                element.low <= value <= element.high,
                f"{element.name} of {self._radio} takes {element.low:g} to {element.high:g}, not {value:g}",
            )
            self._set_all(self._handle.setGain, element.name, float(value))

    def elements(self) -> dict[str, float]:
        return {name: self._handle.getGain(*self._first, name) for name in self._elements}

    def overall_db(self) -> float:
        if self._spreads:
            return sum(self._elements[name].gain_at(value) for name, value in self.elements().items())
        return self._handle.getGain(*self._first)

    def _set_all(self, setter: Any, *values: Any) -> None:
        for channel in self._channels:
            setter(self._direction, channel, *values)
