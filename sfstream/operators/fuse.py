"""The `fuse` operator."""

from streamz import Stream

from sfstream.operators.fusing import FusingOperator
from sfstream.rx.decoding.decoders import DecoderChoice
from sfstream.rx.gateways.fuse import Fuse


class fuse(FusingOperator):
    """`sync` for several gateways: each burst holds every gateway's view of one packet, to be decoded once.

    The gateways may have their own clocks and frequency errors, and start up to a second apart. Feed them in step.
    A break in one leaves the others alone. An item without samples is a heartbeat: nothing earlier is still to come.

    >>> a.detect().fuse(b.detect(), c.detect()).estimate_offsets().combine_quasi_sf().block_decode()
    """

    def __init__(
        self, upstream: Stream, *others: Stream, coherent: bool = True, decoder: DecoderChoice = "list"
    ) -> None:
        super().__init__([upstream, *others], Fuse(1 + len(others), coherent, decoder))
