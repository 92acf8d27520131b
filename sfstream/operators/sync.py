"""The `sync` operator."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator

from streamz import Stream

from sfstream.operators.fuse import fuse
from sfstream.rx.decoding.decoders import DecoderChoice, decoder_for
from sfstream.rx.items import Burst, Detected
from sfstream.rx.packet import Overheard
from sfstream.rx.sync.acquisition import FrameSync
from sfstream.rx.sync.identification import HEADER_LIST
from sfstream.rx.sync.scheduling import Scheduler
from sfstream.stream.operator import Operator


class sync(Operator):
    """Turn detections into bursts: fit the preamble, slide the mask, and find protocol, m, coding rate and length.

    `decoder` reads the headers. Without `coherent`, phase counts only between neighbouring chirps.
    """

    accepts, emits = Detected, Burst
    fused_by = fuse

    def __init__(self, upstream: Stream, coherent: bool = True, decoder: DecoderChoice = "list") -> None:
        self._decoder = decoder_for(decoder, HEADER_LIST)
        super().__init__(upstream)
        self.coherent = coherent
        self.overheard: Counter[Overheard] = Counter()
        self._scheduler: Scheduler | None = None

    @property
    def settled(self) -> float:
        """No burst that is still to come starts before this sample."""
        return self._scheduler.oldest_needed if self._scheduler else -math.inf

    def is_done_before(self, sample: float) -> bool:
        """Whether every preamble that was detected before this sample has been dealt with."""
        scheduler = self._scheduler
        return scheduler is not None and scheduler.buffer.stop >= sample and not scheduler.acquires_before(sample)

    def process(self, detected: Detected) -> Iterator[Burst]:
        channel = detected.baseband.channel
        scheduler = self._scheduler = self._scheduler or Scheduler(
            channel, self._decoder, self.coherent, self.overheard
        )
        bursts = list(_bursts(scheduler, scheduler.push(detected.baseband, detected.preambles)))
        scheduler.buffer.forget_before(scheduler.oldest_needed)
        yield from bursts

    def flush(self) -> Iterator[Burst]:
        scheduler, self._scheduler = self._scheduler, None
        if scheduler:
            yield from _bursts(scheduler, scheduler.advance(math.inf))


def _bursts(scheduler: Scheduler, results: Iterable[FrameSync]) -> Iterator[Burst]:
    for each in results:
        if each.frame:
            views = [each.view(scheduler.buffer)]
            yield Burst(
                scheduler.channel, each.frame, each.hypothesis.sync_word, views, each.llr, each.error_probability
            )
