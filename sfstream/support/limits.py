"""The --max-ppm and --max-drift to advise, given the most that was seen."""

import math

from sfstream.support.units import MOST_DRIFT_HZ_S, MOST_PPM

HEADROOM = 1.15  # the next packet may stray further
LEAST_CARRIER_HZ = 1e6  # below it, a channel's frequency is only an offset within a recording


def ample_ppm(ppm: float) -> int:
    return min(5 * math.ceil(HEADROOM * ppm / 5), MOST_PPM)


def ample_drift_hz_s(drift_hz_s: float) -> int:
    return min(50 * math.ceil(HEADROOM * drift_hz_s / 50), MOST_DRIFT_HZ_S)
