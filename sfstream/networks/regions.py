"""Where a preset's network lies in a region."""

import math
from typing import Any, NamedTuple

from sfstream.networks.presets import Preset, folded, meshtastic_modems, table
from sfstream.planner.regions import REGIONS as PLANNED_REGIONS
from sfstream.support.errors import SfstreamError, require

SUB_BAND_CHANNELS, CHANNEL_STEP_MHZ = 8, 0.2
WIDE_HZ, WIDE_SF = 500e3, 8


class Placement(NamedTuple):
    """None leaves the preset's own."""

    freqs_hz: list[float]
    bandwidth_hz: float | None = None
    sfs: list[int] | None = None
    remark: str = ""


def region_named(text: str) -> str:
    regions = table()["region"]
    by_name = {folded(each): name for name, facts in regions.items() for each in (name, facts.get("also", name))}
    require(folded(text) in by_name, f"{text!r} is not a region; choose one of {', '.join(regions)}")
    return by_name[folded(text)]


def _entry(region: str, network: str) -> dict[str, Any] | None:
    facts = table()["region"][region]
    return facts.get(network) or (_entry(facts["like"], network) if "like" in facts else None)


def _in_hz(freqs_mhz: list[float]) -> list[float]:
    return [float(round(1e6 * mhz)) for mhz in freqs_mhz]


def _name_hash(name: str) -> int:
    """Bernstein's djb2."""
    value = 5381
    for byte in name.encode(errors="surrogateescape"):
        value = (33 * value + byte) % 2**32
    return value


def _slot(region: str, entry: dict[str, Any], preset: Preset, channel: str | None, given_hz: float | None) -> Placement:
    """The band is cut into slots, and the primary channel's name picks one."""
    allowed = entry.get("modems") or [each.name for each in meshtastic_modems() if each.wide_khz]
    name = preset.modem or allowed[0]
    require(name in allowed, f"Meshtastic has no {name} in {region}; it has {', '.join(allowed)}")
    modem = next(each for each in meshtastic_modems() if each.name == name)
    bandwidth_hz = given_hz or 1e3 * ((entry.get("is_wide") and modem.wide_khz) or modem.khz)
    (low, high), spacing, padding = entry["band"], entry.get("spacing", 0), entry.get("padding", 0)
    require(bandwidth_hz / 1e6 < high - low + 1e-6, f"Meshtastic's band in {region} is too narrow for that bandwidth")
    width = spacing + 2 * padding + bandwidth_hz / 1e6
    count = max(1, math.floor((high - low + spacing) / width + 0.5))
    slot = entry.get("slot") or 1 + _name_hash(channel or name) % count
    freq_mhz = low + bandwidth_hz / 2e6 + padding + (slot - 1) * width
    return Placement(_in_hz([freq_mhz]), bandwidth_hz, [modem.sf], f"slot {slot} of {count}, for {channel or name}")


def _sub_band(region: str, entry: dict[str, Any], number: int | None, given_hz: float | None) -> Placement:
    chosen, count = number or entry["usual_sub_band"], entry["sub_bands"]
    require(chosen <= count, f"{region} has sub-bands 1 to {count}, not {chosen}")
    above_mhz, remark = (chosen - 1) * SUB_BAND_CHANNELS * CHANNEL_STEP_MHZ, f"sub-band {chosen} of {count}"
    remark += "; give --sub-band for another" * (number is None)
    if given_hz == WIDE_HZ and "first_wide" in entry:
        return Placement(_in_hz([entry["first_wide"] + above_mhz]), sfs=[WIDE_SF], remark=remark)
    freqs_mhz = [entry["first"] + above_mhz + CHANNEL_STEP_MHZ * index for index in range(SUB_BAND_CHANNELS)]
    return Placement(_in_hz(freqs_mhz), sfs=entry.get("sfs"), remark=remark)


def placement(
    preset: Preset, region: str, channel_name: str | None, sub_band: int | None, bandwidth_hz: float | None
) -> Placement:
    """`bandwidth_hz` is the user's, if they gave one."""
    entry = _entry(region, preset.network) if preset.network else {}
    require(
        sub_band is None or "sub_bands" in (entry or {}), "--sub-band is for --preset lorawan in US915, AU915 or CN470"
    )
    if preset.mhz:
        return Placement(_in_hz([preset.mhz]))
    if not preset.network:
        require(region in PLANNED_REGIONS, f"{region} has no usual channel: give --freq, or a network's --preset")
        return Placement(_in_hz([PLANNED_REGIONS[region].usual_mhz]), remark="the channel that `plan` chooses")
    if not entry:
        others = ", ".join(name for name in table()["region"] if _entry(name, preset.network))
        instead = f", or one of {others}" * bool(others)
        raise SfstreamError(f"the frequency of {preset.network} in {region} is not known: give --freq{instead}")
    if "band" in entry:
        return _slot(region, entry, preset, channel_name, bandwidth_hz)
    if "sub_bands" in entry:
        return _sub_band(region, entry, sub_band, bandwidth_hz)
    return Placement(_in_hz(entry["mhz"]), sfs=entry.get("sfs"))
