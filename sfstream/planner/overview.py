"""What each SFusion mode carries, costs and needs, side by side."""

import math
from typing import Any

from sfstream.planner import choice, sensitivity
from sfstream.planner.radio import SUPPLY_V, Radio
from sfstream.protocols.sfusion import Mode
from sfstream.support.errors import require


def mode_rows(modes: list[Mode], radio: Radio, bandwidth_hz: float, length: int | None) -> list[dict[str, Any]]:
    """One row for each mode that carries `length` bytes; without a length, for each mode filled to capacity."""
    require(length is None or length >= 1, f"a packet carries at least one byte, not {length}")
    choice.require_fit(max(modes, key=lambda mode: mode.capacity), length or 1)
    rows = []
    for mode in modes:
        carried = length or mode.capacity
        if carried <= mode.capacity:
            airtime_s = choice.airtime_s(mode, carried, bandwidth_hz)
            needed_db = sensitivity.sensitivity_db(mode, bandwidth_hz=bandwidth_hz)
            basis = sensitivity.basis(mode, carried, bandwidth_hz=bandwidth_hz)
            has_figure = math.isfinite(needed_db)
            rows.append(
                {
                    "sf": mode.sf,
                    "m": mode.m,
                    "cr": f"4/{mode.cr}",
                    "capacity": mode.capacity,
                    "length": carried,
                    "airtime_s": airtime_s,
                    "bit_rate": round(8 * carried / airtime_s, 3),
                    "energy_j": round(radio.energy_j(airtime_s), 6),
                    "sensitivity_db": needed_db if has_figure else None,
                    "sensitivity_basis": basis if has_figure else None,
                }
            )
    return rows


def _figure(row: dict[str, Any]) -> str:
    if row["sensitivity_db"] is None:
        return f"{'-':>14}  lost to drift"
    return f"{row['sensitivity_db']:14.1f}  {row['sensitivity_basis']}"


def modes_table(rows: list[dict[str, Any]], radio: Radio) -> str:
    lines = ["SF  m  CR   capacity  bytes  airtime s    bit/s  energy mJ  sensitivity dB  basis"]
    lines += [
        "{sf:2}  {m}  {cr}  {capacity:8}  {length:5}  {airtime_s:9.3f}  {bit_rate:7.1f}  ".format(**row)
        + f"{1e3 * row['energy_j']:9.0f}  {_figure(row)}"
        for row in rows
    ]
    draw = f"{radio.name} at {radio.power_dbm} dBm, {radio.current_ma:.0f} mA at {SUPPLY_V} V"
    notes = [
        f"Sensitivity: {sensitivity.CONDITIONS}.",
        "Fitted figures come from other modes, and estimated ones from other lengths or conditions.",
        f"Energy: an estimate for the {draw}.",
    ]
    return "\n".join([*lines, "", *notes])
