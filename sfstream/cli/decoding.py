"""The options that add to a packet what the receiver does not know: its meaning, and its level in dBm."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Self

import typer

from sfstream.cli.options import parse_number, parsed
from sfstream.networks.presets import Preset
from sfstream.support.errors import require

if TYPE_CHECKING:
    from sfstream.payloads.decoding import Decoder
    from sfstream.rx.packet import Packet

NO_FORMAT = "none"


@dataclass(frozen=True)
class Decoding:
    decode: Annotated[
        str | None,
        typer.Option(
            "--decode",
            metavar="NAME",
            help="meshtastic, meshcore, lorawan, aprs, none, FILE.py:FUNCTION, or like 'struct:<hB:celsius/100,volts'.",
        ),
    ] = None
    keys: Annotated[
        list[str] | None,
        typer.Option("--keys", metavar="FILE|URL", help="Your own keys, or a Meshtastic share URL; repeatable."),
    ] = None
    level_offset: Annotated[
        float | None,
        parsed("--level-offset", parse_number, "DB", "The dBm at full scale: adds each packet's level in dBm."),
    ] = None

    def implied_by(self, preset: Preset | None, noted: Any = None) -> Self:
        """`noted` is what a recording remembers. Only a network's name is taken, since the rest can run code."""
        from sfstream.payloads.decoding import NETWORKS

        usual = preset.decode if preset else noted if isinstance(noted, str) and noted in NETWORKS else None
        implied = replace(self, decode=self.decode or usual)
        require(implied.decoder or not self.keys, "--keys needs --decode, or a --preset that implies it")
        return implied

    @cached_property
    def decoder(self) -> "Decoder | None":
        if self.decode is None or self.decode.lower() == NO_FORMAT:
            return None
        from sfstream.payloads.decoding import Decoder

        return Decoder(self.decode, self.keys)

    @property
    def additions(self) -> Sequence[Callable[["Packet"], "Packet"]]:
        def with_level(packet: "Packet") -> "Packet":
            return replace(packet, level_dbm=packet.level_dbfs + (self.level_offset or 0))

        return [with_level] * (self.level_offset is not None) + ([self.decoder] if self.decoder else [])
