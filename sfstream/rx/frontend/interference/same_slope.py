"""Telling the channel's own chirps from others of the same slope: two SFs down at half the bandwidth, or up at double.

Only the range of frequencies that they sweep gives them away. Unclear cases count as a wanted packet.
"""

import re
from collections.abc import Iterator

import numpy as np

from sfstream.kernels.fft import transform
from sfstream.kernels.moments import WINDOW
from sfstream.phy.modem import SPREADING_FACTORS
from sfstream.rx.frontend.interference.slopes import dechirpers, is_own

BINS = 64  # of which a wanted chirp sweeps 32
FEWEST_WINDOWS = 8  # 64 spectra, which measure a share of the time to 0.06
JUDGED_CHIRPS = 1.5  # in this time a wanted packet sweeps three quarters of its band, whatever its symbols
CLEAR_PEAK = 12.0  # over the mean bin: noise reaches it in under one spectrum of 2,000
# Each share lies about midway between a wanted packet's and an impostor's.
NARROW_BINS, NARROW_SHARE = 18, 0.88  # half the bandwidth is always within so few bins, a wanted packet 0.75 at most
WIDE_BINS, WIDE_SHARE = 42, 0.8  # a wanted packet is always within so many, and double the bandwidth two thirds


def own_runs(labels: np.ndarray, sf: int) -> Iterator[slice]:
    """The runs of windows that have the channel's own slope."""
    own = is_own(labels, sf).tobytes()
    return (slice(*run.span()) for run in re.finditer(b"\1+", own))


def can_judge(run: slice, sf: int) -> bool:
    return run.stop - run.start >= max(FEWEST_WINDOWS, JUDGED_CHIRPS * 2 * 2**sf / WINDOW)


def _most_within(peaks: np.ndarray, width: int) -> int:
    totals = np.bincount(np.concatenate([peaks, peaks + BINS]), minlength=2 * BINS).cumsum()
    return (totals[width:] - totals[:-width]).max()


def is_impostor(samples: np.ndarray, scale: np.float32, labels: np.ndarray, run: slice, sf: int) -> bool:
    pieces = (samples.view(np.float32).reshape(len(labels), -1, 2 * BINS)[run] * scale).view(np.complex64)
    powers = np.abs(transform(pieces * dechirpers(BINS)[labels[run], None]).reshape(-1, BINS)) ** 2
    peaks = powers.argmax(axis=1)
    clear = peaks[powers.max(axis=1) > CLEAR_PEAK * powers.mean(axis=1)]
    if 2 * len(clear) < len(peaks):
        return False
    narrow = sf - 2 in SPREADING_FACTORS and _most_within(peaks, NARROW_BINS) > NARROW_SHARE * len(peaks)
    wide = sf + 2 in SPREADING_FACTORS and _most_within(clear, WIDE_BINS) < WIDE_SHARE * len(clear)
    return bool(narrow or wide)
