"""The samples that send a plan: the chip's waveform, with soft edges."""

import math

import numpy as np

from sfstream.phy import coding
from sfstream.phy.chirps import Waveform, phasors
from sfstream.planner import Plan
from sfstream.support.errors import require
from sfstream.support.units import format_hz

AMPLITUDE = 0.7  # of full scale, since a radio's interpolation overshoots where a chirp wraps
EDGE_CHIPS = 8  # a raised cosine, within the packet; it takes under 0.02 dB from the shortest
PART_SAMPLES = 2**15  # keeps the temporaries in cache
MOST_PREPARED = 2**25


class Signal:
    """One packet, `offset_hz` from the samples' centre. Its phase is one function of time, so it never steps."""

    def __init__(self, plan: Plan, rate_hz: float, offset_hz: float) -> None:
        modem = plan.sent.modem
        least_hz = 2 * abs(offset_hz) + modem.bandwidth_hz
        require(
            least_hz <= rate_hz * 1.001,
            f"this packet needs a --rate of at least {format_hz(round(least_hz, -2))}, not {format_hz(rate_hz)}",
        )
        self._waveform = Waveform(modem, coding.encode(modem, plan.sent.fifo), plan.sent.inverted_symbols)
        self._chips_per_sample, self._cycles_per_sample = modem.bandwidth_hz / rate_hz, offset_hz / rate_hz
        self.count = math.ceil(self._waveform.chips / self._chips_per_sample)
        self._prepared = np.zeros(0, np.complex64)

    def prepare(self) -> None:
        """Compute it now, as far as memory allows, so that a radio does not have to wait."""
        self._prepared = self.samples(0, min(self.count, MOST_PREPARED))

    def samples(self, first: int, stop: int) -> np.ndarray:
        """Zeros beyond its end."""
        if stop <= len(self._prepared):
            return self._prepared[first:stop]
        samples = np.zeros(stop - first, np.complex64)
        for start in range(first, min(stop, self.count), PART_SAMPLES):
            index = np.arange(start, min(start + PART_SAMPLES, stop, self.count))
            samples[start - first :][: len(index)] = self._at(index)
        return samples

    def _at(self, index: np.ndarray) -> np.ndarray:
        chips = index * self._chips_per_sample
        samples = AMPLITUDE * phasors(self._waveform.cycles(chips) + index * self._cycles_per_sample)
        from_edge = np.minimum(chips, self._waveform.chips - chips)
        edge = from_edge < EDGE_CHIPS
        samples[edge] *= np.sin(np.pi / 2 * from_edge[edge] / EDGE_CHIPS) ** 2
        return samples
