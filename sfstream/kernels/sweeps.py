"""Straight sweeps of frequency, such as a chirp has on either side of its fold, under a polynomial envelope.

A row of `sweeps` holds the first sample and the one after the last, then the phase in cycles at the first sample, and
its terms in n and n². An envelope is a sum of Legendre polynomials over the sweep, each scaled to a mean power of one.
"""

import numpy as np

from sfstream.kernels.compiled import helper, kernel

FIRST, STOP, PHASE, LINEAR, SQUARE = range(5)
DEGREES = 4  # enough for an echo a chip away, or an error of a bin


@kernel("void(float64[::1], float64[::1], float64[::1], int64[::1], int64[::1], int64, int64, int64, float64[:, ::1])")
def lay_out(
    starts: np.ndarray,
    bins: np.ndarray,
    cycles: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
    size: int,
    delay_chips: int,
    samples: int,
    sweeps: np.ndarray,
) -> None:
    """Two for each chirp, from its start in samples to the next one's, cut to so many samples."""
    for chirp in range(len(starts)):
        start, value, slope = starts[chirp], values[chirp], slopes[chirp]
        stop = starts[chirp + 1] if chirp + 1 < len(starts) else start + 2 * size
        fold = min(start + 2 * (size - value), stop) if value else stop
        for side in range(2):
            row = 2 * chirp + side
            first = min(max(np.ceil((fold if side else start) + 2 * delay_chips), 0), samples)
            chips = (first - start) / 2
            place = chips + value - side * size - delay_chips
            swept = (place * (place - size) - delay_chips * delay_chips - value * (value - size)) / (2 * size)
            phase = slope * swept + cycles[chirp] + bins[chirp] * (chips / size - 0.5)
            sweeps[row, FIRST], sweeps[row, PHASE] = first, phase - np.floor(phase)
            sweeps[row, STOP] = min(max(np.ceil((stop if side else fold) + 2 * delay_chips), 0), samples)
            sweeps[row, LINEAR] = (slope * (place - size / 2) + bins[chirp]) / (2 * size)
            sweeps[row, SQUARE] = slope / (8 * size)


@helper
def _unit_sweep(sweep: np.ndarray, real: np.ndarray, imag: np.ndarray) -> None:
    phase, linear, square = sweep[PHASE], sweep[LINEAR], sweep[SQUARE]
    for n in range(len(real)):
        at = np.float64(np.int32(n))
        cycles = phase + at * (linear + at * square)
        real[n] = cycles - np.rint(cycles)
    for n in range(len(real)):  # Taylor's series at half the angle, which vectorises, and is right to 90 dB
        x = np.float32(np.pi) * real[n]
        y = x * x
        sine = np.float32(1 / 120) + y * (np.float32(-1 / 5040) + y * np.float32(1 / 362880))
        sine = x * (np.float32(1) + y * (np.float32(-1 / 6) + y * sine))
        cosine = np.float32(1 / 24) + y * (np.float32(-1 / 720) + y * np.float32(1 / 40320))
        cosine = np.float32(1) + y * (np.float32(-1 / 2) + y * cosine)
        real[n], imag[n] = cosine * cosine - sine * sine, np.float32(2) * sine * cosine


@helper
def _legendre(n: int, step: float) -> tuple[np.float32, np.float32, np.float32]:
    x = (np.float32(np.int32(n)) + np.float32(0.5)) * step - np.float32(1)
    second = np.float32(1.5 * 5**0.5) * x * x - np.float32(0.5 * 5**0.5)
    return np.float32(3**0.5) * x, second, x * (np.float32(2.5 * 7**0.5) * x * x - np.float32(1.5 * 7**0.5))


@kernel("Tuple((complex128[:, ::1], float64[::1]))(complex64[::1], float64[:, ::1])")
def project(samples: np.ndarray, sweeps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The samples' correlation with each sweep under each polynomial, and their energy there."""
    out, energies = np.zeros((len(sweeps), DEGREES), np.complex128), np.zeros(len(sweeps))
    for index in range(len(sweeps)):
        heard = samples[int(sweeps[index, FIRST]) : int(sweeps[index, STOP])].view(np.float32)
        count = len(heard) // 2
        real, imag, step = np.empty(count, np.float32), np.empty(count, np.float32), np.float32(2 / max(count, 1))
        _unit_sweep(sweeps[index], real, imag)
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = energy = np.float32(0)
        for n in range(count):
            a = heard[2 * n] * real[n] + heard[2 * n + 1] * imag[n]
            b = heard[2 * n + 1] * real[n] - heard[2 * n] * imag[n]
            p1, p2, p3 = _legendre(n, step)
            a0, a1, a2, a3 = a0 + a, a1 + a * p1, a2 + a * p2, a3 + a * p3
            b0, b1, b2, b3 = b0 + b, b1 + b * p1, b2 + b * p2, b3 + b * p3
            energy += a * a + b * b
        out[index, 0], out[index, 1], energies[index] = complex(a0, b0), complex(a1, b1), energy
        out[index, 2], out[index, 3] = complex(a2, b2), complex(a3, b3)
    return out, energies


@kernel("void(complex64[::1], float64[:, ::1], complex64[:, ::1])")
def subtract(samples: np.ndarray, sweeps: np.ndarray, envelopes: np.ndarray) -> None:
    """In place. A row of `envelopes` holds the amplitude of each polynomial."""
    for index in range(len(sweeps)):
        heard = samples[int(sweeps[index, FIRST]) : int(sweeps[index, STOP])].view(np.float32)
        count = len(heard) // 2
        real, imag, step = np.empty(count, np.float32), np.empty(count, np.float32), np.float32(2 / max(count, 1))
        _unit_sweep(sweeps[index], real, imag)
        c0, c1, c2, c3 = envelopes[index, 0], envelopes[index, 1], envelopes[index, 2], envelopes[index, 3]
        for n in range(count):
            p1, p2, p3 = _legendre(n, step)
            a = c0.real + c1.real * p1 + c2.real * p2 + c3.real * p3
            b = c0.imag + c1.imag * p1 + c2.imag * p2 + c3.imag * p3
            heard[2 * n] -= a * real[n] - b * imag[n]
            heard[2 * n + 1] -= a * imag[n] + b * real[n]
