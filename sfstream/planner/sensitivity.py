"""The SNR at which this project's receiver gets 90% of each mode's packets, read from sensitivity.toml."""

import tomllib
from functools import cache
from pathlib import Path
from typing import Any

from sfstream.errors import require
from sfstream.phy.modem import Modem
from sfstream.protocols.sfusion import Mode

TABLE_PATH = Path(__file__).with_name("sensitivity.toml")
TABLE_VERSION = 1
CONDITIONS = "90% of packets, simulated at 250 kHz on the `crystal` channel"
IMPLICIT_ALLOWANCE_DB = 1.0  # the table has no rows for packets without header and pilots
LONGEST_MEASURED_CHIRP_S = Modem(sf=12, bandwidth_hz=250e3).chirp_s


@cache
def _table() -> dict[str, Any]:
    table = tomllib.loads(TABLE_PATH.read_text(encoding="utf-8"))
    require(table.get("version") == TABLE_VERSION, f"{TABLE_PATH} is not a version {TABLE_VERSION} table")
    return table


def sensitivity_db(mode: Mode) -> float:
    measured_db = _table()["paper" if mode.paper else "sfusion"][f"{mode.sf} 4/{mode.cr}"][mode.m]
    return round(measured_db + IMPLICIT_ALLOWANCE_DB * mode.implicit, 2)


def drift_warnings(modem: Modem) -> list[str]:
    ratio = modem.chirp_s / LONGEST_MEASURED_CHIRP_S
    if ratio < 1.5:
        return []
    return [
        f"these chirps last {ratio:.2g} times as long as SF12's at 250 kHz, the longest behind the sensitivity "
        "figures, so carrier drift costs more: allow more margin, or use a TCXO or a wider bandwidth"
    ]
