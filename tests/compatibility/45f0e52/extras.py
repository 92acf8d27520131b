"""Two operators for custom.toml: one before the receiver, one after it."""

from dataclasses import replace

import numpy as np

from sfstream import Operator, Packet, Samples, SfstreamError


class blank_impulses(Operator):
    """Zeroes samples far above the chunk's usual level, such as a spark's."""

    accepts = emits = Samples

    def __init__(self, upstream, above_db: float = 20.0):
        super().__init__(upstream)
        if above_db <= 0:
            raise SfstreamError(f"above_db must be more than 0, not {above_db:g}")
        self.ratio = 10 ** (above_db / 20)

    def process(self, chunk):
        size = np.abs(chunk.iq)
        yield replace(chunk, iq=np.where(size > self.ratio * np.median(size), np.complex64(0), chunk.iq))


class starts_with(Operator):
    """Keeps the verified packets whose payload begins with this text."""

    accepts = emits = Packet

    def __init__(self, upstream, prefix: str):
        super().__init__(upstream)
        self.prefix = prefix.encode()

    def process(self, packet):
        if packet.verified and packet.payload.startswith(self.prefix):
            yield packet
