"""Many nodes that share a channel and do not listen before they send."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from sfstream.support.errors import require

LEAST_LOAD, MOST_LOAD = 0.01, 100.0
MOST_SPREAD_DB = 100.0


def check_traffic(load: float | None, spread_db: float) -> None:
    if load is not None:
        require(LEAST_LOAD <= load <= MOST_LOAD, f"the load must be {LEAST_LOAD:g} to {MOST_LOAD:g}, not {load:g}")
    require(0 <= spread_db <= MOST_SPREAD_DB, f"the spread must be 0 to {MOST_SPREAD_DB:g} dB, not {spread_db:g}")


def check_distinct(length: int, count: int) -> None:
    require(count <= 256**length, f"{count} packets cannot all differ with --length {length}; make them longer")


def poisson_starts(lengths: Sequence[int], load: float, rng: np.random.Generator) -> list[int]:
    """From 0 on, at the rate that keeps `load` packets of these lengths on the air on average."""
    waits = rng.exponential(sum(lengths) / len(lengths) / load, len(lengths) - 1)
    return [round(start) for start in accumulate(waits.tolist(), initial=0.0)]


def peak_power(starts: Sequence[int], stops: Sequence[int], powers: Sequence[float]) -> float:
    """The most that is on the air at once. A packet that stops where another starts does not overlap it."""
    steps = [*zip(starts, powers, strict=True), *((stop, -power) for stop, power in zip(stops, powers, strict=True))]
    return max(accumulate(step for _, step in sorted(steps)))


def distinct_payloads(length: int, count: int, rng: np.random.Generator) -> list[bytes]:
    """Random and all different, so that a payload names its packet."""
    check_distinct(length, count)
    payloads: dict[bytes, None] = {}
    while len(payloads) < count:
        payloads[rng.bytes(length)] = None
    return list(payloads)
