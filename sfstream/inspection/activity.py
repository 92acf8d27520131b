"""Where a waterfall shows something come and go."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sfstream.inspection.timeline import Waterfall

LEAST_FRAMES = 48  # averaged, so that noise alone stays under LOUD
LOUD = 1.8  # times the floor
SKIRT = 0.2  # of the band's median level: where a loud signal is taken to end
LEAST_BINS = 3
SHORTEST_GAP_BINS = 3


class Activity(NamedTuple):
    time_s: float  # when it is first seen
    freq_hz: float
    width_hz: float


def loudest_activity(waterfall: Waterfall) -> Activity | None:
    """The band whose peaks stand highest over the floor. A carrier, such as a DC spike, is no band."""
    pooled = int(np.ceil(LEAST_FRAMES / max(waterfall.frames.max(), 1)))
    firsts = np.arange(0, len(waterfall.frames), pooled)
    frames = np.add.reduceat(waterfall.frames, firsts)
    usable = frames >= LEAST_FRAMES / 2
    power = np.add.reduceat(waterfall.sums, firsts)[usable] / frames[usable, None]
    if not power.any():
        return None
    quiet = np.quantile(power, 0.25, axis=0)
    # Each bin's own floor follows the radio's filter; the common one finds a signal that never pauses.
    floor = np.minimum(ndimage.median_filter(quiet, 9), np.median(quiet))
    over = ndimage.median_filter(power / np.maximum(floor, 1e-9 * power.max()), (1, 9))
    peaks = over.max(axis=0)
    labels, count = ndimage.label(ndimage.binary_closing(peaks > LOUD, np.ones(SHORTEST_GAP_BINS)))
    bands = [np.flatnonzero(labels == label) for label in range(1, count + 1)]
    band = max(bands, key=lambda bins: peaks[bins].sum(), default=np.empty(0, int))
    if len(band) < LEAST_BINS:
        return None
    level = np.median(peaks[band][peaks[band] > SKIRT * peaks[band].mean()])
    low, high = band[peaks[band] > SKIRT * level][[0, -1]]
    onset = firsts[usable][np.argmax(over[:, low : high + 1].max(axis=1) > max(LOUD, SKIRT * level))]
    freqs_hz = waterfall.freqs_hz
    return Activity(
        waterfall.start_s + onset / len(waterfall.frames) * (waterfall.stop_s - waterfall.start_s),
        float(freqs_hz[low] + freqs_hz[high]) / 2,
        float(high + 1 - low) * waterfall.rate_hz / len(freqs_hz),
    )
