"""Whether a packet may be sent, and how soon the next may follow."""

import math
from dataclasses import dataclass, field

from sfstream.planner import Plan, regions
from sfstream.planner.firmware.pacing import DEFAULT_DUTY
from sfstream.support.errors import require
from sfstream.support.log import warn


@dataclass(frozen=True)
class Rules:
    """Those of each plan's region at `freq_hz`. A file radiates nothing, so there a breach only draws a warning."""

    freq_hz: float
    radiates: bool
    duty: float | None = None
    interval_s: float | None = None
    _said: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        require(0 < self.freq_hz < math.inf, f"the frequency must be above 0, not {self.freq_hz:g}")
        require(self.duty is None or 0 < self.duty <= 1, "the duty cycle must be above 0, and at most 1 or 100%")
        require(self.interval_s is None or 0 < self.interval_s < math.inf, "the interval must be above 0 seconds")

    def period_s(self, plan: Plan) -> float:
        """The least from this packet's start to the next's. Raises if it may not be sent at all."""
        require(isinstance(plan, Plan), f'send takes plans, like plan("hi"), not {type(plan).__name__}')
        duty = self.duty or (DEFAULT_DUTY if self.radiates and plan.region is None else 1)
        least_s, rule = plan.airtime_s / duty, f"duty cycle: {100 * duty:g}%"
        if plan.region is not None:
            ruled = regions.ruling(plan.region, self.freq_hz, plan.sent.modem.bandwidth_hz, plan.airtime_s)
            require(not (self.radiates and ruled.breaches), f"this packet may not be sent. {'; '.join(ruled.breaches)}")
            self._warn_once(*ruled.breaches, *ruled.cautions)
            if self.radiates:
                self._warn_once(
                    f"power: a radio's gain is not calibrated; keep to {ruled.eirp_dbm:g} dBm EIRP yourself"
                )
            least_s, rule = max((least_s, rule), (ruled.least_interval_s, ruled.pacing_rule))
        interval_s = self.interval_s or plan.interval_s or 0
        if 0 < interval_s < least_s:
            self._warn_once(f"{rule}, so packets start further apart than {interval_s:g} s")
        return max(least_s, interval_s)

    def _warn_once(self, *warnings: str) -> None:
        for warning in warnings:
            if warning not in self._said:
                self._said.add(warning)
                warn(warning)
