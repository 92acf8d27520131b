"""A driver's own settings, such as a bias tee. Drivers ignore names and values that they do not know, so we check."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any

from sfstream.support.errors import SfstreamError, require

# Drivers take every word but "true" for false.
_TRUTH = dict.fromkeys(("true", "1", "on", "yes"), "true") | dict.fromkeys(("false", "0", "off", "no"), "false")


def one_of(radio: str, what: str, wanted: str, choices: Sequence[str]) -> str:
    """The driver's spelling of a name."""
    for choice in choices:
        if choice.lower() == wanted.lower():
            return choice
    raise SfstreamError(f"{radio} has no {what} {wanted!r}; it offers {', '.join(choices) or 'no choice'}")


class Settings:
    """Those of the whole radio, and those of these channels. Each value that is written is noted in `written`."""

    def __init__(
        self, handle: Any, direction: int, channels: Sequence[int], radio: str, written: dict[str, str]
    ) -> None:
        self._handle, self._radio, self._written = handle, radio, written
        targets: list[tuple[int, ...]] = [(direction, channel) for channel in channels]
        self._known = {info.key: (info, targets) for info in handle.getSettingInfo(direction, channels[0])}
        self._known |= {info.key: (info, [()]) for info in handle.getSettingInfo()}

    def write(self, key: str, value: object) -> None:
        info, targets = self._known[one_of(self._radio, "setting", key, list(self._known))]
        text = self._checked(info, str(value).strip())
        for target in targets:
            self._handle.writeSetting(*target, info.key, text)
        self._written[info.key] = text

    def switch_off_bias(self) -> None:
        """A bias tee would otherwise keep its voltage on the connector, for whatever is attached next."""
        for key, value in self._written.items():
            if "bias" in key.lower() and value == "true":
                for target in self._known[key][1]:
                    self._handle.writeSetting(*target, key, "false")

    def write_from_device_string(self, arguments: Mapping[str, str]) -> list[str]:
        """Returns warnings. Other keys may be meant for the driver's constructor, so only near misses earn one."""
        known, remarks = [key.lower() for key in self._known], []
        for key, value in arguments.items():
            if "bias" in key.lower() or difflib.get_close_matches(key.lower(), known, cutoff=0.8):
                try:
                    self.write(key, value)
                except SfstreamError as error:
                    remarks.append(f"{key}={value} in --device may have no effect: {error}")
        return remarks

    def _checked(self, info: Any, text: str) -> str:
        setting = f"{info.key} of {self._radio}"
        if info.type == info.BOOL:
            require(text.lower() in _TRUTH, f"{setting} is true or false, not {text!r}")
            return _TRUTH[text.lower()]
        if info.options:
            return one_of(setting, "value", text, list(info.options))
        if info.type in (info.INT, info.FLOAT):
            try:
                number = int(text) if info.type == info.INT else float(text)
            except ValueError:
                kind = "a whole number" if info.type == info.INT else "a number"
                raise SfstreamError(f"{setting} is {kind}, not {text!r}") from None
            low, high = info.range.minimum(), info.range.maximum()
            require(low == high or low <= number <= high, f"{setting} takes {low:g} to {high:g}, not {text}")
        return text
