"""In-place FFTs, built for circular convolution.

The spectrum stays in bit-reversed order, which a product does not mind. That makes it some times faster than a
general FFT, and convolution is most of the receiver's work. Between the first and the last stage, vectors are planar.
A *tangled* spectrum is left as the last stage made it, planar and in an order of its own, which is quicker still.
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
    deal,
    from_planar,
    load,
    planar_times,
    planar_times_conjugate,
    planar_times_j,
    prefetch,
    store,
    swap_middle,
    to_planar,
    trade_2,
    trade_4,
    undeal,
)

POWERS_OF_FOUR = 0x55555555
CACHED_POINTS = 512  # with their twiddles, so many fit the fastest cache


@cache
def bit_reversed(size: int) -> np.ndarray:
    """The frequency at each place of a spectrum."""
    return np.arange(size).reshape((2,) * (size.bit_length() - 1)).T.ravel()


@cache
def twiddles(size: int, interleaved: bool = False) -> np.ndarray:
    """Two vectors for the last three stages; then, from n + LANES on, those of the stage on pieces of n points.

    So it serves every smaller size too. If `interleaved`, the points are LANES series, one in each lane, for
    `butterflies` to transform side by side.
    """
    table, lane = np.zeros(2 * size + LANES, np.complex64), np.arange(LANES)
    for stage, half in enumerate((4, 2)):
        table[stage * LANES :][:LANES] = np.exp(-1j * np.pi * (lane % half) / half)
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
def _quarters(source: np.ndarray, x: np.ndarray, piece: int, table: np.ndarray, is_first: bool) -> None:
    quarter = piece // 4
    for start in range(0, len(x), piece):
        for i in range(0, quarter, LANES):
            at, w = start + i, piece + LANES + i
            a, b = _taken(source, at, is_first), _taken(source, at + quarter, is_first)
            c, d = _taken(source, at + 2 * quarter, is_first), _taken(source, at + 3 * quarter, is_first)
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
def _first_stage(source: np.ndarray, x: np.ndarray, piece: int, table: np.ndarray) -> int:
    """Returns the size of the pieces that are left."""
    if not piece & POWERS_OF_FOUR:
        _quarters(source, x, piece, table, True)
        return piece // 4
    half = piece // 2
    for start in range(0, len(x), piece):
        for i in range(0, half, LANES):
            a, b = to_planar(load(source, start + i)), to_planar(load(source, start + i + half))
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
        _quarters(x, x, piece, table, False)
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
    _split(x, _first_stage(x, x, piece, table), LANES, table)


@helper
def _within(a: Any, b: Any, eighths: Any, fourths: Any) -> tuple[Any, Any]:
    """The last three stages, which pair the lanes of one vector, for two vectors."""
    a, b = trade_2(a, b)
    a, b = trade_4(a + b, planar_times(a - b, eighths))
    a, b = deal(a + b, planar_times(a - b, fourths))
    return a + b, a - b


@helper
def _undo_within(a: Any, b: Any, eighths: Any, fourths: Any) -> tuple[Any, Any]:
    a, b = undeal(a + b, a - b)
    b = planar_times_conjugate(b, fourths)
    a, b = trade_4(a + b, a - b)
    b = planar_times_conjugate(b, eighths)
    return trade_2(a + b, a - b)


@helper
def _untangled(a: Any, b: Any) -> tuple[Any, Any]:
    a, b = trade_2(from_planar(a), from_planar(b))
    return swap_middle(a), swap_middle(b)


@helper
def _tangled(a: Any, b: Any) -> tuple[Any, Any]:
    a, b = trade_2(swap_middle(a), swap_middle(b))
    return to_planar(a), to_planar(b)


@helper
def _last_stages(x: np.ndarray, table: np.ndarray, is_tangled: bool) -> None:
    eighths, fourths = load(table, 0), load(table, LANES)
    for i in range(0, len(x), 2 * LANES):
        a, b = _within(load(x, i), load(x, i + LANES), eighths, fourths)
        a, b = (a, b) if is_tangled else _untangled(a, b)
        store(x, i, a)
        store(x, i + LANES, b)


@helper
def _undo_last_stages(x: np.ndarray, table: np.ndarray, is_tangled: bool) -> None:
    eighths, fourths = load(table, 0), load(table, LANES)
    for i in range(0, len(x), 2 * LANES):
        a, b = load(x, i), load(x, i + LANES)
        a, b = (a, b) if is_tangled else _tangled(a, b)
        a, b = _undo_within(a, b, eighths, fourths)
        store(x, i, a)
        store(x, i + LANES, b)


@kernel("void(complex64[::1], complex64[::1], boolean)")
def forward(x: np.ndarray, table: np.ndarray, is_tangled: bool) -> None:
    """The size is a power of two, from 32."""
    butterflies(x, len(x), table)
    _last_stages(x, table, is_tangled)


@kernel("void(complex64[::1], complex64[::1], boolean)")
def backward(x: np.ndarray, table: np.ndarray, is_tangled: bool) -> None:
    """Undo `forward`, but for a factor of the size."""
    _undo_last_stages(x, table, is_tangled)
    _join(x, LANES, len(x) // 2, table)
    _undo_first_stage(x, table)


@helper
def convolve(source: np.ndarray, response: np.ndarray, table: np.ndarray, x: np.ndarray, wanted: np.ndarray) -> None:
    """Into `x`: `forward`, a product with the tangled `response`, and `backward`.

    Meanwhile, as much again of `source` is fetched from memory, and as much of `wanted`.
    """
    piece = _split(x, _first_stage(source, x, len(x), table), CACHED_POINTS, table)
    eighths, fourths = load(table, 0), load(table, LANES)
    for first in range(0, len(x), piece):
        part = x[first : first + piece]
        _split(part, piece, LANES, table)
        for i in range(0, piece, 2 * LANES):
            a, b = _within(load(part, i), load(part, i + LANES), eighths, fourths)
            for at in (first + i, first + i + LANES):
                prefetch(source, len(x) + at)
                prefetch(wanted, at)
            store(part, i, planar_times(a, load(response, first + i)))
            store(part, i + LANES, planar_times(b, load(response, first + i + LANES)))
        _undo_last_stages(part, table, True)
        _join(part, LANES, piece, table)
    _join(x, piece, len(x) // 2, table)
    _undo_first_stage(x, table)


def tangled(spectrum: np.ndarray) -> np.ndarray:
    """From natural order."""
    out = aligned(len(spectrum))
    out[:] = np.fft.ifft(spectrum)
    forward(out, twiddles(len(out)), True)
    return out


def matched_response(template: np.ndarray, size: int) -> np.ndarray:
    """A product with this, which is tangled, correlates with the template."""
    return tangled(np.fft.fft(template.astype(complex), size).conj() / size)


@kernel("void(complex64[:, ::1], complex64[::1], int64[::1])")
def transform_rows(rows: np.ndarray, table: np.ndarray, places: np.ndarray) -> None:
    work = np.empty(rows.shape[1], np.complex64)
    for row in rows:
        for i in range(0, len(work), LANES):
            store(work, i, load(row, i))
        forward(work, table, False)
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
