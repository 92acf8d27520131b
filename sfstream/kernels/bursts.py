"""The noise floor beneath bursts, and the weights that bring them down to it."""

import numpy as np

from sfstream.kernels.compiled import kernel
from sfstream.kernels.moments import WINDOW

LOWEST_LEVEL_BIAS = 0.92  # the quietest of some dozens of windows of noise, over their mean
LOUD_WINDOW = 1.3  # over the floor, by seven standard deviations of a window of white noise
SHORT_RUN, LONG_RUN = 8, 64  # samples: even steps from one sample to a window
# Powers over the floor that noise reaches about once in 10,000 tries.
LOUD_SAMPLE, LOUD_SHORT_RUN, LOUD_LONG_RUN = 9.0, 2.9, 1.55


@kernel("boolean(float64[::1], float64[::1], boolean[::1])")
def find_floors(levels: np.ndarray, floors: np.ndarray, suspects: np.ndarray) -> bool:
    """For the middle of three blocks of levels, and a window either side. Says whether the suspects may hold a packet.

    A floor is the highest level that lasts a block, in or beside its window: steps stay and bursts go. Silence is
    skipped. Suspects are the loud windows and their neighbours.
    """
    count, width = len(floors), len(floors) - 2
    for i in range(count):
        floors[i], suspects[i] = 0, False
    for first in range(2 * width + 1):
        lowest = np.inf
        for i in range(width):
            level = levels[np.uint64(first + i)]
            lowest = min(lowest, level if level > 0 else np.inf)
        for i in range(max(0, first - width), min(count, first + 2)):
            floors[np.uint64(i)] = max(floors[np.uint64(i)], lowest / LOWEST_LEVEL_BIAS)
    streak, may_hold_packet = 0, False
    for i in range(count):
        streak = (streak + 1) * (levels[width - 1 + i] > LOUD_WINDOW * floors[i])
        if streak:  # a short or fading packet is a burst too, but a wanted one: it lasts, or leaves the block
            suspects[max(0, i - 1)] = suspects[i] = suspects[min(count - 1, i + 1)] = True
            may_hold_packet |= streak == 3 or i == 0 or i == count - 1
    return may_hold_packet


@kernel("void(float64[::1], float64[::1], boolean[::1])")
def raise_floors(floors: np.ndarray, levels: np.ndarray, wanted: np.ndarray) -> None:
    """To the level of each wanted window, in it and beside it."""
    for window in range(len(floors)):
        for i in range(max(0, window - 1), min(len(floors), window + 2) * wanted[window]):
            floors[i] = max(floors[i], levels[window])


@kernel("void(complex64[::1], float64[::1], boolean[::1])")
def weigh(samples: np.ndarray, floors: np.ndarray, chosen: np.ndarray) -> None:
    """In and beside the chosen windows, multiply each loud sample or run by the window's floor over its power."""
    powers, weights = np.empty(LONG_RUN), np.empty(LONG_RUN)
    for first in range(0, len(samples), LONG_RUN):
        window = first // WINDOW
        if not (chosen[max(0, window - 1)] or chosen[window] or chosen[min(window + 1, len(chosen) - 1)]):
            continue
        run, per_floor = samples[first : first + LONG_RUN], 1 / floors[window]
        for i in range(LONG_RUN):
            powers[i] = (np.float64(run[i].real) ** 2 + np.float64(run[i].imag) ** 2) * per_floor
        # What a shorter scale has dealt with is left out of the longer, so that an impulse spares its neighbours.
        rest, count = 0.0, 0
        for short in range(0, LONG_RUN, SHORT_RUN):
            total = clipped = 0.0
            for i in range(short, short + SHORT_RUN):
                total += powers[i]
                clipped += min(powers[i], LOUD_SAMPLE)
            for i in range(short, short + SHORT_RUN):
                if clipped > LOUD_SHORT_RUN * SHORT_RUN:
                    weights[i] = SHORT_RUN / total
                elif powers[i] > LOUD_SAMPLE:
                    weights[i] = 1 / powers[i]
                else:
                    weights[i], rest, count = 1.0, rest + powers[i], count + 1
        ceiling = count / rest if rest > LOUD_LONG_RUN * count else 1.0
        for i in range(LONG_RUN):
            run[i] *= np.float32(min(weights[i], ceiling))
