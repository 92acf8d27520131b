"""In-place FFTs, built for circular convolution.

The spectrum stays in bit-reversed order, which a product does not mind. That makes it some times faster than a
general FFT, and convolution is most of the receiver's work. Between the first and the last stage, vectors are planar.
"""

from functools import cache
from typing import Any

import numpy as np

from sfstream.kernels.compiled import helper, kernel
from sfstream.kernels.lanes import (
    FLOATS,
    LANES,
    PLANAR_FLOATS,
    aligned,
    from_planar,
    load,
    planar_swap_1,
    planar_swap_2,
    planar_swap_4,
    planar_times,
    planar_times_conjugate,
    planar_times_j,
    store,
    to_planar,
)

POWERS_OF_FOUR = 0x55555555
CACHED_POINTS = 512  # with their twiddles, so many fit the fastest cache


@cache
def bit_reversed(size: int) -> np.ndarray:
    """The frequency at each place of a spectrum."""
    return np.arange(size).reshape((2,) * (size.bit_length() - 1)).T.ravel()


@cache
def twiddles(size: int, interleaved: bool = False) -> np.ndarray:
    """Five vectors for the last three stages; then, from n + LANES on, those of the stage on pieces of n points.

    So it serves every smaller size too. If `interleaved`, the points are LANES series, one in each lane, for
    `butterflies` to transform side by side.
    """
    table, lane = np.zeros(2 * size + LANES, np.complex64), np.arange(LANES)
    for stage, half in enumerate((4, 2, 1)):
        table[stage * LANES :][:LANES] = np.where(lane & half, -1 - 1j, 1 + 1j)  # signs, float by float
    for stage, half in enumerate((4, 2), 3):
        table[stage * LANES :][:LANES] = np.exp(-1j * np.pi * (lane % half) / half * (lane & half > 0))
    points = np.arange(size) // LANES * LANES if interleaved else np.arange(size)
    for piece in 2 ** np.arange(LANES.bit_length() + (not interleaved), size.bit_length()):
        # A power of four begins with one radix-2 stage, which leaves a power of four times the lanes.
        powers = points[: piece // 2] if piece & POWERS_OF_FOUR else np.outer([1, 2, 3], points[: piece // 4]).ravel()
        table[piece + LANES :][: len(powers)] = np.exp(-2j * np.pi * powers / piece)
    planar = aligned(len(table))
    table.view(np.float32).reshape(-1, FLOATS).take(PLANAR_FLOATS, 1, planar.view(np.float32).reshape(-1, FLOATS))
    return planar


@helper
def _taken(x: np.ndarray, at: int, is_first: bool) -> Any:
    return to_planar(load(x, at)) if is_first else load(x, at)


@helper
def _put(x: np.ndarray, at: int, vector: Any, is_last: bool) -> None:
    store(x, at, from_planar(vector) if is_last else vector)


@helper
def _quarters(x: np.ndarray, piece: int, table: np.ndarray, is_first: bool) -> None:
    quarter = piece // 4
    for start in range(0, len(x), piece):
        for i in range(0, quarter, LANES):
            at, w = start + i, piece + LANES + i
            a, b = _taken(x, at, is_first), _taken(x, at + quarter, is_first)
            c, d = _taken(x, at + 2 * quarter, is_first), _taken(x, at + 3 * quarter, is_first)
            even, odd, difference, turned = a + c, b + d, a - c, planar_times_j(b - d)
            store(x, at, even + odd)
            store(x, at + quarter, planar_times(even - odd, load(table, w + quarter)))
            store(x, at + 2 * quarter, planar_times(difference - turned, load(table, w)))
            store(x, at + 3 * quarter, planar_times(difference + turned, load(table, w + 2 * quarter)))


@helper
def _undo_quarters(x: np.ndarray, piece: int, table: np.ndarray, is_last: bool) -> None:
    quarter = piece // 4
    for start in range(0, len(x), piece):
        for i in range(0, quarter, LANES):
            at, w = start + i, piece + LANES + i
            a, b = load(x, at), planar_times_conjugate(load(x, at + quarter), load(table, w + quarter))
            c = planar_times_conjugate(load(x, at + 2 * quarter), load(table, w))
            d = planar_times_conjugate(load(x, at + 3 * quarter), load(table, w + 2 * quarter))
            even, odd, both, turned = a + b, a - b, c + d, planar_times_j(c - d)
            _put(x, at, even + both, is_last)
            _put(x, at + quarter, odd + turned, is_last)
            _put(x, at + 2 * quarter, even - both, is_last)
            _put(x, at + 3 * quarter, odd - turned, is_last)


@helper
def _first_stage(x: np.ndarray, piece: int, table: np.ndarray) -> int:
    """Returns the size of the pieces that are left."""
    if not piece & POWERS_OF_FOUR:
        _quarters(x, piece, table, True)
        return piece // 4
    half = piece // 2
    for start in range(0, len(x), piece):
        for i in range(0, half, LANES):
            a, b = to_planar(load(x, start + i)), to_planar(load(x, start + i + half))
            store(x, start + i, a + b)
            store(x, start + i + half, planar_times(a - b, load(table, piece + LANES + i)))
    return half


@helper
def _undo_first_stage(x: np.ndarray, table: np.ndarray) -> None:
    size, half = len(x), len(x) // 2
    if not size & POWERS_OF_FOUR:
        _undo_quarters(x, size, table, True)
        return
    for i in range(0, half, LANES):
        a, b = load(x, i), planar_times_conjugate(load(x, i + half), load(table, size + LANES + i))
        store(x, i, from_planar(a + b))
        store(x, i + half, from_planar(a - b))


@helper
def _split(x: np.ndarray, piece: int, smallest: int, table: np.ndarray) -> int:
    while piece > smallest:
        _quarters(x, piece, table, False)
        piece //= 4
    return piece


@helper
def _join(x: np.ndarray, piece: int, largest: int, table: np.ndarray) -> None:
    while 4 * piece <= largest:
        piece *= 4
        _undo_quarters(x, piece, table, False)


@helper
def butterflies(x: np.ndarray, piece: int, table: np.ndarray) -> None:
    """For each `piece` points of `x`, the stages of their transform that pair whole vectors. They are left planar."""
    _split(x, _first_stage(x, piece, table), LANES, table)


@helper
def _within(v: Any, table: np.ndarray) -> Any:
    """The last three stages, which pair the lanes of one vector."""
    v = planar_times(v * load(table, 0) + planar_swap_4(v), load(table, 3 * LANES))
    v = planar_times(v * load(table, LANES) + planar_swap_2(v), load(table, 4 * LANES))
    return v * load(table, 2 * LANES) + planar_swap_1(v)


@helper
def _undo_within(v: Any, table: np.ndarray) -> Any:
    v = planar_times_conjugate(v * load(table, 2 * LANES) + planar_swap_1(v), load(table, 4 * LANES))
    v = planar_times_conjugate(v * load(table, LANES) + planar_swap_2(v), load(table, 3 * LANES))
    return v * load(table, 0) + planar_swap_4(v)


@kernel("void(complex64[::1], complex64[::1])")
def forward(x: np.ndarray, table: np.ndarray) -> None:
    """The size is a power of two, from 32."""
    butterflies(x, len(x), table)
    for i in range(0, len(x), LANES):
        store(x, i, from_planar(_within(load(x, i), table)))


@kernel("void(complex64[::1], complex64[::1])")
def backward(x: np.ndarray, table: np.ndarray) -> None:
    """Undo `forward`, but for a factor of the size."""
    for i in range(0, len(x), LANES):
        store(x, i, _undo_within(to_planar(load(x, i)), table))
    _join(x, LANES, len(x) // 2, table)
    _undo_first_stage(x, table)


@helper
def convolve(x: np.ndarray, response: np.ndarray, table: np.ndarray) -> None:
    """`forward`, a product with `response`, and `backward`."""
    piece = _split(x, _first_stage(x, len(x), table), CACHED_POINTS, table)
    for first in range(0, len(x), piece):
        part = x[first : first + piece]
        _split(part, piece, LANES, table)
        for i in range(0, piece, LANES):
            store(part, i, planar_times(_within(load(part, i), table), to_planar(load(response, first + i))))
        for i in range(0, piece, LANES):
            store(part, i, _undo_within(load(part, i), table))
        _join(part, LANES, piece, table)
    _join(x, piece, len(x) // 2, table)
    _undo_first_stage(x, table)


def matched_response(template: np.ndarray, size: int) -> np.ndarray:
    """With this, `convolve` correlates with the template."""
    spectrum = np.pad(template.astype(np.complex64), (0, size - len(template)))
    forward(spectrum, twiddles(size))
    return np.divide(spectrum.conj(), size, out=aligned(size))


@kernel("void(complex64[:, ::1], complex64[::1], int64[::1])")
def transform_rows(rows: np.ndarray, table: np.ndarray, places: np.ndarray) -> None:
    work = np.empty(rows.shape[1], np.complex64)
    for row in rows:
        for i in range(0, len(work), LANES):
            store(work, i, load(row, i))
        forward(work, table)
        for i in range(len(work)):
            row[i] = work[np.uint64(places[i])]


@cache
def _places(size: int, inverse: bool) -> np.ndarray:
    return bit_reversed(size)[-np.arange(size) if inverse else slice(None)]


def transform(x: np.ndarray, inverse: bool = False) -> np.ndarray:
    """The unscaled DFT of the last axis, in natural order. It overwrites `x` if it can."""
    x, size = np.ascontiguousarray(x, np.complex64), x.shape[-1]
    transform_rows(x.reshape(-1, size), twiddles(size), _places(size, inverse))
    return x
