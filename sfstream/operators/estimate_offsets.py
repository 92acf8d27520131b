"""The `estimate_offsets` operator."""

from collections.abc import Iterator
from dataclasses import replace

from streamz import Stream

from sfstream.dsp.fit import SPANS
from sfstream.dsp.walk import follow_pilots, walk
from sfstream.graph import Operator
from sfstream.operators.items import Burst


class estimate_offsets(Operator):
    """Fit carrier offset, timing, clock skew and drift over the whole packet, and choose its coherent span.

    With `decisions`, tentatively decoded chirps join the preamble and pilots. Without `coherent`, phase counts only
    between neighbouring chirps.
    """

    accepts = emits = Burst

    def __init__(self, upstream: Stream, decisions: bool = True, coherent: bool = True) -> None:
        super().__init__(upstream)
        self.decisions, self.spans = decisions, SPANS if coherent else SPANS[:1]

    def process(self, burst: Burst) -> Iterator[Burst]:
        estimate = walk if self.decisions else follow_pilots
        yield replace(burst, receptions=estimate(burst.receptions, burst.frame, self.spans))
