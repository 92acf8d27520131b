"""`sfstream plan`."""

import json
import logging
import math
import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from sfstream import planner
from sfstream.cli.options import Bandwidth, Paper, ProtocolName, SyncWord, limit, parse_freq, parsed, whole
from sfstream.cli.terminal import say
from sfstream.phy.modem import FIFO_BYTES
from sfstream.planner.folder import write_folder
from sfstream.planner.packet import DEFAULT_MARGIN_DB
from sfstream.planner.radio import SLEEP_UA
from sfstream.planner.regions import REGIONS
from sfstream.planner.report import plan_table
from sfstream.planner.sensitivity import CRYSTAL_DRIFT_HZ_S
from sfstream.support.errors import SfstreamError, require
from sfstream.support.units import MOST_DRIFT_HZ_S, parse_cr, parse_number, parse_seconds, parse_sf, parse_whole, plain

FORMATS = {
    "table": plan_table,
    "json": lambda planned: json.dumps(planned.as_dict()),
    "c": planner.Plan.c_header,
    "arduino": planner.Plan.arduino_sketch,
    "python": planner.Plan.python_sender,
}
LIBRARY = "library"  # the one format that is a folder, not text


def _parse_power(text: str | int) -> int:
    if match := re.fullmatch(r"([1-9]\d{0,5}(?:\.\d+)?) ?mw", plain(text)):
        raise SfstreamError(f"power is set in whole dBm; did you mean {10 * math.log10(float(match[1])):.0f}dBm?")
    return parse_whole(text)


CHIP_HELP = "sx1278, sx1276, sx1262 or a module such as rfm95 or ra-02."
Chip = Annotated[str, typer.Option("--chip", metavar="NAME", help=CHIP_HELP)]
Power = Annotated[int, parsed("--power", _parse_power, "DBM", "Output power.", "10")]
Amplifier = Annotated[str, typer.Option("--pa", metavar="PIN", help="The SX127x output in use: boost or rfo.")]
Headerless = Annotated[bool, typer.Option("--implicit", help="No header or pilots; the receiver must be told.")]


def parse_hex(text: str) -> bytes:
    groups = [group.removeprefix("0x") for group in re.split(r"[\s:,]+", text.lower())]
    require(
        all(re.fullmatch(r"(?:[0-9a-f]{2})*", group) for group in groups),
        f"--hex takes two hexadecimal digits a byte, such as 01a2ff, not {text!r}",
    )
    return bytes.fromhex("".join(groups))


def _read(path: Path) -> bytes:
    if str(path) == "-":
        data = sys.stdin.buffer.read(FIFO_BYTES + 1)
    else:
        with path.open("rb") as file:
            data = file.read(FIFO_BYTES + 1)
    require(len(data) <= FIFO_BYTES, f"{path} holds more than {FIFO_BYTES} bytes, which no packet carries: split it")
    return data


def _payload(hex_digits: str | None, text: str | None, file: Path | None, length: int | None) -> bytes | str:
    given = sum(source is not None for source in (hex_digits, text, file, length))
    require(given == 1, "give the payload with exactly one of --hex, --text, --file and --length")
    if hex_digits is not None:
        return parse_hex(hex_digits)
    if file is not None:
        return _read(file)
    return bytes(length or 0) if text is None else text


