"""What stored packets say."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from sfstream.io.packets.files import read_packets
from sfstream.payloads.decoding import Decoder, Format, KeySources
from sfstream.rx.packet import Packet
from sfstream.support.errors import require


def decode_packets(
    packets: Iterable[Packet] | str | os.PathLike[str], format: Format, keys: KeySources = None
) -> Iterator[Packet]:
    """These packets, or those of a .jsonl or .msgpack file, with `decoded` as the `decode` operator adds it."""
    decoder, is_file = Decoder(format, keys), isinstance(packets, str | os.PathLike)
    require(is_file or isinstance(packets, Iterable), "decode_packets takes a list of packets, or a file's path")

    def decoded(packet: Packet) -> Packet:
        require(isinstance(packet, Packet), f"decode_packets takes packets, not {type(packet).__name__}")
        return decoder(packet)

    return map(decoded, read_packets(Path(packets)) if isinstance(packets, str | os.PathLike) else packets)
