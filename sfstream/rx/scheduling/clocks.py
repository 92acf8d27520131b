"""Where a packet that one gateway heard should lie at another."""

import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

from sfstream.rx.channel import Channel, chips_per_cycle
from sfstream.rx.scheduling.acquirer import Found

MAX_OFFSET_S = 1.1  # between any two gateways' clocks, until a packet has shown it
STEADY_S, CLOCK_ERROR = 2e-3, 50e-6  # an offset holds this well, plus this share of the time since it was seen
# Most often it holds far better, once the clocks' rates are allowed for: to the nodes' places and the tuners' errors.
HOLDING_SHARE, PULSE_SD_CHIPS, RATE_ERROR = 0.8, 6.0, 3e-6
BLURRED_SNR, BLURRED_CHIRPS = 2.0, 32  # so weak a packet's start can be whole blocks off
MOVED_LLR = -3.0  # the odds that an offset has jumped, as after lost samples


class Expectation(NamedTuple):
    chip: float  # of the payload's start, by the last offset seen
    tolerance: float  # infinite if none has been seen
    home_chip: float
    reach: float
    size: int  # chips in a chirp
    cfo_bins: float  # by which its carrier was higher then
    pulse: float  # the payload's start less the carrier offset, if that difference is the clocks'
    pulse_sd: float

    @property
    def span(self) -> tuple[float, float]:
        """Everywhere that it could be."""
        blur, drift = BLURRED_CHIRPS * self.size, min(self.tolerance, self.reach) if self.chip != self.home_chip else 0
        low, high = self.home_chip - self.reach, self.home_chip + self.reach
        return min(low, self.chip - drift) - blur, max(high, self.chip + drift) + blur

    @property
    def is_sharp(self) -> bool:
        return self.tolerance < self.reach / 4

    def pulse_llr(self, pulse: float) -> float:
        """ln of the odds that a preamble is the packet's, by where within a chirp its pulses lie."""
        if not self.is_sharp:
            return 0.0
        miss = abs((pulse - self.pulse + self.size / 2) % self.size - self.size / 2)
        steady = math.exp(-((miss / self.pulse_sd) ** 2) / 2) * max(
            1, self.size / (math.sqrt(2 * math.pi) * self.pulse_sd)
        )
        loose = (miss < self.tolerance) * max(1, self.size / (2 * self.tolerance))
        return math.log(HOLDING_SHARE * steady + (1 - HOLDING_SHARE) * loose + math.exp(MOVED_LLR))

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


class _Seen(NamedTuple):
    """How one gateway differed from another."""

    when_chip: float = math.inf
    chips: float = 0.0
    bins: float = 0.0


class Clocks:
    """The offset between each pair of gateways, as the last packets showed it: directly, or through a third."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._seen: dict[Hashable, dict[Hashable, _Seen]] = {}
        self.reach_chips = MAX_OFFSET_S * channel.bandwidth_hz  # grows as the clocks drift apart

    def expect(self, home: Hashable, sync: Found, other: Hashable) -> Expectation:
        chips_per_s, size, chip = self._channel.bandwidth_hz, 2**self._channel.sf, sync.chip(0)
        routes = [
            [first] if between is other else [first, self._seen[between].get(other, _Seen())]
            for between, first in self._seen.get(home, {}).items()
        ]
        route = min(routes, key=lambda legs: sum(abs(chip - leg.when_chip) for leg in legs), default=[_Seen()])
        age = sum(abs(chip - leg.when_chip) for leg in route)
        route = route if age < math.inf else []
        offset, bins = sum(leg.chips for leg in route), sum(leg.bins for leg in route)
        gained = -chips_per_cycle(self._channel) * sum(leg.bins * (chip - leg.when_chip) for leg in route) / size
        pulse = chip + offset + gained - sync.cfo_bins - bins, PULSE_SD_CHIPS + RATE_ERROR * age
        tolerance = STEADY_S * chips_per_s + CLOCK_ERROR * age
        return Expectation(chip + offset, tolerance, chip, MAX_OFFSET_S * chips_per_s, size, bins, *pulse)

    def learn(self, views: Mapping[Hashable, Found]) -> None:
        places = {gateway: (view.chip(0), view.cfo_bins) for gateway, view in views.items()}
        for home, (chip, bins) in places.items():
            apart = {other: _Seen(chip, there - chip, theirs - bins) for other, (there, theirs) in places.items()}
            self._seen.setdefault(home, {}).update(apart)
        widest = max((abs(each.chips) for others in self._seen.values() for each in others.values()), default=0.0)
        self.reach_chips = max(MAX_OFFSET_S * self._channel.bandwidth_hz, 1.1 * widest)
