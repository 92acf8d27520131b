"""Whether two gateways heard the same data, judged before it is decoded."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfstream.phy.modem import FIRST_BLOCK_CHIRPS
from sfstream.protocols.frame import Block, Frame
from sfstream.rx.demodulation.combining import SoftChirps, by_column, without_phase
from sfstream.rx.tracking.decisions import known_columns, predict_blocks
from sfstream.rx.tracking.track import Track

COMPARED_CHIRPS = 128  # whole blocks that begin within these
UNFRAMED_BLOCKS = 4
TRACKED_BINS = 0.15  # a standard deviation at which a chirp reaches the next bin once in a thousand
LEAST_COLUMN_LLR = -2.0  # a track that has strayed must not undo what the first blocks showed


def compared_blocks(frame: Frame | None, sf: int) -> list[Block]:
    """Without a frame, chirps are compared one by one. A LoRa header is left out: different packets share it."""
    if frame is None:
        return [Block(FIRST_BLOCK_CHIRPS + 8 * index, 8, sf) for index in range(UNFRAMED_BLOCKS)]
    return [block for block in frame.blocks if not block.known_rows and block.first < COMPARED_CHIRPS]


class Agreement(NamedTuple):
    llr: float  # ln of the odds for the same data, against unrelated data
    conflict: float  # 0, or ln of the odds against data that differs in a few blocks only, as a counter would make it


def _log_sums(llr: np.ndarray) -> np.ndarray:
    peaks = llr.max(axis=1)
    return peaks + np.log(np.exp(np.maximum(llr - peaks[:, None], -60)).sum(axis=1))


class SoftColumns(NamedTuple):
    """What one or more gateways made of each compared block's unknown columns."""

    soft: Sequence[np.ndarray]
    tracked: np.ndarray  # per block: its chirps lie where the track is sure

    @classmethod
    def of(cls, track: Track, blocks: Sequence[Block]) -> "SoftColumns":
        if not blocks:
            return cls([], np.zeros(0, bool))
        prediction, soft, tracked = predict_blocks(track, blocks), [], []
        llrs = SoftChirps.of(track.filter, prediction.offsets, without_phase(prediction.paths)).llrs
        for block in blocks:
            part = prediction.within(range(track.payload + block.first, track.payload + block.chirps.stop))
            columns = by_column(llrs[part], block.columns)
            soft.append(np.delete(columns, list(known_columns(block, track.channel.sf)), axis=0))
            sds = prediction.offset_sds[part]
            tracked.append(max(sds.cfo_bins[-1], sds.start_chip[-1]) < TRACKED_BINS)
        return cls(soft, np.array(tracked))

    def plus(self, other: "SoftColumns") -> "SoftColumns":
        return SoftColumns([a + b for a, b in zip(self.soft, other.soft, strict=True)], self.tracked & other.tracked)

    def agreement(self, other: "SoftColumns") -> Agreement:
        total = conflict = 0.0
        for a, b, tracked in zip(self.soft, other.soft, self.tracked & other.tracked, strict=True):
            llr = _log_sums(a + b) - _log_sums(a) - _log_sums(b) + math.log(a.shape[1])
            total += float(np.maximum(llr, LEAST_COLUMN_LLR).sum())
            # Against a rival in which each column is the same or unrelated with even odds.
            conflict += bool(tracked) * min(0.0, float((math.log(2) - np.logaddexp(0, -llr)).sum()))
        return Agreement(total, conflict)
