"""What travels between the operators. Every item is plain data, and this module imports no algorithm.

    Samples → Baseband → Dechirped → Accumulated → Detected → Burst → Burst → Combined → Packet

Places in the stream are in *chips* (1 / bandwidth) since it began, and frequencies in *bins* (bandwidth / 2^sf).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sfstream.protocols.frame import Frame
from sfstream.rx.channel import Channel

DELIMITER_CHIRPS = 4  # whole chirps between preamble and payload: two of the sync word, and two down-chirps
LONGEST_REACH = 128
CANDIDATE_FIELDS = ("row", "chirps", "column", "slope", "margin")


@dataclass(frozen=True)
class Samples:
    """A chunk of a radio's stream. Where `start` jumps ahead of the previous chunk's end, that many were lost."""

    iq: np.ndarray  # complex64, finite, full scale 1
    start: int  # index of the first sample since the stream began
    rate_hz: float
    center_hz: float
    resync: bool = False  # an unknown number of samples was lost before this chunk
    port: int = 0  # which of the radio's receive channels


@dataclass(frozen=True)
class Baseband:
    """One channel, centred, at two samples per chip."""

    iq: np.ndarray  # complex64
    start: int  # index of the first sample, at that rate, since the stream began
    channel: Channel


@dataclass(frozen=True)
class Dechirped:
    """The baseband's correlation with an up-chirp, in which a preamble is a column of pulses."""

    baseband: Baseband
    rows: np.ndarray  # one per chirp of the baseband, one column per half chip of lag, at unit noise power

    @property
    def first_row(self) -> int:
        return self.baseband.start // self.rows.shape[1]


class Window(NamedTuple):
    """A sliding sum over rows."""

    chirps: int
    step: int  # rows between evaluations
    slopes: int  # tried on each side of zero, one chip of walk per window apart


@dataclass(frozen=True)
class Accumulated:
    """The places at which a window's sum passed its threshold."""

    dechirped: Dechirped
    candidates: np.ndarray  # records of CANDIDATE_FIELDS
    windows: Sequence[Window]
    max_drift: float  # that was allowed for, in bins per chirp


@dataclass(frozen=True)
class Preamble:
    """A run of up-chirps. The fields after `snr` are hints, which only faint preambles need."""

    start_chip: float  # where the first chirp starts, less the carrier offset in bins: up-chirps show only that
    chirps: int
    snr: float  # of one chirp after dechirping, as a ratio
    significance: float = 0.0  # -ln of how many such runs noise makes in a second
    slope: float = 0.0  # chips by which each chirp comes later than the one before
    doppler: float = 0.0  # cycles by which the phase turns from chirp to chirp, in the middle of the run
    drift: float = 0.0  # bins per chirp
    coherence_chirps: int = 1  # over which `doppler` and `drift` added the chirps in phase; 1 if they are unknown
    jerk: float | None = None  # by which `drift` changes from chirp to chirp, where that is known


@dataclass(frozen=True)
class Detected:
    """A stretch of baseband, and the preambles found up to its end. Stretches follow each other without a gap."""

    baseband: Baseband
    preambles: Sequence[Preamble]  # one may be reported many times
    reach_chirps: int = LONGEST_REACH  # by which a preamble may begin before its stretch


@dataclass(frozen=True)
class Offsets:
    """Where each of some chirps lies. At `t` chips into the stream, such a chirp's phase is, in cycles,

    chirp_cycles(t - start_chip, value) + phase_cycles + cfo_bins * ((t - start_chip) / 2^sf - 1 / 2)
    """

    start_chip: np.ndarray
    cfo_bins: np.ndarray
    phase_cycles: np.ndarray

    def __len__(self) -> int:
        return len(self.start_chip)

    def __getitem__(self, which: slice | np.ndarray) -> "Offsets":
        return Offsets(self.start_chip[which], self.cfo_bins[which], self.phase_cycles[which])


@dataclass(frozen=True)
class Paths:
    """How each of some chirps arrived. No chirp has a part in the estimate of its own gains."""

    delays_chips: tuple[int, ...]  # after the chirp's start
    gains: np.ndarray  # (chirps, paths): the expected complex amplitude in the baseband, zero if its phase is unknown
    variances: np.ndarray  # (chirps, paths): the power that the gains leave unexplained
    coherence_chirps: float = np.inf  # how long a gain lasts

    @classmethod
    def unknown(cls, chirps: int) -> "Paths":
        """For a step that finds no gains. The next one measures the power on the preamble, and does without phase."""
        return cls((0,), np.zeros((chirps, 1), complex), np.zeros((chirps, 1)))

    def __getitem__(self, which: slice | np.ndarray) -> "Paths":
        return Paths(self.delays_chips, self.gains[which], self.variances[which], self.coherence_chirps)

    @property
    def powers(self) -> np.ndarray:
        return self.gains.real**2 + self.gains.imag**2 + self.variances


@dataclass(frozen=True)
class View:
    """One gateway's samples of one packet. Its arrays run over `preamble` chirps, the delimiter, and the payload."""

    baseband: Baseband
    start_chip: float  # of the packet, whose preamble may be longer than the part in view
    preamble: int
    offsets: Offsets  # from `sync`, coarse; from `estimate_offsets`, fitted to the whole packet
    paths: Paths
    # The integer CFO/STO ambiguity: the probability that the chirps are really this many chips later and bins higher.
    ambiguity: Mapping[int, float] = field(default_factory=lambda: {0: 1.0})
    jumps: tuple[int, ...] = ()  # the chirps before which the carrier jumped
    offset_sds: Offsets | None = None  # the standard deviations of the offsets, where a step knows them

    def of_payload(self, chirps: range) -> slice:
        """Where these payload chirps lie in the arrays."""
        return slice(self.preamble + DELIMITER_CHIRPS + chirps.start, self.preamble + DELIMITER_CHIRPS + chirps.stop)


@dataclass(frozen=True)
class Burst:
    """One packet's samples and frame. It needs nothing else from the stream."""

    channel: Channel
    frame: Frame
    sync_word: int
    views: Sequence[View]  # one per gateway, the strongest first
    frame_llr: float = np.inf  # ln of the odds that there is such a frame, and not a bare preamble
    frame_error_probability: float = 0.0  # that it is really another
    # What one built-in step has read of it, so that the next need not. Any other step between them makes it void.
    reading: object = field(default=None, repr=False, compare=False)


@dataclass(frozen=True)
class Combined:
    """The quasi-SF symbols: for each block, the log-likelihood of every value in every column, as (columns, 2^sf)."""

    burst: Burst
    symbols: Sequence[np.ndarray]  # one for each of `frame.blocks`
    tail: Sequence[np.ndarray] = ()  # likewise, for the blocks of the check tail


class Codewords(NamedTuple):
    """What a decoder makes of one block."""

    values: np.ndarray  # (codewords, columns), best first
    probabilities: np.ndarray  # each codeword's posterior
    unlisted: float  # that of all the others
    llr: float  # ln of the mean likelihood over every codeword

    @property
    def error_probability(self) -> float:
        """That the best is wrong."""
        return float(self.probabilities[1:].sum() + self.unlisted)
