"""Overlap-save filtering that keeps one sample in a whole number, split so that channels share the larger half.

The input is dealt into as many strands as the step. Each has its own share of the taps, and their outputs add up.
"""

import numpy as np

from sfstream.kernels.compiled import kernel
from sfstream.kernels.fft import backward, forward
from sfstream.kernels.lanes import LANES, load, planar_times, prefetch, splat, store, times

POINTS = 256  # of a transform: the filter's overlap is a sixteenth of it, and a block lasts one SF7 chirp


@kernel("void(complex64[::1], int64, complex64[::1], complex64[:, :, ::1])")
def strand_spectra(samples: np.ndarray, hop: int, table: np.ndarray, spectra: np.ndarray) -> None:
    """Fill in `spectra[block, strand]`, tangled. Blocks lie `hop` outputs apart."""
    step = spectra.shape[1]
    for block in range(len(spectra)):
        for strand in range(step):
            row, first = spectra[block, strand], block * hop * step + strand
            for i in range(POINTS):
                row[i] = samples[np.uint64(first + i * step)]
        for strand in range(step):
            forward(spectra[block, strand], table, True)


@kernel("void(complex64[:, :, ::1], complex64[:, ::1], complex64[::1], complex64[::1], complex64[::1], complex64[::1])")
def join_strands(
    spectra: np.ndarray, responses: np.ndarray, table: np.ndarray, ramp: np.ndarray, turns: np.ndarray, out: np.ndarray
) -> None:
    """Filter each block, and give its first outputs times `ramp`, a whole number of vectors, and the block's turn."""
    step, hop = len(responses), len(ramp)
    work = np.empty(POINTS, np.complex64)
    for block in range(len(spectra)):
        for i in range(0, POINTS, 2 * LANES):
            low = high = splat(0j)
            for strand in range(step):
                at, tap = (block * step + strand) * POINTS + i, strand * POINTS + i
                low = low + planar_times(load(spectra, at), load(responses, tap))
                high = high + planar_times(load(spectra, at + LANES), load(responses, tap + LANES))
            prefetch(out, block * hop + i)
            prefetch(out, block * hop + i + LANES)
            store(work, i, low)
            store(work, i + LANES, high)
        backward(work, table, True)
        turn = splat(turns[block])
        for i in range(0, hop, LANES):
            store(out, block * hop + i, times(times(turn, load(ramp, i)), load(work, i)))
