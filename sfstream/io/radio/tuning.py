"""Where to tune and how fast to sample, given the channels to be heard."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from sfstream.support.errors import require
from sfstream.support.units import format_hz

USABLE_SHARE = 0.8  # of the sampled band; radios' decimation filters roll off beyond it
MIN_GUARD_HZ = 25e3  # a 28 ppm crystal at 868 MHz
MIN_DEFAULT_RATE_HZ = 1e6  # HackRF's lowest; below it, one RTL-SDR buffer lasts half a second
STOP_BANDWIDTHS = 1.25  # from a channel's centre to where the receiver's filter has removed a spike
CHEAP_RATE_HZ = 2.5e6  # the most that is worth spending on that
RATE_STEP_HZ = 500e3  # every LoRa bandwidth divides it


@dataclass(frozen=True)
class Band:
    """The channels that must lie within the samples."""

    freqs_hz: tuple[float, ...]
    bandwidth_hz: float
    stray_hz: float = 0.0  # how far from a channel the receiver seeks carriers

    @property
    def middle_hz(self) -> float:
        return (min(self.freqs_hz) + max(self.freqs_hz)) / 2

    @property
    def clearance_hz(self) -> float:
        """From a channel's centre to the nearest frequency that a mistuned transmitter leaves free."""
        return self.bandwidth_hz / 2 + max(self.bandwidth_hz / 4, MIN_GUARD_HZ, self.stray_hz)

    def _farthest_hz(self, center_hz: float) -> float:
        return max(abs(freq_hz - center_hz) for freq_hz in self.freqs_hz)

    def least_rate_hz(self, center_hz: float) -> float:
        return 2 * self._farthest_hz(center_hz) + self.bandwidth_hz

    def ample_rate_hz(self, center_hz: float) -> float:
        return 2 * (self._farthest_hz(center_hz) + self.clearance_hz) / USABLE_SHARE

    def is_clear(self, freq_hz: float) -> bool:
        return all(abs(freq_hz - channel_hz) >= self.clearance_hz - 1 for channel_hz in self.freqs_hz)

    def centers_hz(self) -> list[float]:
        """Centres that keep the DC spike off every channel: the best first, and then the one for the lowest rate."""
        between = ((low + high) / 2 for low, high in pairwise(sorted(self.freqs_hz)))
        beside = (freq_hz + side * self.clearance_hz for side in (-1, 1) for freq_hz in self.freqs_hz)
        near_hz = min(filter(self.is_clear, (*between, *beside)), key=self._farthest_hz)
        far_hz = min(self.freqs_hz) - max(STOP_BANDWIDTHS * self.bandwidth_hz, self.clearance_hz)
        return [far_hz, near_hz] if self.ample_rate_hz(far_hz) <= CHEAP_RATE_HZ else [near_hz]


def describe_ranges(ranges: Sequence[tuple[float, float]]) -> str:
    if len(ranges) > 8:
        return f"{len(ranges)} values from {format_hz(min(ranges)[0])} to {format_hz(max(ranges)[1])}"
    return ", ".join(format_hz(a) if a == b else f"{format_hz(a)} to {format_hz(b)}" for a, b in ranges)


def is_listed(supported: Sequence[tuple[float, float]], rate_hz: float) -> bool:
    """To the hertz, since drivers round. A driver that lists nothing rules nothing out."""
    return not supported or any(low - 1 <= rate_hz <= high + 1 for low, high in supported)


def next_listed_hz(supported: Sequence[tuple[float, float]], rate_hz: float) -> float:
    """The lowest supported rate from this one up; failing that, the highest there is."""
    ample = [max(low, rate_hz) for low, high in supported if high >= rate_hz]
    return min(ample) if ample else max(high for _, high in supported)


def choose_rate_hz(supported: Sequence[tuple[float, float]], wanted_hz: float, least_hz: float) -> float:
    """A low supported rate that is ample, and round if that costs little; failing that, the highest there is."""
    wanted_hz = max(wanted_hz, MIN_DEFAULT_RATE_HZ)
    first = math.ceil(wanted_hz / RATE_STEP_HZ)
    for steps in range(first, 2 * first):
        if not supported or any(low <= steps * RATE_STEP_HZ <= high for low, high in supported):
            return steps * RATE_STEP_HZ
    rate_hz = next_listed_hz(supported, wanted_hz)
    require(
        rate_hz >= least_hz,
        f"these channels span {format_hz(least_hz)}, but the radio samples at most {format_hz(rate_hz)}",
    )
    return rate_hz
