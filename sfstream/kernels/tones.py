"""Steady tones."""

import numpy as np

from sfstream.kernels.compiled import helper
from sfstream.kernels.lanes import LANES, load, splat, store, times


@helper
def fill_tone(cycles: float, step: float, out: np.ndarray, count: int) -> None:
    """From this phase, in steps of so many cycles. The count is rounded up to whole vectors."""
    first = complex(np.cos(2 * np.pi * cycles), np.sin(2 * np.pi * cycles)) if cycles else 1 + 0j
    stride, turn = 1 + 0j, complex(np.cos(2 * np.pi * step), np.sin(2 * np.pi * step))
    for lane in range(LANES):
        out[lane] = first * stride
        stride *= turn
    lanes, value = load(out, 0), stride
    for i in range(LANES, count, LANES):
        store(out, i, times(lanes, splat(value)))
        value *= stride
