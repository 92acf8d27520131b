"""Telling the channel's own chirps from others of the same slope: two SFs down at half the bandwidth, or up at double.

Only the range of frequencies that they sweep gives them away. Unclear cases count as a wanted packet.
"""

import re
from collections.abc import Iterator
from functools import cache

import numpy as np

from sfstream.kernels.fft import bit_reversed, twiddles
from sfstream.kernels.moments import WINDOW
from sfstream.kernels.slopes import PIECE_BINS, count_peaks
from sfstream.phy.modem import SPREADING_FACTORS
from sfstream.rx.frontend.interference.slopes import dechirpers, is_own

FEWEST_WINDOWS = 8  # 64 spectra, which measure a share of the time to 0.06
JUDGED_CHIRPS = 1.5  # in this time a wanted packet sweeps three quarters of its band, whatever its symbols
# Each share lies about midway between a wanted packet's and an impostor's.
NARROW_BINS, NARROW_SHARE = 18, 0.88  # half the bandwidth is always within so few bins, a wanted packet 0.75 at most
WIDE_BINS, WIDE_SHARE = 42, 0.8  # a wanted packet is always within so many, and double the bandwidth two thirds


def own_runs(labels: np.ndarray, sf: int) -> Iterator[slice]:
    """The runs of windows that have the channel's own slope."""
    own = is_own(labels, sf).tobytes()
    return (slice(*run.span()) for run in re.finditer(b"\1+", own))


def can_judge(run: slice, sf: int) -> bool:
    return run.stop - run.start >= max(FEWEST_WINDOWS, JUDGED_CHIRPS * 2 * 2**sf / WINDOW)


def _most_within(counts: np.ndarray, width: int) -> int:
    return int((_spans(width) @ counts).max())


@cache
def _spans(width: int) -> np.ndarray:
    return ((np.arange(PIECE_BINS) - np.arange(PIECE_BINS)[:, None]) % PIECE_BINS < width).astype(int)


def is_impostor(samples: np.ndarray, scale: np.float32, labels: np.ndarray, run: slice, sf: int) -> bool:
    counts, fft = np.zeros((2, PIECE_BINS), int), (twiddles(PIECE_BINS), bit_reversed(PIECE_BINS))
    count_peaks(samples[run.start * WINDOW :], scale, labels[run], dechirpers(PIECE_BINS), *fft, counts)
    pieces, clear = counts.sum(axis=1).tolist()
    if 2 * clear < pieces:
        return False
    narrow = sf - 2 in SPREADING_FACTORS and _most_within(counts[0], NARROW_BINS) > NARROW_SHARE * pieces
    wide = sf + 2 in SPREADING_FACTORS and _most_within(counts[1], WIDE_BINS) < WIDE_SHARE * clear
    return narrow or wide
