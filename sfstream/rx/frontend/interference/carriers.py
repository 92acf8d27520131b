"""Cutting carriers, a DC spike among them, out of long overlapped transforms."""

import numpy as np

from sfstream.kernels.carriers import FRAME, GROUPS, extract_lasting, find_peaks
from sfstream.kernels.fft import transform

HOP = FRAME // 2
# Hann windows half a frame apart add up to one. Each value is doubled, for I and Q.
_TAPER = np.repeat(np.sin(np.pi * (np.arange(FRAME) + 0.5) / FRAME) ** 2, 2).astype(np.float32)


def _spectra(frames: np.ndarray, scale: np.float32) -> np.ndarray:
    tapered = frames.view(np.float32) * scale
    tapered *= _TAPER
    return transform(tapered.view(np.complex64))


def has_carrier(frame: np.ndarray, scale: np.float32) -> bool:
    """Whether these FRAME samples hold a carrier. Times `scale`, they must be safe to square."""
    find_peaks(_spectra(frame, scale), flanks := np.empty(GROUPS, np.float32))
    return bool(flanks.any())


def without_carriers(samples: np.ndarray, scale: np.float32) -> np.ndarray:
    """Of a whole number of hops, and the same array if it has none. The first and last hop are only partly cleaned."""
    spectra = _spectra(np.lib.stride_tricks.sliding_window_view(samples, FRAME)[::HOP], scale)
    flanks, carriers = np.empty((len(spectra), GROUPS), np.float32), np.zeros_like(spectra)
    for spectrum, row in zip(spectra, flanks, strict=True):
        find_peaks(spectrum, row)
    if not extract_lasting(spectra, flanks, carriers, 1 / scale / FRAME):
        return samples
    waves, hops = transform(carriers, inverse=True), samples.reshape(-1, HOP).copy()
    hops[:-1] -= waves[:, :HOP]
    hops[1:] -= waves[:, HOP:]
    return hops.reshape(-1)
