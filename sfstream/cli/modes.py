"""`sfstream modes`."""

import json
import logging
from typing import Annotated

import typer

from sfstream.cli.options import Bandwidth, CodingRate, Paper, SpreadingFactor, whole
from sfstream.cli.packet_options import Headerless
from sfstream.cli.plan import Amplifier, Chip, Power
from sfstream.planner import choice, overview, sensitivity
from sfstream.planner.radio import Radio


def modes(
    sf: SpreadingFactor = 12,
    cr: CodingRate = 8,
    every: Annotated[bool, typer.Option("--all", help="Every spreading factor and coding rate.")] = False,
    length: Annotated[int | None, whole("--length", "BYTES", "The payload.", "each mode's capacity")] = None,
    bandwidth_hz: Bandwidth = 250e3,
    implicit: Headerless = False,
    paper: Paper = False,
    chip: Chip = "sx1278",
    power_dbm: Power = 10,
    pa: Amplifier = "boost",
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object for each mode.")] = False,
) -> None:
    """List each SFusion mode's capacity, airtime, bit rate, energy and sensitivity."""
    radio = Radio(chip.lower(), power_dbm=power_dbm, pa=pa.lower())
    wanted = choice.candidates(None if every else sf, None, None if every else cr, paper, implicit)
    rows = overview.mode_rows(wanted, radio, bandwidth_hz, length)
    print("\n".join(map(json.dumps, rows)) if as_json else overview.modes_table(rows, radio), flush=True)
    for warning in sensitivity.drift_warnings(wanted[-1].modem(bandwidth_hz)):
        logging.getLogger(__name__).warning(warning)
