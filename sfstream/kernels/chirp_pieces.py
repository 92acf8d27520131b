"""Subtracting chirps piece by piece, without synchronising to their packet.

Between a symbol's edge and its fold, a dechirped chirp is one tone. Each such piece is found, fitted and subtracted,
which takes about two of its samples' worth from whatever lies beneath.
"""

import numpy as np

from sfstream.kernels.compiled import helper, kernel
from sfstream.kernels.energy import energy_of
from sfstream.kernels.fft import forward
from sfstream.kernels.lanes import LANES, every, load, smaller, splat, store, swap_parts, times, total
from sfstream.kernels.moments import WINDOW
from sfstream.kernels.tones import fill_tone

# Samples in a piece. A shorter one's fit would take a third of what lies beneath, and a longer one's gains nothing.
SHORTEST, LONGEST = 6, 2048
SEED_BINS = 128  # a piece grows from a tone in at most so many samples: the mean piece at SF7
LOOK_BACK = SEED_BINS // 4  # a piece may begin this far before its seed
SEED_PEAK = 9.0  # over the mean bin: noise reaches it in one seed of 60
GROWTH_STEPS = 8  # each can double a piece, and five take a seed to LONGEST
SETTLED = 32  # a piece has stopped growing when its ends move by one part in so many
# A sample belongs to a piece while its squared error is under these shares of the noise and of the piece's power:
# 95% of noise is, and so is a phase error of 0.22 rad.
NOISE_TOLERANCE, POWER_TOLERANCE = 3.0, 0.05
# Of the polynomial that follows a piece's amplitude and phase. Each term takes a sample's worth from what lies beneath.
HIGHEST_DEGREE, SAMPLES_PER_DEGREE = 6, 12
TERM_POWER = 3.0  # over the power that is left: noise gives one term in 20 as much


@helper
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@helper
def _turn(radians: float) -> complex:
    return complex(np.cos(radians), np.sin(radians))


@helper
def _dot(a: np.ndarray, b: np.ndarray, count: int) -> complex:
    products, rest = splat(0j), 0j
    for i in range(0, count - LANES + 1, LANES):
        products = products + times(load(a, i), load(b, i))
    for i in range(count - count % LANES, count):
        rest += a[i] * b[i]
    return rest + total(products)


@helper
def _strongest_tone(seed: np.ndarray, bins: np.ndarray, table: np.ndarray, order: np.ndarray) -> tuple[float, bool]:
    """Its radians per sample, and whether it stands out."""
    energy = 0.0
    for i in range(SEED_BINS):
        bins[i] = seed[i] if i < len(seed) else np.complex64(0)
        energy += _power(bins[i])
    forward(bins, table, False)
    best, peak = 0, 0.0
    for i in range(SEED_BINS):
        if _power(bins[i]) > peak:
            best, peak = i, _power(bins[i])
    return 2 * np.pi * order[best] / SEED_BINS, peak > SEED_PEAK * energy


@helper
def _refine(piece: np.ndarray, step: float, spare: np.ndarray) -> tuple[float, complex, float]:
    """A tone's radians per sample, from the turn between its halves; its value at the start; and the power left."""
    half = len(piece) // 2
    fill_tone(0.0, -step / (2 * np.pi), spare, half)
    early, late = _dot(piece, spare, half), _dot(piece[half:], spare, half) * _turn(-step * half)
    lag = late * early.conjugate()
    error = np.arctan2(lag.imag, lag.real) / half
    value = (early + late * _turn(-error * half)) * _turn(-error * (half - 1) / 2) * (0.5 / half)
    return step + error, value, max(energy_of(piece[: 2 * half]) / (2 * half) - _power(value), 0.0)


@helper
def _best_run(
    samples: np.ndarray, count: int, value: complex, step: float, noise: float, spare: np.ndarray
) -> tuple[int, int]:
    """Among the first so many samples, the run that a tone explains best."""
    tolerance, size = every(NOISE_TOLERANCE * noise + POWER_TOLERANCE * _power(value)), splat(value)
    fill_tone(0.0, step / (2 * np.pi), spare, count)
    for i in range(0, count, LANES):
        heard = load(samples, i)
        left = heard - times(load(spare, i), size)
        powers, left = heard * heard, left * left
        store(spare, i, smaller(powers + swap_parts(powers), tolerance) - left - swap_parts(left))
    best, gained, lowest, begun, start, stop = 0.0, 0.0, 0.0, 0, 0, 0
    for i in range(count):
        gained += spare[i].real
        if gained <= lowest:
            lowest, begun = gained, i + 1
        if gained - lowest > best:
            best, start, stop = gained - lowest, begun, i + 1
    return start, stop


