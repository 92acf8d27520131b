"""The defaults that `--preset` names."""

import re
import tomllib
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from sfstream.support.errors import require
from sfstream.support.units import MOST_DRIFT_HZ_S, USUAL_DRIFT_HZ_S, USUAL_PPM


@cache
def table() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("networks.toml").read_text(encoding="utf-8"))


def folded(name: str) -> str:
    """EU_868 is EU868, and meshtastic-long-fast is meshtastic:LongFast."""
    return re.sub(r"[\s_:/-]", "", name.lower())


class Modem(NamedTuple):
    """One of Meshtastic's presets."""

    name: str
    number: int
    sf: int
    khz: float
    wide_khz: float | None = None
    also: str = ""


@cache
def meshtastic_modems() -> tuple[Modem, ...]:
    return tuple(Modem(name, **facts) for name, facts in table()["meshtastic"].items())


@dataclass(frozen=True)
class Preset:
    protocols: tuple[str, ...] = ("sfusion", "lora")
    bandwidth_hz: float = 250e3
    sfs: tuple[int, ...] = (12,)
    sync_word: int = 0x12
    inverted: bool = False
    max_ppm: float = USUAL_PPM
    max_drift_hz_s: float = USUAL_DRIFT_HZ_S
    doppler_ppm_s: float = 0.0  # a drift that grows with the frequency
    network: str | None = None  # under which a region gives its frequencies
    decode: str | None = None
    modem: str | None = None  # Meshtastic's, where one was chosen
    mhz: float | None = None  # where it is the same everywhere

    def drift_hz_s(self, freq_hz: float) -> float:
        return min(max(self.max_drift_hz_s, round(self.doppler_ppm_s * 1e-6 * freq_hz, -1)), MOST_DRIFT_HZ_S)


def _preset(facts: dict[str, Any]) -> Preset:
    given: dict[str, Any] = {name: tuple(value) if isinstance(value, list) else value for name, value in facts.items()}
    return Preset(bandwidth_hz=1e3 * given.pop("khz", Preset.bandwidth_hz / 1e3), **given)


@cache
def presets() -> dict[str, Preset]:
    found = {name: _preset(facts) for name, facts in table()["preset"].items()}
    for modem in meshtastic_modems():
        chosen = replace(found["meshtastic"], bandwidth_hz=1e3 * modem.khz, sfs=(modem.sf,), modem=modem.name)
        found |= {f"meshtastic:{name}": chosen for name in (modem.name, modem.also) if name}
    return found


def preset_named(text: str) -> Preset:
    by_name = {folded(name): preset for name, preset in presets().items()}
    is_modem = folded(text).startswith("meshtastic")
    choices = [name for name in presets() if (":" in name) == is_modem]
    require(folded(text) in by_name, f"{text!r} is not a preset; choose one of {', '.join(choices)}")
    return by_name[folded(text)]
