"""Matched filters for chirps that lie between samples and off the carrier.

A row of `places` holds a chirp's start in samples, its carrier's phase at its middle in cycles, that carrier's
frequency in bins, its slope, its value, and a factor for the result.
"""

import numpy as np

from sfstream.kernels.compiled import array_helper, helper, kernel
from sfstream.kernels.energy import energy_of
from sfstream.kernels.fft import backward, forward
from sfstream.kernels.lanes import (
    LANES,
    evens,
    load,
    planar_times,
    planar_times_conjugate,
    splat,
    store,
    swap_1,
    swap_parts,
    times,
    times_conjugate,
    to_planar,
    total,
)
from sfstream.kernels.tones import fill_tone

START, PHASE, FREQUENCY, SLOPE, VALUE, SCALE = range(6)
SLICES = 32  # parts of a chirp that are summed apart, which keeps its response up to 16 bins either side
POINTS_PER_BIN = 4  # a parabola through three such points is within 1% of the response
RESPONSE_POINTS = SLICES * POINTS_PER_BIN
LEVELS_PER_CHIRP = 8
MEDIAN_CHIRPS = 9


@array_helper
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

    Only whole chips are wanted, so even and odd samples are transformed apart, and each frequency joins its alias.
    `references` holds the base chirp twice; its matched response in the band and at the aliases, tangled; and the odd
    samples' delay, tangled, and the chirp's even samples. `frequencies` is the order of a sixteenth of a spectrum.
    """
    responses, halves, width = references[2], references[3], references.shape[1]
    size, length = width // 2, max(width // SLICES, 2 * LANES)
    out, spare = np.empty((len(places), size), np.complex64), np.empty(width, np.complex64)
    even, odd, ramp = np.empty(size, np.complex64), np.empty(size, np.complex64), np.empty(size // 4, np.complex64)
    fine, coarse = np.empty(length, np.complex64), np.empty(SLICES, np.complex64)
    for index in range(len(out)):
        first, late, cycles, step = _carrier(places[index], size)
        window, mirror = _window(samples, first, spare), splat(complex(1, places[index, SLOPE]))
        fill_tone(0.0, -step, fine, length)
        fill_tone(-cycles, -step * length, coarse, SLICES)
        for part in range(width // length):  # remove the carrier, and conjugate a down-chirp into an up-chirp
            turn = splat(coarse[part] * places[index, SCALE])
            for i in range(0, length, 2 * LANES):
                at = part * length + i
                a = times(times(turn, load(fine, i)), load(window, at)) * mirror
                b = times(times(turn, load(fine, i + LANES)), load(window, at + LANES)) * mirror
                store(even, at // 2, evens(a, b))
                store(odd, at // 2, evens(swap_1(a), swap_1(b)))
        forward(even, table, True)
        forward(odd, table, True)
        # The ramps move the chirp's start onto the first sample. A pair's second vector has the negative frequencies.
        fill_tone(0.0, -late / width * (size / 16), ramp, LANES)  # its lanes lie a sixteenth of the band apart
        lanes, alias = to_planar(load(ramp, 0)), np.exp(1j * np.pi * late)
        fill_tone(0.0, -late / width, ramp, len(frequencies))
        for side in range(2):
            to_alias = to_planar(splat(alias if side else np.conj(alias)))
            own = planar_times(lanes, to_planar(splat(np.sqrt(alias)))) if side else lanes
            for pair in range(len(frequencies)):
                i = (2 * pair + side) * LANES
                a, b = load(even, i), planar_times(load(odd, i), load(halves, i))
                beyond = planar_times(planar_times(a - b, load(responses, size + i)), to_alias)
                back = planar_times(own, to_planar(splat(ramp[frequencies[pair]])))
                # Values run against lags, and conjugating before and after the transform reverses it.
                store(even, i, planar_times_conjugate(back, planar_times(a + b, load(responses, i)) + beyond))
        backward(even, table, True)
        for i in range(0, size, LANES):
            store(out, index * size + i, times_conjugate(load(halves, size + i), load(even, i)))
    return out


@array_helper
def correlate_roughly(
    samples: np.ndarray, place: np.ndarray, references: np.ndarray, table: np.ndarray, out: np.ndarray
) -> None:
    """An up-chirp's spectrum, in the order of `forward`, at a third of the cost and with no phase to speak of.

    It takes every other sample, which doubles the noise, and a chirp's fold can move its peak by 0.4 bins.
    """
    size, length = len(out), max(len(out) // SLICES, LANES)
    first, late, _, step = _carrier(place, size)
    window = _window(samples, first, np.empty(2 * size, np.complex64))
    fine, coarse, step = np.empty(length, np.complex64), np.empty(SLICES, np.complex64), late / (2 * size) - 2 * step
    fill_tone(0.0, step, fine, length)
    fill_tone(0.0, step * length, coarse, SLICES)
    for part in range(size // length):
        turn = splat(coarse[part] * 2 * place[SCALE])
        for i in range(0, length, LANES):
            at = part * length + i
            heard = times(times(turn, load(fine, i)), evens(load(window, 2 * at), load(window, 2 * at + LANES)))
            store(out, at, times_conjugate(heard, load(references, 7 * size + at)))
    forward(out, table, False)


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
        start_phase = references[0, shift]
        fill_tone(0.0, -step, fine, len(fine))
        parts.fill(0)
        for part in range(slices):
            alike = crossed = splat(0j)
            for i in range(0, length, LANES):
                heard, own = (
                    times(load(fine, i), load(window, part * length + i)),
                    load(references, shift + part * length + i),
                )
                alike, crossed = alike + heard * own, crossed + swap_parts(heard) * own
            straight, across = total(alike), total(crossed)
            both = complex(straight.real + slope * straight.imag, across.real - slope * across.imag)
            sweep = slope * (((part + 0.5) / slices + shift / width) % 1 - 0.5)
            turns = late * sweep / 2 - cycles - step * length * part
            radians = np.float32(2 * np.pi * (turns - np.floor(turns)))
            turn = complex(np.cos(radians), np.sin(radians)) * complex(start_phase.real, slope * start_phase.imag)
            value = both * turn * (places[index, SCALE] / shared)
            before_fold = min(max((width - shift) / length - part, 0.0), 1.0)
            for at in range(shared * part, shared * (part + 1)):
                parts[0, at], parts[1, at] = value * before_fold, value * (1 - before_fold)
        forward(parts[0], table, False)
        forward(parts[1], table, False)
        for i in range(RESPONSE_POINTS):
            before, after = parts[0, order[i]] * centring[i], parts[1, order[i]] * centring[i]
            out[index, 0, i], out[index, 1, i] = before, after
            peaks[index] = max(peaks[index], (before + after).real ** 2 + (before + after).imag ** 2)
    return out, peaks


@kernel("float64[::1](complex64[::1], int64)")
def window_variances(samples: np.ndarray, length: int) -> np.ndarray:
    """For a chirp that starts in each piece of `length` samples: the variance that its energy gives its amplitude.

    That is at least the median around it, so that a chirp in a gap counts for little, and infinite in silence.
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
            energy = max(own[block], own[block + 1], median)
            out[block] = energy / (LEVELS_PER_CHIRP * length) ** 2 if energy > 1e-74 else np.inf
    return out
