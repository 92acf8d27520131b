"""What the times of a file's captures say about samples lost between them, given how coarse the times are."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from sfstream.io.times import stated_time

FINEST_S = 2e-6  # two times, each cut to the microseconds that Python keeps
CLOCKS_DIFFER = 2e-4  # the recorder's against the radio's, at most
FEWEST_ROUND_STAMPS = 4  # fewer may fall on tenths of a second by design


def lost_by_time(stamps: Sequence[Any], rows: Sequence[int], rate_hz: float, name: str) -> list[int]:
    """For each capture after the first, the samples missing before it: 0 where rounded times explain the difference."""
    times = [stated_time(stamp, name) for stamp in stamps]
    missing = [
        round((resumed - began).total_seconds() * rate_hz) - (end - row) if began and resumed else 0
        for (began, resumed), (row, end) in zip(pairwise(times), pairwise(rows), strict=True)
    ]
    tick = 1 + rate_hz * _resolution_s([stamp for stamp, time in zip(stamps, times, strict=True) if time])
    small = [count for count in missing if abs(count) <= tick]
    # Rounding errors cancel from one capture to the next, and losses add up.
    if sum(small) > tick * (1 + len(missing) - len(small)) + CLOCKS_DIFFER * (rows[-1] - rows[0]):
        tick = 1 + rate_hz * FINEST_S
    return [count if count > tick else 0 for count in missing]


def _resolution_s(stamps: Sequence[str]) -> float:
    fractions = [found[1] if (found := re.search(r"[.,](\d+)", stamp)) else "" for stamp in stamps]
    digits = max((len(fraction.rstrip("0")) for fraction in fractions), default=0)  # writers pad with zeros
    if len(fractions) < FEWEST_ROUND_STAMPS:
        digits = max(digits, min(3, max(map(len, fractions), default=0)))
    return max(10.0**-digits, FINEST_S)
