"""The step from several gateways' detections to bursts."""

import math
from collections.abc import Collection

from sfstream.rx import work
from sfstream.rx.decoding.decoders import DecoderChoice
from sfstream.rx.gateways.direct import GatewayAcquirer
from sfstream.rx.gateways.matcher import Matcher
from sfstream.rx.scheduling.acquirer import SURE
from sfstream.rx.scheduling.fuser import Fuser, Fusion
from sfstream.rx.scheduling.gateway import Gateway
from sfstream.rx.sync.tracked_sync import FrameSync

LIKELY_STRENGTH, LIKELY_DEBT_S = 3.0, 2.0  # noise has it once in some minutes, so its search may run up this debt


class Fuse(Fuser[FrameSync]):
    def __init__(self, inputs: int, coherent: bool = True, decoder: DecoderChoice = "list") -> None:
        self._tracking = GatewayAcquirer(coherent, decoder)
        self._budget: work.Budget | None = None  # for searches that find no packet
        super().__init__(inputs, self._tracking)

    def _gather(self, home: Gateway, first: FrameSync, absent: Collection[Gateway]) -> Fusion | None:
        budget = self._budget = self._budget or work.Budget(home.channel.bandwidth_hz)
        now, inputs = first.last_sample, len(self._gateways)
        is_likely = first.strength > LIKELY_STRENGTH
        may_search = (first.is_sure or budget.allows_at(LIKELY_DEBT_S * is_likely) <= now) and not work.is_overdue()
        with work.allowance(math.inf):
            fusion = Matcher(self._gateways, self._clocks, self._tracking, home, first, may_search).gather(absent)
            if not (fusion and fusion.burst.frame_error_probability < SURE):  # a packet's airtime pays for it
                budget.charge(work.spent_s() / inputs, now)
        return fusion
