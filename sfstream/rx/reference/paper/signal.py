"""The received signal and its model (Section 5.3.1, Eq. 5 and 6). Samples come two to a chip."""

from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from sfstream.phy.chirps import chirp_cycles

DELIMITER_CHIRPS = 4.25  # two sync chirps and 2.25 down-chirps


class Tape:
    """Stretches of one gateway's baseband. What was never heard, or is forgotten, reads as silence."""

    def __init__(self) -> None:
        self._pieces: list[tuple[int, np.ndarray]] = []

    def append(self, start: int, iq: np.ndarray) -> None:
        if self._pieces:
            last_start, last = self._pieces[-1]
            if last_start + len(last) == start and len(last) < 2**15:  # tiny chunks would make reading slow
                start, iq = last_start, np.concatenate([self._pieces.pop()[1], iq])
        self._pieces.append((start, iq))

    def forget_before(self, sample: float) -> None:
        self._pieces = [(start, iq) for start, iq in self._pieces if start + len(iq) > sample]

    def copy(self) -> "Tape":
        """Shares the samples, and keeps them when this tape forgets them."""
        other = Tape()
        other._pieces = list(self._pieces)
        return other

    def read(self, start: int, stop: int) -> np.ndarray:
        out = np.zeros(stop - start, np.complex64)
        for at, iq in self._pieces:
            first, last = max(start, at), min(stop, at + len(iq))
            if first < last:
                out[first - start : last - start] = iq[first - at : last - at]
        return out


class Offsets(NamedTuple):
    """The paper's three offsets."""

    sto_chips: float  # τ0: where the first payload chirp starts, since the stream began
    cfo_bins: float  # δ
    sfo_chips: float = 0.0  # η: how much later each chirp comes than the one before would have it


@dataclass(frozen=True)
class View:
    """One packet at one gateway. Times are in chirps from the payload's start, so the preamble's are negative."""

    tape: Tape
    sf: int
    offsets: Offsets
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


def phasor(cycles: np.ndarray) -> np.ndarray:
    angles = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)


@cache
def up_chirp(sf: int) -> np.ndarray:
    """Eq. 1 for the value 0."""
    return phasor(chirp_cycles(np.arange(2 * 2**sf) / 2, 0, sf))


def windows(tape: Tape, sf: int, starts: np.ndarray, cfos: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One chirp of samples from each start, without δ and the noise outside the band; and the τ that each has left."""
    size, firsts = 2**sf, np.rint(2 * starts).astype(int)
    samples = np.stack([tape.read(first, first + 2 * size) for first in firsts])
    spectra = np.fft.fft(samples * phasor(-np.outer(cfos, np.arange(2 * size) / (2 * size))))
    spectra[:, size // 2 : -size // 2] = 0
    return np.fft.ifft(spectra), starts - firsts / 2


def despread(samples: np.ndarray, sf: int, stos: np.ndarray, value: int, slope: int = 1) -> np.ndarray:
    """Windows over the chirp that they are thought to hold. If that and the offsets are right, a constant is left."""
    return samples * phasor(-slope * chirp_cycles(np.arange(2 * 2**sf) / 2 - stos[:, None], value, sf))
