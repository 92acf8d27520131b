"""A mixer, and the filters that change a sample rate. They read and write whole vectors, so arrays need padding."""

from typing import Any

import numpy as np

from sfstream.kernels.compiled import helper, kernel
from sfstream.kernels.lanes import LANES, evens, every, load, splat, store, swap_1, times, total

MIN_TAPS = 4 * LANES  # every filter has a multiple of this many
HALVED = 256  # outputs at a time, so that loads from memory and arithmetic overlap
MIXER_PERIOD = 1024  # samples in the mixer's table, which then fits the fastest cache


@kernel("void(complex64[::1], int64, float64, complex64[::1], complex64[::1])")
def mix(samples: np.ndarray, start: int, cycles_per_sample: float, ramp: np.ndarray, out: np.ndarray) -> None:
    """Shift samples `start` onwards in frequency. `ramp` is that shift over MIXER_PERIOD + LANES samples from 0."""
    done, whole, last = 0, max(0, len(samples) - LANES), np.zeros(2 * LANES, np.complex64)
    for i in range(whole, len(samples)):  # a padded copy, so that no vector reads past the end
        last[i - whole] = samples[i]
    while done < len(samples):
        # Phase restarts from absolute multiples of the period, so that chunk boundaries leave no trace.
        into = (start + done) % MIXER_PERIOD
        stop = min(done + MIXER_PERIOD - into, len(samples))
        turn = splat(np.exp(2j * np.pi * (cycles_per_sample * (start + done - into) % 1)))
        for i in range(done, stop, LANES):
            mixed = load(samples, i) if i < whole else load(last, i - whole)
            store(out, i, times(mixed, times(load(ramp, into + i - done), turn)))
        done = stop


@kernel("void(complex64[::1], int64, float32[:, ::1], float64, int64, complex64[::1])")
def polyphase(samples: np.ndarray, start: int, bank: np.ndarray, step: float, first: int, out: np.ndarray) -> None:
    """Output n lies at input (first + n) * step. `bank` has a row for each fraction, with every tap twice: I and Q."""
    phases, length = len(bank) - 1, bank.shape[1] // 2
    for n in range(len(out)):
        position = (first + n) * step
        whole = np.floor(position)
        taps, at = int((position - whole) * phases + 0.5) * 2 * length, int(whole) - length // 2 + 1 - start
        even = odd = splat(0j)
        for i in range(0, length, 2 * LANES):
            even = even + load(samples, at + i) * load(bank, taps + 2 * i)
            odd = odd + load(samples, at + i + LANES) * load(bank, taps + 2 * (i + LANES))
        out[n] = total(even + odd)


@helper
def _twins(picked: np.ndarray, first: int, tap: int) -> Any:
    """The sum of the samples that share a tap."""
    return load(picked, first + tap) + load(picked, first + MIN_TAPS // 2 - 1 - tap)


@helper
def _add_four_taps(picked: np.ndarray, taps: np.ndarray, tap: int, so_far: np.ndarray, out: np.ndarray) -> None:
    """These four share their loads, and all eight would not fit the registers."""
    a, b, c, d = tap, 3 - tap, 4 + tap, 7 - tap
    wa, wb, wc, wd = every(taps[4 * a]), every(taps[4 * b]), every(taps[4 * c]), every(taps[4 * d])
    for n in range(0, len(out), LANES):
        outer = load(so_far, n) + _twins(picked, n, a) * wa + _twins(picked, n, b) * wb
        store(out, n, outer + _twins(picked, n, c) * wc + _twins(picked, n, d) * wd)


@kernel("void(complex64[::1], float32[::1], complex64[::1])")
def halve(samples: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """`polyphase` for a step of two, the usual one. Its taps are symmetric, and every other one is zero."""
    half, middle = MIN_TAPS // 2, every(taps[MIN_TAPS - 2])
    picked, between = np.empty(HALVED + half, np.complex64), np.empty(HALVED + half, np.complex64)
    for first in range(0, len(out), HALVED):
        count = min(HALVED, len(out) - first)
        for i in range(0, count + half, LANES):
            a, b = load(samples, 2 * (first + i)), load(samples, 2 * (first + i) + LANES)
            store(picked, i, evens(a, b))
            store(between, i, evens(swap_1(a), swap_1(b)) * middle)
        part = out[first : first + count]
        _add_four_taps(picked, taps, 0, between[half // 2 - 1 :], part)
        _add_four_taps(picked, taps, 1, part, part)
