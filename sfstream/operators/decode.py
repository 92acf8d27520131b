"""The `decode` operator."""

from streamz import Stream

from sfstream.payloads.decoding import Decoder, Format, KeySources
from sfstream.rx.packet import Packet
from sfstream.stream.operator import Operator


class decode(Operator):
    """Add `decoded` to each packet that passed its check or carries none::

        packets.decode("meshtastic", keys="keys.toml").sink(lambda packet: print(packet.decoded))

    `format` is meshtastic, meshcore, lorawan, aprs, a struct layout, or a function of the payload or its name.
    """

    accepts = emits = Packet

    def __init__(self, upstream: Stream, format: Format, keys: KeySources = None) -> None:
        self._decoder = Decoder(format, keys)
        super().__init__(upstream)

    def process(self, packet: Packet) -> list[Packet]:
        return [self._decoder(packet)]
