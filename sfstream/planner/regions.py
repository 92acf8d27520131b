"""A summary of the radio rules in a few licence-free bands. It is a reminder, not legal advice."""

import math
from typing import NamedTuple

from sfstream.planner.radio import Radio
from sfstream.support.errors import require

CRYSTAL_PPM = 20
DUTY_PERIOD_S = 3600
HOPPING_DWELL_S = 0.4  # 47 CFR 15.247, on one channel
NO_HOPPING_FROM_HZ = 500e3  # the same rule treats a signal this wide as digital modulation


class Band(NamedTuple):
    low_mhz: float
    high_mhz: float
    duty: float = 1.0
    eirp_dbm: float | None = None  # where it is not the region's


class Region(NamedTuple):
    bands: tuple[Band, ...]
    eirp_dbm: float
    usual_mhz: float  # a channel with room for 500 kHz
    longest_s: float = math.inf
    must_hop: bool = False
    listens_first: bool = False  # some of its countries require listen-before-talk


REGIONS = {
    "EU433": Region((Band(433.05, 434.79, 0.1),), eirp_dbm=12.15, usual_mhz=433.92),
    "EU868": Region(
        (
            Band(863, 865, 0.001),
            Band(865, 868, 0.01),
            Band(868, 868.6, 0.01),
            Band(868.7, 869.2, 0.001),
            Band(869.4, 869.65, 0.1, eirp_dbm=29.15),  # 500 mW ERP
            Band(869.7, 870, 0.01),
        ),
        eirp_dbm=16,
        usual_mhz=868.3,
    ),
    "US915": Region((Band(902, 928),), eirp_dbm=30, usual_mhz=915, must_hop=True),
    "CN470": Region((Band(470, 510),), eirp_dbm=19.15, usual_mhz=470.3, longest_s=1.0),
    "AS923": Region((Band(915, 928, 0.01),), eirp_dbm=16, usual_mhz=923.2, longest_s=0.4, listens_first=True),
    "AS923-2": Region((Band(920, 923, 0.01),), eirp_dbm=16, usual_mhz=921.4, longest_s=0.4),
    "AS923-3": Region((Band(915, 921, 0.01),), eirp_dbm=16, usual_mhz=916.6, longest_s=0.4),
    "AS923-4": Region((Band(917, 920, 0.01),), eirp_dbm=16, usual_mhz=917.3, longest_s=0.4),
    "AU915": Region((Band(915, 928),), eirp_dbm=30, usual_mhz=916.8, longest_s=0.4),
    "IN865": Region((Band(865, 867),), eirp_dbm=30, usual_mhz=866),
}
ALIASES = {"AS923-1": "AS923"}


class Ruling(NamedTuple):
    least_interval_s: float  # from one packet's start to the next's
    pacing_rule: str  # what sets that
    breaches: list[str]  # which no interval mends
    cautions: list[str]
    eirp_dbm: float


def known_name(name: str) -> str:
    spelled = name.upper().replace("_", "-")
    spelled = ALIASES.get(spelled, spelled)
    require(spelled in REGIONS, f"unknown region {name!r}; choose one of {', '.join(REGIONS)}")
    return spelled


def _nearest_band(region: Region, freq_mhz: float) -> Band:
    return min(region.bands, key=lambda band: max(band.low_mhz - freq_mhz, freq_mhz - band.high_mhz))


def _add_edges(name: str, band: Band, freq_hz: float, bandwidth_hz: float, ruled: Ruling) -> None:
    slack_hz = min(freq_hz - band.low_mhz * 1e6, band.high_mhz * 1e6 - freq_hz) - bandwidth_hz / 2
    limits = f"{name}'s band of {band.low_mhz:g}-{band.high_mhz:g} MHz"
    if slack_hz < -1:
        low, high = ((freq_hz + side * bandwidth_hz / 2) / 1e6 for side in (-1, 1))
        ruled.breaches.append(f"band edge: the signal covers {low:.3f}-{high:.3f} MHz, which goes outside {limits}")
    elif slack_hz < CRYSTAL_PPM * 1e-6 * freq_hz:
        ruled.cautions.append(f"band edge: a crystal error of {CRYSTAL_PPM} ppm takes the signal outside {limits}")


def _with_hopping(name: str, bandwidth_hz: float, airtime_s: float, ruled: Ruling) -> Ruling:
    window_s = 10 if bandwidth_hz >= 250e3 else 20
    ruled.cautions.append(
        f"{name} expects signals narrower than 500 kHz to hop between channels, and this plan stays on one"
    )
    if airtime_s > HOPPING_DWELL_S:
        ruled.breaches.append(
            f"dwell time: {name} allows {HOPPING_DWELL_S} s on a channel in {window_s} s and this packet lasts "
            f"{airtime_s:.2f} s, which no interval mends; --bw 500k has no such limit"
        )
    # A window that opens during one packet must not see more than `packets` airtimes in all.
    packets = max(1, math.floor(HOPPING_DWELL_S / airtime_s))
    return ruled._replace(least_interval_s=window_s / packets, pacing_rule=f"dwell time: {name} limits it")


def ruling(name: str, freq_hz: float, bandwidth_hz: float, airtime_s: float) -> Ruling:
    """What the region says of this packet, whichever radio sends it."""
    region = REGIONS[name]
    band = _nearest_band(region, freq_hz / 1e6)
    duty_rule = f"duty cycle: {name} allows {100 * band.duty:g}% here"
    ruled = Ruling(airtime_s / band.duty, duty_rule, [], [], band.eirp_dbm or region.eirp_dbm)
    _add_edges(name, band, freq_hz, bandwidth_hz, ruled)
    if region.must_hop and bandwidth_hz < NO_HOPPING_FROM_HZ:
        ruled = _with_hopping(name, bandwidth_hz, airtime_s, ruled)
    if airtime_s > (hourly_s := band.duty * DUTY_PERIOD_S):
        ruled.breaches.append(f"duty cycle: one packet uses more than the {hourly_s:g} s allowed in an hour")
    if airtime_s > region.longest_s:
        ruled.breaches.append(f"dwell time: {name} allows {region.longest_s:g} s at a time, not {airtime_s:.2f} s")
    if region.listens_first:
        ruled.cautions.append(
            "Japan requires listen-before-talk (5 ms below -80 dBm), which sfstream's senders do not do; "
            "where AS923-2, -3 or -4 applies, give that as --region"
        )
    return ruled


def node_warnings(name: str, ruled: Ruling, radio: Radio, period_s: float, is_chosen: bool) -> list[str]:
    """The rules that this radio strains when it starts a packet every `period_s`."""
    warnings = ruled.breaches + ruled.cautions
    if ruled.least_interval_s > period_s:
        instead = f", not {period_s:g} s" * is_chosen
        warnings.append(f"{ruled.pacing_rule}, so start packets at least {ruled.least_interval_s:.1f} s apart{instead}")
    if round(radio.power_dbm + radio.antenna_gain_dbi, 6) > ruled.eirp_dbm:
        antenna = f"with {radio.antenna_gain_dbi:g} dBi of" if radio.antenna_gain_dbi else "before"
        limit = f"{name}'s {ruled.eirp_dbm} dBm EIRP"
        warnings.append(f"power: {radio.power_dbm} dBm, {antenna} antenna gain, passes {limit}")
    return warnings
