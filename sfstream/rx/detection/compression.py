"""Dechirping at every half-chip lag at once, by correlation with one up-chirp.

A chirp becomes a pulse one chip wide, at its delay less its carrier offset in bins. Cut into rows one chirp long,
a preamble is a column of pulses. Unlike FFTs of fixed windows, this has no fold at which the phase could break.
"""

from functools import cache

import numpy as np

from sfstream.kernels.compression import correlate_rows, correlate_sparse_rows
from sfstream.kernels.fft import matched_response, twiddles
from sfstream.kernels.resampling import MIN_TAPS, halve
from sfstream.phy.chirps import chirp
from sfstream.rx.frontend.resampling import polyphase_bank

HALVING_MARGIN = MIN_TAPS // 2 + 1  # samples that `compress_sparsely` needs on either side
_HALVING = polyphase_bank(4)[0]


def rows_per_transform(sf: int) -> int:
    """Each transform wastes one more row. Longer ones waste less, until they outgrow the processor's cache."""
    return 3 if sf >= 11 else 7


@cache
def _response(sf: int, step: int) -> np.ndarray:
    return matched_response(template := chirp(sf)[::step], (rows_per_transform(sf) + 1) * len(template))


@cache
def _midway_weights(sf: int) -> np.ndarray:
    """A sinc's first three pairs, scaled so that noise is as strong between the chips as on them."""
    weights, on_chips = np.sinc(np.arange(6) - 2.5), np.convolve(np.kron(chirp(sf)[::2], [1, 0]), _HALVING[::2])
    between = np.convolve(np.kron(weights, [1, 0]), on_chips)
    return (weights[3:] * np.linalg.norm(on_chips) / np.linalg.norm(between)).astype(np.float32)


def _empty_rows(samples: int, sf: int) -> np.ndarray:
    width, per_transform = 2 * 2**sf, rows_per_transform(sf)
    return np.empty(((samples // width - 1) // per_transform * per_transform, width), np.complex64)


def compress(samples: np.ndarray, sf: int) -> np.ndarray:
    """One row per chirp, each scaled to unit noise power. The samples run one chirp past the last row."""
    rows, response = _empty_rows(len(samples), sf), _response(sf, 1)
    correlate_rows(samples, response, twiddles(len(response)), rows)
    return rows


def compress_sparsely(samples: np.ndarray, sf: int) -> np.ndarray:
    """Nearly the same, from transforms at one sample a chip. The samples reach HALVING_MARGIN further."""
    halved, response = np.empty(len(samples) // 2 - HALVING_MARGIN, np.complex64), _response(sf, 2)
    halve(samples[2:], _HALVING, halved)
    rows = _empty_rows(2 * len(halved), sf)
    correlate_sparse_rows(halved, response, twiddles(len(response)), _midway_weights(sf), rows)
    return rows
