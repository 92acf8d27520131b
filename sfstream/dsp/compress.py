"""Dechirping at every half-chip lag at once, by correlation with one up-chirp.

A chirp becomes a pulse one chip wide, at its delay less its carrier offset in bins. Cut into rows one chirp long,
a preamble is a column of pulses. Unlike FFTs of fixed windows, this has no fold at which the phase could break.
"""

from functools import cache

import numpy as np
from scipy import fft

from sfstream.dsp.compiled import kernel
from sfstream.phy.chirps import chirp_cycles

# Power above this many times the noise is squeezed under twice that, so that one loud chirp is not a preamble.
KNEE = 6.0


@cache
def base_chirp(sf: int) -> np.ndarray:
    return np.exp(2j * np.pi * chirp_cycles(np.arange(2 * 2**sf) / 2, 0, sf)).astype(np.complex64)


def rows_per_transform(sf: int) -> int:
    return 3 if sf >= 10 else 7


@cache
def _response(sf: int) -> np.ndarray:
    size = (rows_per_transform(sf) + 1) * 2 * 2**sf
    return np.conj(fft.fft(base_chirp(sf), size)) / np.float32(size)


@kernel("void(complex64[:, :, ::1], complex64[:, ::1])")
def _normalise(transforms: np.ndarray, rows: np.ndarray) -> None:
    knee, per_transform = np.float32(KNEE), transforms.shape[1] - 1
    for index in range(len(rows)):
        source = transforms[index // per_transform, index % per_transform].view(np.float32)
        target = rows[index].view(np.float32)
        energy = 0.0
        for i in range(len(source)):
            energy += np.float64(source[i]) ** 2
        scale = np.float32(min(np.sqrt(rows.shape[1] / energy), 1e38) if energy > 0 else 0)
        for i in range(rows.shape[1]):
            real, imag = source[2 * i] * scale, source[2 * i + 1] * scale
            ratio = knee / max(real * real + imag * imag, knee)
            squeeze = np.sqrt(ratio * (np.float32(2) - np.sqrt(ratio)))
            target[2 * i], target[2 * i + 1] = real * squeeze, imag * squeeze


def compress(samples: np.ndarray, sf: int) -> np.ndarray:
    """One row per chirp, each scaled to unit noise power. The samples run one chirp past the last row."""
    width, per_transform = 2 * 2**sf, rows_per_transform(sf)
    count = (len(samples) // width - 1) // per_transform
    shape, stride = (count, (per_transform + 1) * width), samples.itemsize
    spectra = fft.fft(np.lib.stride_tricks.as_strided(samples, shape, (per_transform * width * stride, stride)))
    spectra *= _response(sf)
    rows = np.empty((count * per_transform, width), np.complex64)
    _normalise(fft.ifft(spectra, overwrite_x=True).reshape(count, per_transform + 1, width), rows)
    return rows
