"""Second and fourth moments of windows of samples, which tell noise from impulses and from constant envelopes."""

import math

import numpy as np

from sfstream.kernels.compiled import helper, kernel
from sfstream.kernels.lanes import FLOATS, deal, load, splat
from sfstream.kernels.lanes import total as lanes_total

WINDOW = 512  # samples: two SF7 chirps. Longer windows measure power better, and place a burst worse.
# Kurtosis is the mean squared power over the squared mean power: 2 for noise, 1 for a constant envelope.
KURTOSIS_SD = 2 / math.sqrt(WINDOW)  # in a window of noise
SPIKY_KURTOSIS = 2.7  # eight of those above noise, whose kurtosis has a long tail
CAPPED_KURTOSIS = 2.2  # over two above, so that a few impulses cannot hide a constant envelope
NOISE_KURTOSIS = 1.995  # the mean for noise, in a window and so capped
# A constant envelope must lower the mean kurtosis by so many standard deviations, over a short packet's windows or
# over all. A false alarm costs only time.
STEADY_WINDOWS, STEADY_SDS, STEADY_BLOCK_SDS = 16, 3.0, 2.5
OUTLIER_POWER = 5.0  # over the level. Trimming there takes 0.7% of noise's samples and 3.4% of its power,
TRIMMED_ENOUGH = 0.95  # so a pass that leaves this much has met only noise
TRIMMING_PASSES = 24  # bounds the work


@helper
def _power(parts: np.ndarray, sample: int) -> float:
    return np.float64(parts[np.uint64(2 * sample)]) ** 2 + np.float64(parts[np.uint64(2 * sample + 1)]) ** 2


@helper
def _sums(parts: np.ndarray, first: int) -> tuple[float, float]:
    """Of a window's powers, and of their squares."""
    powers = products = splat(0j)
    for at in range(2 * first, 2 * (first + WINDOW), 2 * FLOATS):
        real, imag = deal(load(parts, at), load(parts, at + FLOATS))
        own = real * real + imag * imag
        powers, products = powers + own, products + own * own
    whole, squares = lanes_total(powers), lanes_total(products)
    if 1e-25 < squares.real + squares.imag < 1e35:
        return np.float64(whole.real + whole.imag), np.float64(squares.real + squares.imag)
    total = exact = 0.0  # they left float32's range
    for i in range(first, first + WINDOW):
        total, exact = total + _power(parts, i), exact + _power(parts, i) ** 2
    return total, exact


@kernel("Tuple((float64, float64, boolean, boolean, float64))(complex64[::1], float64[::1], float64[::1])")
def survey_windows(
    samples: np.ndarray, powers: np.ndarray, levels: np.ndarray
) -> tuple[float, float, bool, bool, float]:
    """Fill in each window's mean power, and its level: the same without impulses.

    Returns the lowest level but for silence, the highest power, whether there are impulses or a constant envelope, and
    the highest level of the last three windows.
    """
    deficits = np.zeros(len(powers) + 1)  # of kurtosis, summed from the start
    lowest, highest, spiky, steady = np.inf, 0.0, False, False
    x = samples.view(np.float32)
    for window in range(len(powers)):
        total, squares = _sums(x, window * WINDOW)
        level = powers[window] = total / WINDOW
        kurtosis = WINDOW * squares / total**2 if total > 0 else NOISE_KURTOSIS
        if kurtosis > SPIKY_KURTOSIS:
            spiky = True
            for _ in range(TRIMMING_PASSES):
                limit, total, count = OUTLIER_POWER * level, 0.0, 0
                for i in range(WINDOW):
                    power = _power(x, window * WINDOW + i)
                    total += power if power <= limit else 0.0
                    count += 1 if power <= limit else 0
                level, before = total / count if count < WINDOW else level, level
                if level >= TRIMMED_ENOUGH * before:
                    break
        levels[window], highest = level, max(highest, powers[window])
        if level > 0:
            lowest = min(lowest, level)
        deficits[window + 1] = deficits[window] + NOISE_KURTOSIS - min(kurtosis, CAPPED_KURTOSIS)
        recent = deficits[window + 1] - deficits[max(0, window + 1 - STEADY_WINDOWS)]
        steady |= recent > STEADY_SDS * KURTOSIS_SD * np.sqrt(STEADY_WINDOWS)
    steady |= deficits[-1] > STEADY_BLOCK_SDS * KURTOSIS_SD * np.sqrt(len(powers))
    return lowest, highest, spiky, steady, max(levels[-3], levels[-2], levels[-1])
