"""Where a preamble seems to be, and whether it may be only another signal's shadow."""

import math
from typing import NamedTuple

from sfstream.kernels.slope_sums import GROUP, MOST_POWER
from sfstream.rx.branches import REACH

SHADOW_SNR = 0.1  # of a packet's chirps: other slopes see less of them than this


class Sighting(NamedTuple):
    snr: float  # of a typical window
    start_s: float
    stop_s: float
    offset_hz: float  # from the band's centre
    bandwidth_hz: float
    sf: int
    inverted: bool

    def is_like(self, other: "Sighting") -> bool:
        """Whether one receiver hears both. Half of its reach is left for their errors."""
        is_near = abs(self.offset_hz - other.offset_hz) < REACH / 2 * self.bandwidth_hz
        return is_near and (self.bandwidth_hz, self.sf, self.inverted) == (other.bandwidth_hz, other.sf, other.inverted)

    def _shares_band_with(self, other: "Sighting") -> bool:
        """The next channel's preamble must not seem to, but a long sum gathers even the other's skirts."""
        is_long = (self.stop_s - self.start_s) * self.bandwidth_hz > GROUP**2 * 2**self.sf
        half_width = 0.5 + (REACH if is_long else -REACH / 2)
        return abs(self.offset_hz - other.offset_hz) < half_width * (self.bandwidth_hz + other.bandwidth_hz)

    def meets(self, other: "Sighting") -> bool:
        return self.start_s < other.stop_s and other.start_s < self.stop_s

    def is_outshone_by(self, other: "Sighting") -> bool:
        """A loud signal shows faintly at other slopes."""
        is_faint = self.snr < min(MOST_POWER, SHADOW_SNR * other.snr)
        return is_faint and self._shares_band_with(other)

    def may_be_cast_by(self, other: "Sighting") -> bool:
        """It shows strongly at its own, which two SFs more at twice the bandwidth have too."""
        is_parallel = math.isclose(self.bandwidth_hz**2 / 2**self.sf, other.bandwidth_hz**2 / 2**other.sf)
        return (is_parallel and self._shares_band_with(other)) or self.is_outshone_by(other)
