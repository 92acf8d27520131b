"""What the thorough way makes of a detection."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sfstream.protocols.frame import Frame
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.channel import Channel
from sfstream.rx.demodulation.matched_filter import MatchedFilter
from sfstream.rx.items import Baseband, Burst, Preamble, View
from sfstream.rx.scheduling.acquirer import Found
from sfstream.rx.statistics import log_sum
from sfstream.rx.sync.frame_sync import KEPT_LLR, FrameHypothesis
from sfstream.rx.sync.identification import DECISIVE_LLR
from sfstream.rx.tracking.decisions import Columns
from sfstream.rx.tracking.prediction import predict
from sfstream.rx.tracking.track import Track

DETECTOR_EXCESS = 2.0  # by which the best of a preamble's detections overstates its significance, measured in noise


@dataclass(frozen=True)
class FrameSync(Found):
    """With the track that found it."""

    preamble: Preamble
    hypothesis: FrameHypothesis
    track: Track  # through the mask
    unseen_chips: float  # of preamble, before the track begins
    frame: Frame | None
    llr: float  # ln of the odds for the frame, against a preamble that nothing follows
    error_probability: float
    rivals: Sequence[FrameHypothesis]  # all the masks that may yet turn out right
    columns: Columns  # what has been decided of the frame's first block

    @property
    def significance(self) -> float:
        return self.hypothesis.fit.significance

    @property
    def promise(self) -> float:
        """Of the preamble. A track pays for every oscillator and path that it allows for, and the detector does not."""
        return max(self.significance, self.preamble.significance - DETECTOR_EXCESS)

    @property
    def snr(self) -> float:
        return self.hypothesis.fit.snr

    @property
    def channel(self) -> Channel:
        return self.track.channel

    @property
    def sync_word(self) -> int:
        return self.hypothesis.sync_word

    @property
    def is_foreign(self) -> bool:
        return self.hypothesis.is_foreign

    @property
    def is_clear(self) -> bool:
        return self.significance > DECISIVE_LLR and self.llr > 0

    @property
    def strength(self) -> float:
        return self.llr + self.significance

    @property
    def cfo_bins(self) -> float:
        return self.track.cfo_bins

    @property
    def start_chip(self) -> float:
        return self.track.chip(0) - self.unseen_chips

    @property
    def first_sample(self) -> int:
        return self.track.filter.baseband.start

    def chip(self, index: int) -> float:
        return self.track.chip(self.track.payload + index)

    def burst(self, buffer: SampleBuffer) -> Burst:
        assert self.frame
        return Burst(self.channel, self.frame, self.sync_word, [self.view(buffer)], self.llr, self.error_probability)

    def filter_for(self, buffer: SampleBuffer, chirps: int) -> MatchedFilter:
        """With samples for this many payload chirps."""
        stop = 2 * math.ceil(self.chip(chirps + 1))
        baseband = Baseband(buffer.read(self.first_sample, stop), self.first_sample, self.track.channel)
        return MatchedFilter(baseband, self.track.filter.noise_gain)

    def view(self, buffer: SampleBuffer) -> View:
        assert self.frame
        hypothesis, iq = self.hypothesis, buffer.read(self.first_sample, self.last_sample)
        baseband = Baseband(iq, self.first_sample, self.track.channel)
        prediction = predict(self.track, range(self.track.payload + self.frame.chirp_count))
        shifts = np.rint(hypothesis.cfo_bins - prediction.offsets.cfo_bins[hypothesis.end - 1]).astype(int)
        odds = np.exp(np.maximum(hypothesis.cfo_llrs - log_sum(hypothesis.cfo_llrs), -2 * KEPT_LLR))
        ambiguity = dict(zip(shifts.tolist(), odds.tolist(), strict=True))
        return View(
            baseband,
            prediction.offsets.start_chip[0] - self.unseen_chips,
            hypothesis.end,
            prediction.offsets,
            prediction.paths,
            ambiguity,
            prediction.jumps,
        )


class MaskTracks(dict[FrameHypothesis, Track]):
    """A sync's tracks through its rival masks, each followed when it is first asked for."""

    def __init__(self, sync: FrameSync) -> None:
        super().__init__({sync.hypothesis: sync.track})

    def __missing__(self, mask: FrameHypothesis) -> Track:
        return self.setdefault(mask, mask.track())
