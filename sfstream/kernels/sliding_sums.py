"""Sliding sums over rows of pulses, along slopes, and their peaks.

Each window sums power P, and also R, the product of every pulse with the one above it. A preamble's phase advances
evenly, so R adds up whatever the carrier offset, and P + LAG_WEIGHT |R| is partly coherent without a frequency search.
Drift turns R as the window goes on, so R is summed under each of several drifts, but only where P is high already.
Where that sum is high too, long windows add the products with the pulse two above, in the phase that R foretells.
"""

from typing import Any

import numpy as np

from sfstream.kernels.compiled import helper, kernel
from sfstream.kernels.lanes import (
    FLOATS,
    LANES,
    any_above,
    bits_above,
    every,
    in_order,
    larger,
    load,
    lowest_bit,
    parts_of,
    root,
    splat,
    store,
)

LAG_WEIGHT = 1.8  # 2 would be best if drift did not turn R within a segment
SEGMENT_ROWS = 4  # rows are first summed straight down in segments of this many, and in pairs of those
MOST_PEAKS = 64  # per window and step; it bounds the work that interference can cause
SIDE_LOBE_CHIPS = 12  # beyond this, a pulse's side lobes are over 30 dB down
SIDE_LOBE_MARGIN = 4.0  # a peak that near one this much higher is dropped; less would drop faint ones beside noise
TILE = 64  # columns at a time: a window's segments then fit in the fastest cache
# Each window's limits: a threshold for P and the margin per unit above it, and the same with the products. Then the P
# that is worth R, the sum with R that is worth the second products, and their weight.
POWER_LIMIT, POWER_SCALE, LAG_LIMIT, LAG_SCALE, GATE, SECOND_GATE, SECOND_WEIGHT = range(7)
LAGS, SECOND_LAGS, ALL_SUMS = 1, 3, 5  # among a segment's sums: P comes first, and each product has two parts


@helper
def _note(segment: np.ndarray, at: int, sums: Any, is_begun: bool) -> None:
    store(segment, at, in_order(sums) + load(segment, at) if is_begun else in_order(sums))


@helper
def _add_rows(rows: np.ndarray, previous: np.ndarray, segment: np.ndarray, pad: int, is_begun: bool) -> None:
    """To a segment's sums. What it holds is overwritten, unless it has been begun."""
    width, stride = len(previous), segment.shape[1]
    for column in range(0, width, FLOATS):
        power = lag_real = lag_imag = splat(0j)
        real, imag = parts_of(load(previous, column), load(previous, column + LANES))
        for at in range(column, rows.size, width):
            last_real, last_imag = real, imag
            real, imag = parts_of(load(rows, at), load(rows, at + LANES))
            power = power + real * real + imag * imag
            lag_real = lag_real + real * last_real + imag * last_imag
            lag_imag = lag_imag + imag * last_real - real * last_imag
        _note(segment, pad + column, power, is_begun)
        _note(segment, LAGS * stride + pad + column, lag_real, is_begun)
        _note(segment, (LAGS + 1) * stride + pad + column, lag_imag, is_begun)


@helper
def _add_second_lags(row: np.ndarray, earlier: np.ndarray, segment: np.ndarray, pad: int, is_begun: bool) -> None:
    stride = segment.shape[1]
    for column in range(0, len(row), FLOATS):
        real, imag = parts_of(load(row, column), load(row, column + LANES))
        last_real, last_imag = parts_of(load(earlier, column), load(earlier, column + LANES))
        _note(segment, SECOND_LAGS * stride + pad + column, real * last_real + imag * last_imag, is_begun)
        _note(segment, (SECOND_LAGS + 1) * stride + pad + column, imag * last_real - real * last_imag, is_begun)


