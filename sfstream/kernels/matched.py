"""Matched filters for chirps that lie between samples and off the carrier.

A row of `places` holds a chirp's start in samples, its carrier's phase at its middle in cycles, that carrier's
frequency in bins, its slope, its value, and a factor for the result.
"""

import numpy as np

from sfstream.kernels.compiled import helper, kernel
from sfstream.kernels.energy import energy_of
from sfstream.kernels.fft import backward, forward
from sfstream.kernels.lanes import LANES, evens, load, splat, store, swap_1, times, times_conjugate, total

START, PHASE, FREQUENCY, SLOPE, VALUE, SCALE = range(6)
SLICES = 32  # parts of a chirp that are summed apart, which keeps its response up to 16 bins either side
POINTS_PER_BIN = 4  # a parabola through three such points is within 1% of the response
RESPONSE_POINTS = SLICES * POINTS_PER_BIN
LEVELS_PER_CHIRP = 8
MEDIAN_CHIRPS = 9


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
def _carrier(place: np.ndarray, size: int) -> tuple[int, float, float, float]:
    """A window's first sample and its chirp's start within it; the carrier's phase there, and its step per sample."""
    first, step = round(place[START]), place[FREQUENCY] / (2 * size)
    return first, place[START] - first, (place[PHASE] - step * (size + place[START] - first)) % 1, step


