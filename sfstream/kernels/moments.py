"""Second and fourth moments of windows of samples, which tell noise from impulses and from constant envelopes."""

import math

import numpy as np

from sfstream.kernels.compiled import kernel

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
    for window in range(len(powers)):
        x, total, squares = samples[window * WINDOW :].view(np.float32), 0.0, 0.0
        for i in range(WINDOW):
            power = np.float64(x[2 * i]) ** 2 + np.float64(x[2 * i + 1]) ** 2
            total += power
            squares += power * power
        level = powers[window] = total / WINDOW
        kurtosis = WINDOW * squares / total**2 if total > 0 else NOISE_KURTOSIS
        if kurtosis > SPIKY_KURTOSIS:
            spiky = True
            for _ in range(TRIMMING_PASSES):
                limit, total, count = OUTLIER_POWER * level, 0.0, 0
                for i in range(WINDOW):
                    power = np.float64(x[2 * i]) ** 2 + np.float64(x[2 * i + 1]) ** 2
                    total += power if power <= limit else 0.0
                    count += 1 if power <= limit else 0
                level, before = total / count, level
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
