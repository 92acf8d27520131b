"""The SNR at which this project's receiver gets 90% of each mode's packets, read from sensitivity.toml."""

import math
import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from sfstream.phy.modem import BANDWIDTHS_HZ, CODING_RATES, SPREADING_FACTORS, Modem
from sfstream.protocols.sfusion import Mode
from sfstream.support.errors import require

TABLE_PATH = Path(__file__).with_name("sensitivity.toml")
TABLE_VERSION = 1
CONDITIONS = "90% of packets of 24 bytes or as many as fit, simulated at 250 kHz on the `crystal` channel"
IMPLICIT_ALLOWANCE_DB = 1.0  # the table has no rows for packets without header and pilots
LONGEST_MEASURED_CHIRP_S = Modem(sf=12, bandwidth_hz=250e3).chirp_s
# Estimated from the energy in each block on the `urban` channel, plus 2 to 3 dB for a real receiver: at SF12, 12 dB
# without repetition, 9 dB at m = 3 and 7 dB at m = 5. A longer block outlasts more of a fade.
FADING_ALLOWANCE_DB, FADING_DB_PER_DOUBLING = 12.0, 1.0
CRYSTAL_DRIFT_HZ_S = 80.0  # the most that recorded nodes without a TCXO showed over long packets
FAINT_DRIFT_BINS, LOUD_DRIFT_BINS = 0.1, 1.0  # per chirp: about the most that the receiver follows
# From one point: SF12+1 at 31.25 kHz, 1.4 bins a chirp, lost half its packets 15 dB above the table's figure.
DRIFT_DB_PER_BIN = 12.0
MEASURED_BANDWIDTH_HZ = 250e3
MEASURED_BYTES = 24
WEAKER_CODE_DB = 0.1
BASES = {
    "measured": "measured in simulation",
    "fitted": "fitted to other modes' simulations",
    "estimated": "estimated from simulations under other conditions",
}


@cache
def _table() -> dict[str, Any]:
    table = tomllib.loads(TABLE_PATH.read_text(encoding="utf-8"))
    require(table.get("version") == TABLE_VERSION, f"{TABLE_PATH} is not a version {TABLE_VERSION} table")
    return table


def fading_db(mode: Mode) -> float:
    """By how much the mean SNR of a slowly fading link must exceed a steady one's."""
    return FADING_ALLOWANCE_DB - FADING_DB_PER_DOUBLING * max(0, mode.m + mode.sf - max(SPREADING_FACTORS))


def measured_length(mode: Mode) -> int:
    return min(MEASURED_BYTES, mode.capacity)


def entry_name(mode: Mode) -> str:
    return f"{'paper' if mode.paper else 'sfusion'} SF{mode.sf}+{mode.m} 4/{mode.cr}"


def _listed_db(mode: Mode) -> float:
    return _table()["paper" if mode.paper else "sfusion"][f"{mode.sf} 4/{mode.cr}"][mode.m]


def _ordered_db(mode: Mode) -> float:
    """Scatter lists some weaker codes ahead of stronger ones. Moving the weaker one back errs on the safe side."""
    if mode.cr == max(CODING_RATES):
        return _listed_db(mode)
    stronger_db = _ordered_db(replace(mode, cr=mode.cr + 1))
    return _listed_db(mode) if _listed_db(mode) >= stronger_db else round(stronger_db + WEAKER_CODE_DB, 2)


def drift_db(mode: Mode, bandwidth_hz: float, drift_hz_s: float) -> float:
    """What drift costs beyond the table's figure: infinite where even loud packets are lost."""
    bins = drift_hz_s * (2**mode.sf / bandwidth_hz) ** 2
    return math.inf if bins > LOUD_DRIFT_BINS else round(DRIFT_DB_PER_BIN * max(0, bins - FAINT_DRIFT_BINS), 1)


def sensitivity_db(
    mode: Mode,
    fading: bool = False,
    bandwidth_hz: float = MEASURED_BANDWIDTH_HZ,
    drift_hz_s: float = CRYSTAL_DRIFT_HZ_S,
) -> float:
    """Infinite if no SNR is enough."""
    allowances_db = IMPLICIT_ALLOWANCE_DB * mode.implicit + fading * fading_db(mode)
    return round(_ordered_db(mode) + allowances_db + drift_db(mode, bandwidth_hz, drift_hz_s), 2)


def basis(
    mode: Mode,
    length: int,
    fading: bool = False,
    bandwidth_hz: float = MEASURED_BANDWIDTH_HZ,
    drift_hz_s: float = CRYSTAL_DRIFT_HZ_S,
) -> str:
    """Where `sensitivity_db` comes from: a key of BASES."""
    is_other_link = fading or bandwidth_hz != MEASURED_BANDWIDTH_HZ or drift_hz_s > CRYSTAL_DRIFT_HZ_S
    if is_other_link or mode.implicit or length != measured_length(mode):
        return "estimated"
    is_measured = entry_name(mode) in _table().get("measured", ()) and _ordered_db(mode) == _listed_db(mode)
    return "measured" if is_measured else "fitted"


def _steadier_settings(modem: Modem, drift_hz_s: float) -> str:
    """The least change of bandwidth, and of spreading factor, with which faint packets bear this drift."""
    longest_s = (FAINT_DRIFT_BINS / drift_hz_s) ** 0.5
    bandwidths_hz = sorted(hz for hz in BANDWIDTHS_HZ if 2**modem.sf / hz <= longest_s)
    sfs = sorted(sf for sf in SPREADING_FACTORS if 2**sf / modem.bandwidth_hz <= longest_s)
    ways = [f"--bw {hz / 1e3:.4g}k" for hz in bandwidths_hz[:1]] + [f"--sf {sf}" for sf in sfs[-1:]]
    return " or ".join(ways) or "a wider --bw and a lower --sf"


def drift_warnings(modem: Modem, drift_hz_s: float = CRYSTAL_DRIFT_HZ_S, has_figures: bool = True) -> list[str]:
    """`has_figures` says whether a sensitivity is quoted for these packets."""
    if (bins := drift_hz_s * modem.chirp_s**2) > FAINT_DRIFT_BINS:
        who, most = ("even loud", LOUD_DRIFT_BINS) if bins > LOUD_DRIFT_BINS else ("faint", FAINT_DRIFT_BINS)
        return [
            f"a drift of {drift_hz_s:g} Hz/s moves these chirps by {bins:.2f} bins each, and {who} packets are lost "
            f"above about {most:g}: use {_steadier_settings(modem, drift_hz_s)}, or a steadier oscillator (--drift)"
        ]
    ratio = modem.chirp_s / LONGEST_MEASURED_CHIRP_S
    if ratio < 1.5 or not has_figures or drift_hz_s * ratio**2 <= CRYSTAL_DRIFT_HZ_S:
        return []
    return [
        f"these chirps last {ratio:.2g} times as long as SF12's at 250 kHz, the longest behind the sensitivity "
        "figures, so carrier drift costs more: allow more margin, or use a TCXO or a wider bandwidth"
    ]
