"""A mixer, and the filters that change a sample rate. They read and write whole vectors, so arrays need padding."""

import numpy as np

from sfstream.kernels.compiled import kernel
from sfstream.kernels.lanes import LANES, evens, load, splat, store, times, total

MIN_TAPS = 4 * LANES  # every filter has a multiple of this many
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


@kernel("void(complex64[::1], float32[::1], complex64[::1])")
def halve(samples: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """`polyphase` for a step of two, the usual one. Its taps are symmetric, and every other one is zero."""
    half = MIN_TAPS // 2
    picked, weights = np.empty(MIXER_PERIOD + half, np.complex64), np.empty((half // 2 + 1) * LANES, np.complex64)
    for k in range(half // 2 + 1):
        store(weights, k * LANES, splat(taps[min(4 * k, 2 * half - 2)] * (1 + 1j)))
    for first in range(0, len(out), MIXER_PERIOD):
        count = min(MIXER_PERIOD, len(out) - first)
        for i in range(0, count + half, LANES):
            store(picked, i, evens(load(samples, 2 * (first + i)), load(samples, 2 * (first + i) + LANES)))
        for n in range(0, count, LANES):
            middle = 2 * (first + n) + half - 1
            result = evens(load(samples, middle), load(samples, middle + LANES)) * load(weights, half // 2 * LANES)
            for k in range(half // 2):
                result = result + (load(picked, n + k) + load(picked, n + half - 1 - k)) * load(weights, k * LANES)
            store(out, first + n, result)
