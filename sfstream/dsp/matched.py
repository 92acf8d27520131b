"""Matched-filter kernels for chirps that lie between samples and off the carrier."""

from functools import cache

import numpy as np

from sfstream.dsp.compiled import helper, kernel
from sfstream.dsp.compress import base_chirp
from sfstream.dsp.convolve import backward, forward, matched_response
from sfstream.dsp.lanes import LANES, load, splat, store, times, times_conjugate, total

SLICES = 32  # parts of a chirp that `despread` keeps apart
SLICE_TIMES = (np.arange(SLICES) + 0.5) / SLICES - 0.5  # from a chirp's middle, in chirps
LEVELS_PER_CHIRP = 8  # entries in `scales`


@helper
def _tone(cycles: float, step: float, out: np.ndarray) -> None:
    """Fills a whole number of vectors."""
    value, turn = np.exp(2j * np.pi * cycles), np.exp(2j * np.pi * step)
    for lane in range(LANES):
        out[lane] = value
        value *= turn
    first, stride = load(out, 0), value * np.exp(-2j * np.pi * cycles)
    value = stride
    for i in range(LANES, len(out), LANES):
        store(out, i, times(first, splat(value)))
        value *= stride


@helper
def _window(samples: np.ndarray, first: int, spare: np.ndarray) -> np.ndarray:
    if first >= 0 and first + len(spare) <= len(samples):
        return samples[first : first + len(spare)]
    for i in range(len(spare)):
        spare[i] = samples[first + i] if 0 <= first + i < len(samples) else 0
    return spare


@helper
def _place(
    model: np.ndarray, chirps: np.ndarray, origin: int, size: int, scales: np.ndarray
) -> tuple[int, float, float, float, float]:
    """A window's first sample and its chirp's start within it; the carrier's phase there and per sample; the scale."""
    cycles, bins, delay = model[0], model[1], model[2]
    start = 2 * (chirps[0] * size + delay) + origin
    first, step = round(start), bins / (2 * size)
    scale = scales[min(max(first * LEVELS_PER_CHIRP // (2 * size), 0), len(scales) - 1)]
    return first, start - first, cycles + chirps[3] - step * (size + start - first), step, scale


@kernel(
    "complex64[:, ::1](complex64[::1], int64, float64[::1], float64[:, :], float64[:, ::1], complex64[:, ::1],"
    " complex64[::1], int64[::1])"
)
def correlate_all(
    samples: np.ndarray,
    origin: int,
    scales: np.ndarray,
    model: np.ndarray,
    chirps: np.ndarray,
    references: np.ndarray,
    table: np.ndarray,
    frequencies: np.ndarray,
) -> np.ndarray:
    chirp, response, width = references[0], references[2], references.shape[1]
    size, length, vectors = width // 2, width // SLICES, width // LANES
    out, work, spare = np.empty((chirps.shape[1], size), np.complex64), np.empty_like(chirp), np.empty_like(chirp)
    fine, coarse, ramp = np.empty(length, np.complex64), np.empty(SLICES, np.complex64), np.empty(vectors, np.complex64)
    lane_ramp = np.empty(LANES, np.complex64)
    for index in range(len(out)):
        first, late, cycles, step, scale = _place(model[:, index], chirps[:, index], origin, size, scales)
        window, mirror = _window(samples, first, spare), splat(complex(1, chirps[2, index]))
        _tone(0.0, -step, fine)
        _tone(-cycles, -step * length, coarse)
        for part in range(SLICES):  # remove the carrier, and conjugate a down-chirp into an up-chirp
            turn = splat(coarse[part] * scale)
            for i in range(0, length, LANES):
                at = part * length + i
                store(work, at, times(load(window, at), times(load(fine, i), turn)) * mirror)
        forward(work, table)
        _tone(0.0, late / width, ramp)  # move the chirp's start onto the first sample
        for lane in range(LANES):
            lane_ramp[lane] = np.exp(2j * np.pi * late * ((frequencies[lane] / width + 0.5) % 1 - 0.5))
        for i in range(0, width, LANES):
            store(work, i, times(load(work, i), times(load(lane_ramp, 0), splat(ramp[frequencies[i]]))))
        backward(work, response, table)
        target = out[index]
        for value in range(size):
            target[value] = work[np.uint64(-2 * value & width - 1)] * chirp[np.uint64(2 * value)]
    return out


@kernel(
    "Tuple((complex128[:, ::1], float64[:, ::1]))(complex64[::1], int64, float64[::1], float64[:, :],"
    " float64[:, ::1], complex64[:, ::1])"
)
def correlate_known(
    samples: np.ndarray, origin: int, scales: np.ndarray, model: np.ndarray, chirps: np.ndarray, references: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    width, count = references.shape[1], chirps.shape[1]
    size, length = width // 2, width // SLICES
    sums, sweeps = np.empty((count, SLICES), np.complex128), np.empty((count, SLICES))
    fine, spare = np.empty(length, np.complex64), np.empty(width, np.complex64)
    for index in range(count):
        first, late, cycles, step, scale = _place(model[:, index], chirps[:, index], origin, size, scales)
        window, shift, slope = _window(samples, first, spare), 2 * int(chirps[1, index]), chirps[2, index]
        mirror, start_phase = splat(complex(1, slope)), references[0, shift]
        _tone(0.0, -step, fine)
        for part in range(SLICES):
            heard = splat(0j)
            for i in range(0, length, LANES):
                at = part * length + i
                heard = heard + times_conjugate(
                    times(load(window, at), load(fine, i)), load(references, shift + at) * mirror
                )
            sweep = slope * (((part + 0.5) / SLICES + shift / width) % 1 - 0.5)
            turns = late * sweep / 2 - cycles - step * length * part
            radians = np.float32(2 * np.pi * (turns - np.floor(turns)))
            turn = complex(np.cos(radians), np.sin(radians)) * complex(start_phase.real, slope * start_phase.imag)
            sums[index, part], sweeps[index, part] = total(heard) * turn * scale, sweep
    return sums, sweeps


@cache
def references_for(sf: int) -> np.ndarray:
    """The base chirp twice, so that any cyclic shift is contiguous, and its matched response."""
    chirp = base_chirp(sf)
    return np.array([chirp, chirp, matched_response(chirp, len(chirp))])
