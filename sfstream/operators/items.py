"""What travels between the operators. Up to `Detected`, each item carries its samples along for `sync`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sfstream.dsp.accumulate import Window
from sfstream.dsp.confirm import Preamble
from sfstream.dsp.reception import Reception
from sfstream.dsp.tail import Tail
from sfstream.protocols.frame import Frame
from sfstream.records import Channel


@dataclass(frozen=True)
class Baseband:
    """One channel, centred, at two samples per chip."""

    iq: np.ndarray
    start: int  # index of the first sample, at that rate, since the stream began
    channel: Channel


@dataclass(frozen=True)
class Dechirped:
    baseband: Baseband
    rows: np.ndarray  # one per chirp of the baseband, one column per half chip of lag

    @property
    def first_row(self) -> int:
        return self.baseband.start // self.rows.shape[1]


@dataclass(frozen=True)
class Accumulated:
    dechirped: Dechirped
    leads: np.ndarray  # of dtype dsp.accumulate.LEAD
    windows: Sequence[Window]
    max_drift: float  # cycles per chirp squared


@dataclass(frozen=True)
class Detected:
    baseband: Baseband
    preambles: Sequence[Preamble]


@dataclass(frozen=True)
class Burst:
    """One packet's samples and frame. It needs nothing else from the stream."""

    channel: Channel
    frame: Frame
    sync_word: int
    receptions: Sequence[Reception]  # one per gateway
    evidence: float  # ln of the odds that there is such a frame
    doubt: float  # the chance that it is really another


@dataclass(frozen=True)
class Combined:
    burst: Burst
    symbols: Sequence[np.ndarray]  # per block, the log-likelihoods of its quasi-SF symbols: shape (columns, 2^sf)
    tails: Sequence[Tail]
