"""The `estimate_offsets` operator."""

from collections.abc import Iterator

from streamz import Stream

from sfstream.rx.decoding.decoders import DecoderChoice, decoder_for
from sfstream.rx.items import Burst
from sfstream.rx.tracking.estimation import estimate
from sfstream.stream.operator import Operator

TENTATIVE_LIST = 8


class estimate_offsets(Operator):
    """Follow the oscillator and the paths through the whole packet, and give each chirp its offsets and gains.

    With `decisions`, chirps that `decoder` tentatively decodes join the preamble and pilots. Without `coherent`, phase
    counts only between neighbouring chirps.
    """

    accepts = emits = Burst

    def __init__(
        self, upstream: Stream, decisions: bool = True, coherent: bool = True, decoder: DecoderChoice = "list"
    ) -> None:
        self._decoder = decoder_for(decoder, TENTATIVE_LIST)
        super().__init__(upstream)
        self.decisions, self.coherent = decisions, coherent

    def process(self, burst: Burst) -> Iterator[Burst]:
        yield estimate(burst, self._decoder if self.decisions else None, self.coherent)
