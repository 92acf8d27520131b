"""The step from several gateways' detections to bursts."""

from collections.abc import Collection

from sfstream.rx.decoding.decoders import DecoderChoice
from sfstream.rx.gateways.direct import GatewayAcquirer
from sfstream.rx.gateways.matcher import Matcher
from sfstream.rx.scheduling.fuser import Fuser, Fusion
from sfstream.rx.scheduling.gateway import Gateway
from sfstream.rx.sync.acquisition import FrameSync


class Fuse(Fuser[FrameSync]):
    def __init__(self, inputs: int, coherent: bool = True, decoder: DecoderChoice = "list") -> None:
        self._tracking = GatewayAcquirer(coherent, decoder)
        super().__init__(inputs, self._tracking)

    def _gather(self, home: Gateway, first: FrameSync, absent: Collection[Gateway]) -> Fusion | None:
        return Matcher(self._gateways, self._clocks, self._tracking, home, first).gather(absent)
