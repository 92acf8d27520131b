"""The `suppress` operator."""

from streamz import Stream

from sfstream.operators.channelize import channelize, same_band
from sfstream.rx.frontend.shared import SharedWork
from sfstream.rx.frontend.suppress import Suppress
from sfstream.rx.step import AnyStep
from sfstream.stream.step_operator import StepOperator

SHARED_BLOCKS = 72  # more than one piece from `channelize` holds, at two samples per chip or more


class suppress(StepOperator):
    """Cut carriers, subtract LoRa chirps of other slopes, and weigh bursts down. A clean band passes untouched.

    Blocks sit on a fixed grid of the stream, so nothing downstream can tell how the input was cut.
    The spreading factors of one frequency share every step on which they agree.

    >>> source.channelize(channel).suppress().dechirp()
    """

    step_type = Suppress

    def __init__(self, upstream: Stream) -> None:
        origin = upstream.upstreams[0] if isinstance(upstream, same_band) else upstream
        capacity = SHARED_BLOCKS if isinstance(origin, channelize) else 0  # only its arrays are known never to change
        super().__init__(upstream, SharedWork.among_listeners_to(origin, "blocks", capacity))

    def _as_step(self) -> AnyStep:
        """Other samples share nothing with these."""
        return Suppress() if type(self) is suppress else super()._as_step()
