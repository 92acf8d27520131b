"""Where a packet that one gateway heard should lie at another."""

import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

from sfstream.rx.channel import Channel
from sfstream.rx.scheduling.acquirer import Found

MAX_OFFSET_S = 1.1  # between any two gateways' clocks, until a packet has shown it
STEADY_S, CLOCK_ERROR = 2e-3, 50e-6  # an offset holds this well, plus this share of the time since it was seen
BLURRED_SNR, BLURRED_CHIRPS = 2.0, 32  # so weak a packet's start can be whole blocks off
MOVED_LLR = -3.0  # the odds that an offset has jumped, as after lost samples


class Expectation(NamedTuple):
    chip: float  # of the payload's start, by the last offset seen
    tolerance: float  # infinite if none has been seen
    home_chip: float
    reach: float
    size: int  # chips in a chirp

    @property
    def span(self) -> tuple[float, float]:
        """Everywhere that it could be."""
        blur, drift = BLURRED_CHIRPS * self.size, min(self.tolerance, self.reach) if self.chip != self.home_chip else 0
        low, high = self.home_chip - self.reach, self.home_chip + self.reach
        return min(low, self.chip - drift) - blur, max(high, self.chip + drift) + blur

    @property
    def is_sharp(self) -> bool:
        return self.tolerance < self.reach / 4

    def llr(self, sync: Found) -> float:
        """ln of the odds, by time alone, that this sync is on the same packet."""
        chip, (low, high) = sync.chip(0), self.span
        if not low <= chip <= high:
            return -math.inf
        miss = abs(chip - self.chip)
        if not self.is_sharp:
            return -min(1, miss / self.reach)
        if miss < self.tolerance:
            return math.log(self.reach / self.tolerance)
        blurred = sync.snr < BLURRED_SNR or sync.error_probability > 0.01
        in_chirp = abs((miss + self.size / 2) % self.size - self.size / 2)  # whole chirps leave this alone
        if blurred and miss < (BLURRED_CHIRPS + 0.5) * self.size and in_chirp < self.tolerance:
            return math.log(self.reach / self.tolerance) / 2
        return MOVED_LLR


class Clocks:
    """The offset between each pair of gateways, as the last packet that both heard showed it."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._seen: dict[tuple[Hashable, Hashable], tuple[float, float]] = {}
        self.reach_chips = MAX_OFFSET_S * channel.bandwidth_hz  # grows as the clocks drift apart

    def expect(self, home: Hashable, chip: float, other: Hashable) -> Expectation:
        chips_per_s, size = self._channel.bandwidth_hz, 2**self._channel.sf
        then, offset = self._seen.get((home, other), (math.inf, 0.0))
        tolerance = STEADY_S * chips_per_s + CLOCK_ERROR * abs(chip - then)
        return Expectation(chip + offset, tolerance, chip, MAX_OFFSET_S * chips_per_s, size)

    def learn(self, chips: Mapping[Hashable, float]) -> None:
        for home, chip in chips.items():
            self._seen |= {(home, other): (chip, there - chip) for other, there in chips.items()}
        widest = max((abs(offset) for _, offset in self._seen.values()), default=0.0)
        self.reach_chips = max(MAX_OFFSET_S * self._channel.bandwidth_hz, 1.1 * widest)