@kernel("complex64[:, ::1](complex64[::1], float64[:, ::1], complex64[:, ::1], complex64[::1], int64[::1])")
def correlate_all(
    samples: np.ndarray, places: np.ndarray, references: np.ndarray, table: np.ndarray, frequencies: np.ndarray
) -> np.ndarray:
    """Each chirp's correlation with every value, conjugated for down-chirps.

    `references` holds the base chirp twice and its matched response; `table` and `frequencies` are the FFT's.
    """
    chirp, response, width = references[0], references[2], references.shape[1]
    size, length, vectors = width // 2, max(width // SLICES, LANES), width // LANES
    out, work, spare = np.empty((len(places), size), np.complex64), np.empty_like(chirp), np.empty_like(chirp)
    fine, coarse, ramp = np.empty(length, np.complex64), np.empty(SLICES, np.complex64), np.empty(vectors, np.complex64)
    lane_ramp = np.empty(LANES, np.complex64)
    for index in range(len(out)):
        first, late, cycles, step = _carrier(places[index], size)
        window, mirror = _window(samples, first, spare), splat(complex(1, places[index, SLOPE]))
        _tone(0.0, -step, fine)
        _tone(-cycles, -step * length, coarse)
        for part in range(width // length):  # remove the carrier, and conjugate a down-chirp into an up-chirp
            turn = splat(coarse[part] * places[index, SCALE])
            for i in range(0, length, LANES):
                at = part * length + i
                store(work, at, times(load(window, at), times(load(fine, i), turn)) * mirror)
        forward(work, table)
        _tone(0.0, late / width, ramp)  # move the chirp's start onto the first sample
        for lane in range(LANES):
            lane_ramp[lane] = np.exp(2j * np.pi * late * ((frequencies[lane] / width + 0.5) % 1 - 0.5))
        # Only whole chips are wanted, so each frequency joins its alias, which is its neighbour here.
        # Values run against lags, and conjugating before and after the transform reverses it.
        for i in range(0, width, 2 * LANES):
            low, high = times(load(work, i), load(response, i)), times(load(work, i + LANES), load(response, i + LANES))
            low = times(low, times(load(lane_ramp, 0), splat(ramp[frequencies[i]])))
            high = times(high, times(load(lane_ramp, 0), splat(ramp[frequencies[i + LANES]])))
            store(work, i // 2, evens(low + swap_1(low), high + swap_1(high)) * splat(1 - 1j))
        backward(work[:size], table)
        for i in range(0, size, LANES):
            turns = evens(load(chirp, 2 * i), load(chirp, 2 * i + LANES))
            store(out, index * size + i, times_conjugate(turns, load(work, i)))
    return out


@kernel(
    "Tuple((complex64[:, :, ::1], float64[::1]))(complex64[::1], float64[:, ::1], complex64[:, ::1], complex64[::1],"
    " int64[::1], complex64[::1])"
)
def correlate_known(
    samples: np.ndarray,
    places: np.ndarray,
    references: np.ndarray,
    table: np.ndarray,
    order: np.ndarray,
    centring: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each chirp's correlation with its own value against a frequency offset, before and after its fold; and its peak.

    From those two parts, the correlation at any nearby delay follows too. `order` says where the FFT leaves each
    offset, and `centring` refers its phase to the chirp's middle.
    """
    width, count = references.shape[1], len(places)
    size, length = width // 2, max(width // SLICES, LANES)
    slices, shared = width // length, SLICES * length // width  # in the shortest chirps, a vector spans two slices
    out, peaks = np.empty((count, 2, RESPONSE_POINTS), np.complex64), np.zeros(count)
    fine, spare = np.empty(length, np.complex64), np.empty(width, np.complex64)
    parts = np.empty((2, RESPONSE_POINTS), np.complex64)
    for index in range(count):
        first, late, cycles, step = _carrier(places[index], size)
        window, shift, slope = _window(samples, first, spare), 2 * int(places[index, VALUE]), places[index, SLOPE]
        mirror, start_phase = splat(complex(1, slope)), references[0, shift]
        _tone(0.0, -step, fine)
        parts.fill(0)
        for part in range(slices):
            heard = splat(0j)
            for i in range(0, length, LANES):
                at = part * length + i
                heard = heard + times_conjugate(
                    times(load(window, at), load(fine, i)), load(references, shift + at) * mirror
                )
            sweep = slope * (((part + 0.5) / slices + shift / width) % 1 - 0.5)
            turns = late * sweep / 2 - cycles - step * length * part
            radians = np.float32(2 * np.pi * (turns - np.floor(turns)))
            turn = complex(np.cos(radians), np.sin(radians)) * complex(start_phase.real, slope * start_phase.imag)
            value = complex(total(heard)) * turn * (places[index, SCALE] / shared)
            before_fold = min(max((width - shift) / length - part, 0.0), 1.0)
            for at in range(shared * part, shared * (part + 1)):
                parts[0, at], parts[1, at] = value * before_fold, value * (1 - before_fold)
        forward(parts[0], table)
        forward(parts[1], table)
        for i in range(RESPONSE_POINTS):
            before, after = parts[0, order[i]] * centring[i], parts[1, order[i]] * centring[i]
            out[index, 0, i], out[index, 1, i] = before, after
            peaks[index] = max(peaks[index], (before + after).real ** 2 + (before + after).imag ** 2)
    return out, peaks


@kernel("float64[::1](complex64[::1], int64)")
def window_energies(samples: np.ndarray, length: int) -> np.ndarray:
    """For a chirp that starts in each piece of `length` samples: its energy, or the median around it if that is more.

    So a chirp in a gap is not scaled up, and counts for little.
    """
    count = len(samples) // length + 1
    own, out = np.zeros(count + 1), np.zeros(count)
    for block in range(count):
        energy = energy_of(samples[block * length : (block + 1) * length])
        for start in range(max(0, block + 1 - LEVELS_PER_CHIRP), block + 1):
            own[start] += energy
    by_chirp = own[:count:LEVELS_PER_CHIRP]
    for chirp in range(len(by_chirp)):
        near, median = by_chirp[max(0, chirp - MEDIAN_CHIRPS // 2) : chirp + MEDIAN_CHIRPS // 2 + 1], 0.0
        for candidate in near:
            below = 0
            for other in near:
                below += other < candidate
            if below <= len(near) // 2:
                median = max(median, candidate)
        for block in range(chirp * LEVELS_PER_CHIRP, min(count, (chirp + 1) * LEVELS_PER_CHIRP)):
            out[block] = max(own[block], own[block + 1], median)
    return out
