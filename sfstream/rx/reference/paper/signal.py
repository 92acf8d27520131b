"""The received signal and its model (Section 5.3.1, Eq. 5 and 6). Samples come two to a chip."""

from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from sfstream.phy.chirps import chirp_cycles, phasors
from sfstream.rx.buffer import SampleBuffer

DELIMITER_LENGTH = 4.25  # in chirps: two of the sync word and 2.25 down-chirps


class ThreeOffsets(NamedTuple):
    """The paper's three offsets."""

    sto_chips: float  # τ0: where the first payload chirp starts, since the stream began
    cfo_bins: float  # δ
    sfo_chips: float = 0.0  # η: how much later each chirp comes than the one before would have it


@dataclass(frozen=True)
class Fit:
    """One packet at one gateway, in the paper's terms. Times are in chirps from the payload's start."""

    buffer: SampleBuffer
    sf: int
    offsets: ThreeOffsets
    preamble: int = 8  # chirps
    snr: float = 0.0  # of one chirp's peak, as a ratio of powers
    tracked: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))  # start and δ of chirps 0, 1, ...

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each chirp's start in chips, by τs = τ0 + sη (Eq. 8b), and its δ. A tracker's findings take precedence."""
        sto, cfo, sfo = self.offsets
        starts = sto + times * (2**self.sf + sfo) + (times < 0)  # real chips send the payload one chip early
        cfos = np.full(len(times), cfo)
        known = (times >= 0) & (times < len(self.tracked))
        starts[known], cfos[known] = self.tracked[times[known].astype(int)].T
        return starts, cfos

    def chip(self, time: float) -> float:
        return float(self.locate(np.array([time]))[0][0])


@cache
def up_chirp(sf: int) -> np.ndarray:
    """Eq. 1 for the value 0."""
    return phasors(chirp_cycles(np.arange(2 * 2**sf) / 2, 0, sf))


def windows(buffer: SampleBuffer, sf: int, starts: np.ndarray, cfos: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One chirp of samples from each start, without δ and the noise outside the band; and the τ that each has left."""
    size, firsts = 2**sf, np.rint(2 * starts).astype(int)
    samples = np.stack([buffer.read(first, first + 2 * size) for first in firsts])
    spectra = np.fft.fft(samples * phasors(-np.outer(cfos, np.arange(2 * size) / (2 * size))))
    spectra[:, size // 2 : -size // 2] = 0
    return np.fft.ifft(spectra), starts - firsts / 2


def despread(samples: np.ndarray, sf: int, stos: np.ndarray, value: int, slope: int = 1) -> np.ndarray:
    """Windows over the chirp that they are thought to hold. If that and the offsets are right, a constant is left."""
    return samples * phasors(-slope * chirp_cycles(np.arange(2 * 2**sf) / 2 - stos[:, None], value, sf))
