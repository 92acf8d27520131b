"""Dechirping at every half-chip lag at once, by correlation with one up-chirp.

A chirp becomes a pulse one chip wide, at its delay less its carrier offset in bins. Cut into rows one chirp long,
a preamble is a column of pulses. Unlike FFTs of fixed windows, this has no fold at which the phase could break.
"""

from functools import cache

import numpy as np

from sfstream.kernels.compression import correlate_rows
from sfstream.kernels.fft import matched_response, twiddles
from sfstream.phy.chirps import chirp


def rows_per_transform(sf: int) -> int:
    """Each transform wastes one more row. Longer ones waste less, until they outgrow the processor's cache."""
    return 3 if sf >= 11 else 7


@cache
def _response(sf: int) -> np.ndarray:
    return matched_response(chirp(sf), (rows_per_transform(sf) + 1) * 2 * 2**sf)


def compress(samples: np.ndarray, sf: int) -> np.ndarray:
    """One row per chirp, each scaled to unit noise power. The samples run one chirp past the last row."""
    width, per_transform, response = 2 * 2**sf, rows_per_transform(sf), _response(sf)
    rows = np.empty(((len(samples) // width - 1) // per_transform * per_transform, width), np.complex64)
    correlate_rows(samples, response, twiddles(len(response)), rows)
    return rows