@helper
def _fit(piece: np.ndarray, step: float, work: np.ndarray, spare: np.ndarray) -> None:
    """Replace a piece by a tone times the significant terms of an orthogonal (Gram) polynomial."""
    size = len(piece)
    real, imag, fit_real, fit_imag, term, last = work[0], work[1], work[2], work[3], work[4], work[5]
    left = 0.0
    fill_tone(0.0, step / (2 * np.pi), spare, size)
    for i in range(size):
        still = piece[i] * spare[i].conjugate()
        real[i], imag[i] = still.real, still.imag
        left += real[i] ** 2 + imag[i] ** 2
    for i in range(size):
        fit_real[i], fit_imag[i], term[i], last[i] = 0, 0, size**-0.5, 0
    weight, idle = 0.0, 0
    for degree in range(min(HIGHEST_DEGREE, size // SAMPLES_PER_DEGREE) + 1):
        a = b = 0.0
        for i in range(size):
            a += real[i] * term[i]
            b += imag[i] * term[i]
        left -= a * a + b * b
        if (a * a + b * b) * size < TERM_POWER * left:
            a, b, idle = 0.0, 0.0, idle + 1
            if idle == 2:  # one may vanish by symmetry
                break
        n = degree + 1
        weight, before = n / 2 * np.sqrt((size * size - n * n) / (4 * n * n - 1)), weight
        for i in range(size):
            fit_real[i] += a * term[i]
            fit_imag[i] += b * term[i]
            from_middle = np.float64(np.int32(i)) - (size - 1) / 2
            term[i], last[i] = (from_middle * term[i] - before * last[i]) / weight, term[i]
    for i in range(size):
        piece[i] = spare[i] * np.complex64(complex(fit_real[i], fit_imag[i]))


@helper
def _multiply(samples: np.ndarray, reference: np.ndarray, scale: np.float32, out: np.ndarray) -> None:
    for i in range(len(samples)):
        out[i] = complex(samples[i].real * scale, samples[i].imag * scale) * reference[i]


@helper
def _subtract(piece: np.ndarray, reference: np.ndarray, scale: np.float32, samples: np.ndarray) -> None:
    for i in range(len(piece)):
        product = piece[i] * reference[i].conjugate()
        samples[i] -= complex(product.real * scale, product.imag * scale)


@kernel("int64(complex64[::1], float32, int64[::1], complex64[:, ::1], int64[::1], complex64[::1], int64[::1])")
def subtract_pieces(
    samples: np.ndarray,
    scale: np.float32,
    labels: np.ndarray,
    references: np.ndarray,
    seed_samples: np.ndarray,
    table: np.ndarray,
    order: np.ndarray,
) -> int:
    """Work in place, and return how many samples the pieces held. Times `scale`, samples must be safe to square.

    Each window's label, unless negative, picks the reference that dechirps it and the length of its seeds. `table`
    and `order` are the FFT's, for SEED_BINS.
    """
    flat, spare = np.zeros(LONGEST, np.complex64), np.empty(LONGEST, np.complex64)
    bins, work = np.empty(SEED_BINS, np.complex64), np.empty((6, LONGEST))
    at = cleared = subtracted = 0
    while at + SHORTEST < len(samples):
        label = labels[min(at + SEED_BINS // 4, len(samples) - 1) // WINDOW]
        if label < 0:
            at += SEED_BINS // 4
            continue
        origin = max(0, at - LOOK_BACK)
        source, reference = samples[origin : origin + LONGEST], references[label]
        start, stop = at - origin, min(at - origin + seed_samples[label], len(source))
        ready, step, found = 0, 0.0, True
        for growth in range(GROWTH_STEPS):
            # A tone's frequency is known well enough to predict as far again as it has been seen.
            reach = min(2 * stop - start, len(source))
            _multiply(source[ready:reach], reference[ready:], scale, flat[ready:])
            ready = max(ready, reach)
            if growth == 0:
                step, found = _strongest_tone(flat[start:stop], bins, table, order)
            if not found:
                break
            step, value, noise = _refine(flat[start:stop], step, spare)
            first, last = _best_run(flat, reach, value * _turn(-step * start), step, noise, spare)
            moved, start, stop = abs(first - start) + abs(last - stop), first, last
            found = stop - start >= SHORTEST
            if not found or (growth > 0 and moved <= (stop - start) // SETTLED):
                break
        if not found:
            at = max(at + seed_samples[label] // 2, cleared)
            continue
        _fit(flat[start:stop], _refine(flat[start:stop], step, spare)[0], work, spare)
        _subtract(flat[start:stop], reference[start:], np.float32(1) / scale, source[start:])
        subtracted += stop - start
        # A longer piece may have outshone a short one before it: look there once more.
        retry = origin + start >= at + SHORTEST and cleared <= at
        cleared = max(cleared, origin + stop, at + SHORTEST)
        at = at if retry else cleared
    return subtracted
