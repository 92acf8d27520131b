"""The step that follows a whole packet."""

from collections.abc import Iterator
from dataclasses import replace

from sfstream.rx import work
from sfstream.rx.decoding.decoders import DecoderChoice, decoder_for
from sfstream.rx.demodulation.foreign_paths import with_believable_paths
from sfstream.rx.items import Burst
from sfstream.rx.step import Step
from sfstream.rx.tracking.direct_estimation import read_directly
from sfstream.rx.tracking.estimation import estimate

TENTATIVE_LIST = 8


class EstimateOffsets(Step):
    """Gives each chirp its offsets and gains."""

    accepts = emits = Burst

    def __init__(self, decisions: bool = True, coherent: bool = True, decoder: DecoderChoice = "list") -> None:
        self._decoder = decoder_for(decoder, TENTATIVE_LIST)
        self.decisions, self.coherent = decisions, coherent

    def admit(self, burst: Burst) -> Burst:
        return with_believable_paths(super().admit(burst))

    def process(self, burst: Burst) -> Iterator[Burst]:
        airtime_s = burst.frame.chirp_count * burst.channel.chirp_s
        step_s = work.step_s((burst.frame.mode.preamble if burst.frame.mode else 0) * burst.channel.chirp_s)
        with work.allowance(min(step_s, work.SHARE * airtime_s) * len(burst.views)):
            decoder = self._decoder if self.decisions else None
            direct = decoder and read_directly(burst, decoder, self.coherent)
            estimated = direct or estimate(replace(burst, reading=None), decoder, self.coherent)
        yield estimated