def plan(
    hex_digits: Annotated[str | None, typer.Option("--hex", metavar="HEX", help="The payload in hexadecimal.")] = None,
    text: Annotated[str | None, typer.Option("--text", metavar="TEXT", help="The payload as UTF-8 text.")] = None,
    file: Annotated[Path | None, typer.Option("--file", metavar="PATH", help="The payload's file; - is stdin.")] = None,
    length: Annotated[
        int | None, whole("--length", "BYTES", "Plan for this many zeros.", least=1, most=FIFO_BYTES)
    ] = None,
    output: Annotated[
        str, typer.Option("--format", metavar="NAME", help="table, json, c, arduino, python or library.")
    ] = "table",
    out: Annotated[Path | None, typer.Option("--out", metavar="DIR", help="The folder for --format library.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Overwrite files in --out that you have edited.")] = False,
    protocol: ProtocolName = "sfusion",
    sf: Annotated[int | None, parsed("--sf", parse_sf, "K", "Spreading factor, 7 to 12.", "12")] = None,
    m: Annotated[int | None, whole("--m", "M", "Send each block 2^M times, 0 to 5.", "3")] = None,
    cr: Annotated[int | None, parsed("--cr", parse_cr, "4/N", "Coding rate, 4/5 to 4/8.", "4/8")] = None,
    bandwidth_hz: Bandwidth = 250e3,
    freq_hz: Annotated[
        float | None, parsed("--freq", parse_freq, "HZ", "The channel's frequency.", "433.92M, or by --region")
    ] = None,
    sync_word: SyncWord = 0x12,
    implicit: Headerless = False,
    paper: Paper = False,
    node: Annotated[
        int | None, whole("--node", "N", "The sender's number, 1 to 255: identification, not authentication.")
    ] = None,
    snr_db: Annotated[
        float | None, parsed("--snr", parse_number, "DB", "The link's SNR: choose any of --sf, --m, --cr not given.")
    ] = None,
    margin_db: Annotated[
        float | None, parsed("--margin", parse_number, "DB", "What --snr keeps to spare.", f"{DEFAULT_MARGIN_DB:g}")
    ] = None,
    fading: Annotated[bool, typer.Option("--fading", help="The link fades, as in a town: allow for it.")] = False,
    drift_hz_s: Annotated[
        float | None, limit("--drift", "HZ/S", MOST_DRIFT_HZ_S, "The node's fastest drift.", f"{CRYSTAL_DRIFT_HZ_S:g}")
    ] = None,
    chip: Annotated[str | None, parsed("--chip", str, "NAME", CHIP_HELP, "sx1278, or by --region")] = None,
    power_dbm: Power = 10,
    pa: Amplifier = "boost",
    current_limit_ma: Annotated[
        int | None, whole("--current-limit", "MA", "Over-current limit.", "to suit --power")
    ] = None,
    region: Annotated[
        str | None, typer.Option("--region", metavar="NAME", help=f"Check against one of {', '.join(REGIONS)}.")
    ] = None,
    antenna_gain_dbi: Annotated[
        float, parsed("--antenna-gain", parse_number, "DBI", "Counts towards --region's power limit.", "0")
    ] = 0.0,
    sleep_ua: Annotated[
        float,
        parsed("--sleep-current", parse_number, "UA", "The whole node's draw asleep, in microamps.", f"{SLEEP_UA:g}"),
    ] = SLEEP_UA,
    interval_s: Annotated[
        float | None, parsed("--interval", parse_seconds, "SECONDS", "How often you will send, start to start.")
    ] = None,
) -> None:
    """Turn a payload into a LoRa chip's registers and FIFO bytes, or into firmware. Warnings go to standard error.

    Example: sfstream plan --text "21.5 C" --snr -31 --region EU433 --format arduino
    """
    names = [*FORMATS, LIBRARY]
    require(output.lower() in names, f"unknown format {output!r}; choose one of {', '.join(names)}")
    if output.lower() == LIBRARY:
        require(out is not None, "--format library writes a folder: name it with --out DIR")
    else:
        require(out is None and not force, "--out and --force are for --format library; the others are printed")
    require(margin_db is None or snr_db is not None, "--margin needs --snr, the SNR that it is a margin on")
    planned = planner.plan(
        _payload(hex_digits, text, file, length),
        protocol.lower(),
        sf=sf,
        m=m,
        cr=cr,
        bandwidth_hz=bandwidth_hz,
        freq_hz=freq_hz,
        sync_word=sync_word,
        implicit=implicit,
        paper=paper,
        snr_db=snr_db,
        margin_db=DEFAULT_MARGIN_DB if margin_db is None else margin_db,
        chip=chip,
        power_dbm=power_dbm,
        pa=pa,
        current_limit_ma=current_limit_ma,
        region=region,
        interval_s=interval_s,
        fading=fading,
        node=node,
        antenna_gain_dbi=antenna_gain_dbi,
        sleep_ua=sleep_ua,
        drift_hz_s=CRYSTAL_DRIFT_HZ_S if drift_hz_s is None else drift_hz_s,
    )
    if out is None:
        print(FORMATS[output.lower()](planned).rstrip("\n"), flush=True)
    else:
        write_folder(out, planned.library_files(), force)
        say(f"Wrote the library and its examples to {out}")
    for warning in planned.warnings:
        logging.getLogger(__name__).warning(warning)
    if output.lower() not in ("table", "json"):  # these go into a file, unread
        if planned.recommendation:
            say(f"Better: {planned.recommendation}")
        say(f"Planned {planned.name}. To receive it:\n  {planned.live_command}")