@helper
def _place(ring: np.ndarray, width: int, newest: int, count: int, slopes: int, places: np.ndarray) -> None:
    """Where in the ring each slope, from the lowest, meets each segment."""
    stride = ring.shape[2]
    for segment in range(count):
        start = (newest + 1 - count + segment & len(ring) - 1) * ring.shape[1] * stride + (stride - width) // 2
        for slope in range(-slopes, slopes + 1):
            walk = (slope * (2 * segment + 1 - count) + count // 2) // count  # in columns, with halves rounded up
            places[slope + slopes, segment] = start + walk


@helper
def _turned(ring: np.ndarray, places: np.ndarray, count: int, first: int, turns: np.ndarray) -> tuple[Any, ...]:
    """A line's products, summed under each drift: the real and the imaginary parts, and those under the opposite."""
    stride, sums = ring.shape[2], ring.flat
    real_cos = real_sin = imag_cos = imag_sin = splat(0j)
    for segment in range(count):
        at = np.uint64(places[np.uint64(segment)] + first)
        real, imag = every(sums[at]), every(sums[at + np.uint64(stride)])
        cos, sin = load(turns, 2 * segment * FLOATS), load(turns, (2 * segment + 1) * FLOATS)
        real_cos, real_sin = real_cos + real * cos, real_sin + real * sin
        imag_cos, imag_sin = imag_cos + imag * cos, imag_sin + imag * sin
    return real_cos + imag_sin, imag_cos - real_sin, real_cos - imag_sin, imag_cos + real_sin


@helper
def _both_lags(real: Any, imag: Any, second_real: Any, second_imag: Any, weight: Any) -> Any:
    """In the phase that suits them best, as one step from R's own finds it."""
    square = real * real + imag * imag + every(1e-9)
    cos, sin = (real * real - imag * imag) / square * weight, every(2) * real * imag / square * weight
    along, across = second_real * cos + second_imag * sin, second_imag * cos - second_real * sin
    first = every(LAG_WEIGHT) * root(square)
    return first + along + across * across / (every(0.5) * first + every(2) * root(along * along + across * across))


@helper
def _best_lags(
    ring: np.ndarray,
    places: np.ndarray,
    count: int,
    column: int,
    limits: np.ndarray,
    turns: np.ndarray,
    spare: np.ndarray,
    power: float,
) -> float:
    """The most that the products add to this power under any drift, or zero if R falls short of its gate."""
    a, b, c, d = _turned(ring, places, count, column + LAGS * ring.shape[2], turns[0])
    squares, least = larger(a * a + b * b, c * c + d * d), (limits[SECOND_GATE] - power) / LAG_WEIGHT
    if not any_above(squares, np.float32(least * abs(least))):  # nearly always
        return 0.0
    sums, weight = every(LAG_WEIGHT) * root(squares), every(limits[SECOND_WEIGHT])
    if limits[SECOND_WEIGHT]:
        e, f, g, h = _turned(ring, places, count, column + SECOND_LAGS * ring.shape[2], turns[1])
        sums = larger(_both_lags(a, b, e, f, weight), _both_lags(c, d, g, h, weight))
    store(spare, FLOATS, sums)
    highest = np.float32(0)
    for drift in range(FLOATS):
        highest = max(highest, spare[FLOATS + drift])
    return float(highest)


@helper
def _best_slopes(
    ring: np.ndarray,
    places: np.ndarray,
    count: int,
    limits: np.ndarray,
    turns: np.ndarray,
    margin: np.ndarray,
    best: np.ndarray,
    spare: np.ndarray,
) -> bool:
    """Raise `margin` wherever some slope passes its threshold, and say whether any does."""
    is_passed = False
    for tile in range(0, len(margin), TILE):
        for slope in range(len(places)):
            for first in range(tile, min(tile + TILE, len(margin)), FLOATS):
                powers = splat(0j)
                for segment in range(count):
                    powers = powers + load(ring, places[np.uint64(slope), np.uint64(segment)] + first)
                store(spare, 0, powers)
                gated = bits_above(powers, limits[GATE])
                while gated:
                    lane, gated = lowest_bit(gated), gated & gated - 1
                    column, power = first + lane, spare[lane]
                    lags = _best_lags(ring, places[slope], count, column, limits, turns, spare, power)
                    height = (power - limits[POWER_LIMIT]) * limits[POWER_SCALE]
                    height = max(height, (power + lags - limits[LAG_LIMIT]) * limits[LAG_SCALE])
                    if height > margin[column]:
                        margin[column], best[column], is_passed = height, slope - len(places) // 2, True
    return is_passed


@helper
def _side_lobe(margin: np.ndarray, column: int) -> bool:
    loudest = np.float32(0)
    for other in range(column - 2 * SIDE_LOBE_CHIPS, column + 2 * SIDE_LOBE_CHIPS + 1):
        loudest = max(loudest, margin[other & len(margin) - 1])
    return bool(loudest > margin[column] + SIDE_LOBE_MARGIN)


@helper
def _note_peaks(margin: np.ndarray, best: np.ndarray, row: int, chirps: int, count: int, peaks: np.ndarray) -> int:
    """Fill `peaks` with the highest local maxima."""
    found, width = 0, len(margin)
    for start in range(0, width, FLOATS):
        for column in range(start, start + FLOATS * any_above(load(margin, start), np.float32(0))):
            height = margin[column]
            if height <= margin[column - 1] or height < margin[column + 1 & width - 1] or _side_lobe(margin, column):
                continue
            at = found
            if found == MOST_PEAKS:
                at = 0
                for other in range(MOST_PEAKS):
                    at = other if peaks[other, 4] < peaks[at, 4] else at
                if peaks[at, 4] >= height:
                    continue
            rounded_up = 0.5 * (best[column] % count == count // 2)  # such a slope meets every segment between columns
            peaks[at, 0], peaks[at, 1], peaks[at, 2] = row + 1 - chirps, chirps, column + rounded_up
            peaks[at, 3], peaks[at, 4] = best[column] / chirps, height
            found = min(found + 1, MOST_PEAKS)
    return found


@helper
def _close(segment: np.ndarray, pad: int, pair: np.ndarray, keep: np.float32, is_paired: bool) -> None:
    """Wrap a finished segment's ends around, and add it to what is kept of its pair, if any."""
    width = segment.shape[1] - 2 * pad
    for part in range(len(segment)):
        fresh = segment[part]
        for i in range(pad):
            fresh[i], fresh[pad + width + i] = fresh[width + i], fresh[pad + i]
        for i in range(len(fresh) if is_paired else 0):
            pair[part, i] = pair[part, i] * keep + fresh[i]


@kernel(
    "int64(complex64[:, ::1], int64, complex64[:, ::1], float32[:, :, ::1], float32[:, :, ::1],"
    " int64[:, ::1], float32[:, ::1], float32[:, :, :, :, ::1], float64[:, ::1])"
)
def accumulate(
    rows: np.ndarray,
    first_row: int,
    previous: np.ndarray,
    singles: np.ndarray,
    pairs: np.ndarray,
    windows: np.ndarray,
    limits: np.ndarray,
    turns: np.ndarray,
    peaks: np.ndarray,
) -> int:
    """Fill `peaks` with (first row, rows, middle column, slope, margin), and return how many there are.

    A window is (rows, step, slopes). Its turns are, for each lag and segment, the cosines and the sines by which FLOATS
    drifts turn the products there. The two rows before, and the rings of segments and of their pairs, carry over
    between calls. A ring has a power of two of slots, as many as its longest window has parts.
    """
    width = rows.shape[1]
    pad = (singles.shape[2] - width) // 2
    margin, best, found = np.zeros(width, np.float32), np.zeros(width, np.float32), 0
    places = np.empty((2 * pad + 1, max(len(singles), len(pairs))), np.int64)
    spare, done = np.empty(2 * FLOATS, np.float32), 0
    while done < len(rows):
        number, begun = divmod(first_row + done, SEGMENT_ROWS)
        segment, part = singles[number % len(singles)], rows[done : done + SEGMENT_ROWS - begun]
        _add_rows(part, rows[done - 1] if done else previous[1], segment, pad, begun > 0)
        for at in range(done, done + len(part) if len(segment) == ALL_SUMS else done):
            _add_second_lags(rows[at], rows[at - 2] if at > 1 else previous[at], segment, pad, begun + at > done)
        done += len(part)
        row = first_row + done - 1
        if (row + 1) % SEGMENT_ROWS:
            break
        _close(segment, pad, pairs[number // 2 % len(pairs)], np.float32(number % 2), len(pairs) > 1)
        for w in range(len(windows)):
            chirps, step, slopes = windows[w, 0], windows[w, 1], windows[w, 2]
            if (row + 1) % step == 0:
                ring, level = (pairs, 1) if step > SEGMENT_ROWS else (singles, 0)
                count = chirps // SEGMENT_ROWS >> level
                _place(ring, width, number >> level, count, slopes, places)
                if _best_slopes(ring, places[: 2 * slopes + 1], count, limits[w], turns[w], margin, best, spare):
                    found += _note_peaks(margin, best, row, chirps, count, peaks[found:])
                    margin.fill(0)
    for at in range(max(0, len(rows) - 2), len(rows)):
        for i in range(width):
            previous[0, i], previous[1, i] = previous[1, i], rows[at, i]
    return found
