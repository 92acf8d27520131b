"""Whether two gateways heard the same data, judged before it is decoded."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfstream.dsp.decide import by_column, known_columns
from sfstream.dsp.reception import Reception
from sfstream.phy.modem import FIRST_BLOCK_CHIRPS
from sfstream.protocols.frame import Block, Frame

COMPARED_CHIRPS = 128  # whole blocks that begin within these
UNFRAMED_BLOCKS = 4
LEAST_COLUMN_NATS = -2.0  # a track that has strayed must not undo what the first blocks showed


def compared_blocks(frame: Frame | None, sf: int) -> list[Block]:
    """Without a frame, chirps are compared one by one. A LoRa header is left out: different packets share it."""
    if frame is None:
        return [Block(FIRST_BLOCK_CHIRPS + 8 * index, 8, sf) for index in range(UNFRAMED_BLOCKS)]
    return [block for block in frame.blocks if not block.known_rows and block.first < COMPARED_CHIRPS]


class Agreement(NamedTuple):
    nats: float  # ln of the odds for the same data, against unrelated data
    conflict: float  # 0, or ln of the odds against data that differs in a few blocks only, as a counter would make it


def _log_sums(nats: np.ndarray) -> np.ndarray:
    peaks = nats.max(axis=1)
    return peaks + np.log(np.exp(np.maximum(nats - peaks[:, None], -60)).sum(axis=1))


class Heard(NamedTuple):
    """What one or more gateways made of each compared block's unknown columns."""

    soft: Sequence[np.ndarray]
    tracked: np.ndarray  # per block: its chirps lie where the track is sure

    @classmethod
    def of(cls, reception: Reception, blocks: Sequence[Block]) -> "Heard":
        soft = []
        for block in blocks:
            columns = by_column(reception.soft(block.chirps, 0), block.columns)
            soft.append(np.delete(columns, list(known_columns(block, reception.capture.sf)), axis=0))
        ends = reception.chirps([block.chirps.stop - 1 for block in blocks]).times
        return cls(soft, ~reception.unsure(ends, phase=False))

    def plus(self, other: "Heard") -> "Heard":
        return Heard([a + b for a, b in zip(self.soft, other.soft, strict=True)], self.tracked & other.tracked)

    def agreement(self, other: "Heard") -> Agreement:
        total = conflict = 0.0
        for a, b, tracked in zip(self.soft, other.soft, self.tracked & other.tracked, strict=True):
            nats = _log_sums(a + b) - _log_sums(a) - _log_sums(b) + math.log(a.shape[1])
            total += float(np.maximum(nats, LEAST_COLUMN_NATS).sum())
            # Against a rival in which each column is the same or unrelated with even odds.
            conflict += bool(tracked) * min(0.0, float((math.log(2) - np.logaddexp(0, -nats)).sum()))
        return Agreement(total, conflict)
