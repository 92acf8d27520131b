"""The direct way at a gateway, whose syncs must bring a track so that they can be compared with other gateways'."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfstream.phy.modem import FIRST_BLOCK_CHIRPS
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.channel import Channel, kinds_on
from sfstream.rx.items import Preamble, View
from sfstream.rx.sync.acquisition import TrackedAcquisition
from sfstream.rx.sync.direct_acquisition import DirectAcquisition
from sfstream.rx.sync.direct_sync import DirectSync
from sfstream.rx.sync.frame_sync import FrameHypothesis
from sfstream.rx.sync.preamble_fit import PreambleFit
from sfstream.rx.sync.sync import EitherAcquirer
from sfstream.rx.sync.tracked_sync import FrameSync
from sfstream.rx.tracking.estimation import through_first_block

LEAST_SHARED_SIGNIFICANCE = -2.0  # other gateways may bear out so weak a preamble and mask
ENOUGH_ALONE = 30.0  # the frame of a weaker one is left for the gateways to find together


@dataclass(frozen=True)
class _ReadSync(FrameSync):
    """Where the track and the reading differ, the reading holds."""

    read: DirectSync

    @property
    def cfo_bins(self) -> float:
        return self.read.cfo_bins

    @property
    def sync_word(self) -> int:
        return self.read.sync_word

    def chip(self, index: int) -> float:
        return self.read.chip(index)

    def view(self, buffer: SampleBuffer) -> View:
        return replace(self.read, frame=self.frame).burst(buffer).views[0]


class _TrackedToo(DirectAcquisition):
    def run(self) -> Generator[int, None, Any]:
        read = yield from super().run()
        if not (read and read.frame):
            return read
        burst, channel = read.burst(self._buffer), read.channel
        track = through_first_block(burst.views[0], burst, self._coherent)
        kind = next(each for each in kinds_on(channel) if each.name == read.frame.kind)
        llr = FIRST_BLOCK_CHIRPS * math.log(2**channel.sf)  # the most that a track gives so many loud chirps
        fit = PreambleFit(track, np.zeros(1), llr + math.log(read.strength), read.snr, track.stop)
        offset = np.array([read.cfo_bins]), np.zeros(1), np.ones(1)
        mask = FrameHypothesis(fit, track.preamble, kind, kind.openings[0], (0, 0), False, *offset, llr)
        return _ReadSync(read.preamble, mask, track, 0.0, read.frame, llr, 0.0, (), {}, read)


class GatewayAcquirer(EitherAcquirer):
    def _thorough(self, preamble: Preamble, channel: Channel, buffer: SampleBuffer) -> TrackedAcquisition:
        acquisition = super()._thorough(preamble, channel, buffer)
        acquisition.least_significance, acquisition.least_to_name = LEAST_SHARED_SIGNIFICANCE, ENOUGH_ALONE
        return acquisition

    def _direct(self, preamble: Preamble, channel: Channel, buffer: SampleBuffer) -> DirectAcquisition:
        return _TrackedToo(preamble, channel, buffer, self.decoder, self.coherent)
