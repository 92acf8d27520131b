"""The options that describe a packet, for `plan` and `send`."""

import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from sfstream import planner
from sfstream.cli.options import Bandwidth, Node, Paper, ProtocolName, SyncWord, limit, parsed, whole
from sfstream.phy.modem import FIFO_BYTES
from sfstream.planner.packet import DEFAULT_MARGIN_DB
from sfstream.planner.regions import REGIONS
from sfstream.planner.sensitivity import CRYSTAL_DRIFT_HZ_S
from sfstream.support.errors import require
from sfstream.support.units import MOST_DRIFT_HZ_S, parse_cr, parse_number, parse_sf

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


@dataclass(frozen=True)
class PacketOptions:
    hex_digits: Annotated[str | None, typer.Option("--hex", metavar="HEX", help="The payload in hexadecimal.")] = None
    text: Annotated[str | None, typer.Option("--text", metavar="TEXT", help="The payload as UTF-8 text.")] = None
    file: Annotated[Path | None, typer.Option("--file", metavar="PATH", help="The payload's file; - is stdin.")] = None
    length: Annotated[int | None, whole("--length", "BYTES", "Plan for this many zeros.", least=1, most=FIFO_BYTES)] = (
        None
    )
    protocol: ProtocolName = "sfusion"
    sf: Annotated[int | None, parsed("--sf", parse_sf, "K", "Spreading factor, 7 to 12.", "12")] = None
    m: Annotated[int | None, whole("--m", "M", "Send each block 2^M times, 0 to 5.", "3")] = None
    cr: Annotated[int | None, parsed("--cr", parse_cr, "4/N", "Coding rate, 4/5 to 4/8.", "4/8")] = None
    bandwidth_hz: Bandwidth = 250e3
    sync_word: SyncWord = 0x12
    implicit: Headerless = False
    paper: Paper = False
    node: Node = None
    snr_db: Annotated[
        float | None, parsed("--snr", parse_number, "DB", "The link's SNR: choose any of --sf, --m, --cr not given.")
    ] = None
    margin_db: Annotated[
        float | None, parsed("--margin", parse_number, "DB", "What --snr keeps to spare.", f"{DEFAULT_MARGIN_DB:g}")
    ] = None
    fading: Annotated[bool, typer.Option("--fading", help="The link fades, as in a town: allow for it.")] = False
    drift_hz_s: Annotated[
        float | None, limit("--drift", "HZ/S", MOST_DRIFT_HZ_S, "The node's fastest drift.", f"{CRYSTAL_DRIFT_HZ_S:g}")
    ] = None
    region: Annotated[
        str | None, typer.Option("--region", metavar="NAME", help=f"Check against one of {', '.join(REGIONS)}.")
    ] = None

    def __post_init__(self) -> None:
        require(
            self.margin_db is None or self.snr_db is not None, "--margin needs --snr, the SNR that it is a margin on"
        )

    @property
    def payloads_given(self) -> int:
        return sum(source is not None for source in (self.hex_digits, self.text, self.file, self.length))

    def payload(self) -> bytes | str:
        require(self.payloads_given == 1, "give the payload with exactly one of --hex, --text, --file and --length")
        if self.hex_digits is not None:
            return parse_hex(self.hex_digits)
        if self.file is not None:
            return _read(self.file)
        return bytes(self.length or 0) if self.text is None else self.text

    def plan(self, payload: bytes | str, **radio: Any) -> planner.Plan:
        return planner.plan(
            payload,
            self.protocol.lower(),
            sf=self.sf,
            m=self.m,
            cr=self.cr,
            bandwidth_hz=self.bandwidth_hz,
            sync_word=self.sync_word,
            implicit=self.implicit,
            paper=self.paper,
            node=self.node,
            snr_db=self.snr_db,
            margin_db=DEFAULT_MARGIN_DB if self.margin_db is None else self.margin_db,
            fading=self.fading,
            drift_hz_s=CRYSTAL_DRIFT_HZ_S if self.drift_hz_s is None else self.drift_hz_s,
            region=self.region,
            **radio,
        )
