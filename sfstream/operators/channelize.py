"""The `channelize` operator."""

from collections.abc import Iterator

from streamz import Stream

from sfstream.rx.branches import band_of
from sfstream.rx.channel import Channel
from sfstream.rx.frontend.channelize import Channelize
from sfstream.rx.frontend.shared import SharedWork
from sfstream.rx.items import Baseband
from sfstream.stream.operator import Operator
from sfstream.stream.step_operator import StepOperator

SHARED_PIECES = 8  # of a chunk, whose outputs are kept for the other frequencies


class channelize(StepOperator):
    """Mix `freq_hz + offset_hz` down and resample it to two samples per chip, from any rate and centre.

    A gap of known length is filled with silence, so that a packet can survive it.

    >>> source.channelize(Channel(freq_hz=433.92e6, bandwidth_hz=250e3, sf=12))
    """

    step_type = Channelize

    def __init__(self, upstream: Stream, channel: Channel) -> None:
        super().__init__(upstream, channel, SharedWork.among_listeners_to(upstream, "spectra", SHARED_PIECES))
        self.channel = channel

    @classmethod
    def reuse(cls, upstream: Stream, channel: Channel) -> Operator | None:
        """A branch of a node that already filters the same band from this stream."""
        nodes = (
            node for node in upstream.downstreams if type(node) is cls and band_of(node.channel) == band_of(channel)
        )
        return next((same_band(node, channel) for node in nodes), None)


class same_band(Operator):
    """The same baseband, for another spreading factor."""

    accepts = emits = Baseband
    _is_built_in_relay = True  # its items need no checking

    def __init__(self, upstream: channelize, channel: Channel) -> None:
        super().__init__(upstream)
        self.channel = channel

    def process(self, baseband: Baseband) -> Iterator[Baseband]:
        yield Baseband(baseband.iq, baseband.start, self.channel)
