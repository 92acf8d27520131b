"""How often generated firmware may send."""

import math
from typing import NamedTuple

from sfstream.planner.packet import PlannedPacket
from sfstream.support.errors import require

DEFAULT_INTERVAL_S = 10
DEFAULT_DUTY = 0.1
LONGEST_INTERVAL_S = 2**31 // 1000  # millis() is 32 bits wide


class Pacing(NamedTuple):
    interval_ms: int  # the least from start to start
    airtime_factor: int  # the least multiple of each packet's own airtime, which no interval overrides


def pacing(plan: PlannedPacket) -> Pacing:
    least_s = plan.least_interval_s or plan.airtime_s / DEFAULT_DUTY
    interval_s = max(least_s, DEFAULT_INTERVAL_S) if plan.interval_s is None else plan.interval_s
    require(interval_s <= LONGEST_INTERVAL_S, f"a sketch waits at most {LONGEST_INTERVAL_S} s between packets")
    return Pacing(math.ceil(1e3 * interval_s), math.ceil(round(least_s / plan.airtime_s, 6)))
