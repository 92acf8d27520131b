"""Sweeps under polynomial envelopes, against plain numpy."""

import numpy as np
import pytest
from kernel_inputs import gaussian, phasor

from sfstream.kernels import compression, sweeps
from sfstream.phy.chirps import chirp_cycles

SWEEPS = np.array(
    [[0, 301, 0.3, -0.24, 1 / 2048], [301, 301, 0, 0, 0], [301, 302, 0.9, 0.1, 0], [350, 700, 0, 0.2, -1e-4]]
)


def basis(first, stop, phase, linear, square):
    n = np.arange(stop - first)
    polynomials = np.polynomial.legendre.legvander((n + 0.5) * 2 / max(len(n), 1) - 1, sweeps.DEGREES - 1)
    return (
        polynomials.T * np.sqrt(2 * np.arange(sweeps.DEGREES) + 1)[:, None] * phasor(phase + n * (linear + n * square))
    )


def test_project():
    samples = gaussian(700)
    for sweep, sums, energy in zip(SWEEPS, *sweeps.project(samples, SWEEPS), strict=True):
        heard = samples[int(sweep[0]) : int(sweep[1])]
        assert np.allclose(sums, basis(*sweep).conj() @ heard, atol=0.01)
        assert np.isclose(energy, np.sum(np.abs(heard) ** 2), rtol=1e-3)


def test_subtract():
    samples, envelopes = gaussian(700), gaussian(len(SWEEPS), sweeps.DEGREES)
    plain = samples.copy()
    for sweep, envelope in zip(SWEEPS, envelopes, strict=True):
        plain[int(sweep[0]) : int(sweep[1])] -= envelope @ basis(*sweep)
    sweeps.subtract(samples, SWEEPS, envelopes)
    assert np.allclose(samples, plain, atol=1e-3)


def test_pulse_power():
    rng, size, start, slope = np.random.default_rng(3), 128, 300.0, 0.1
    chips, folds = start + size * np.arange(-3, 12) + rng.uniform(-9, 9, 15), rng.random(15)
    places = (chips - start) / size
    apart = np.abs((places * (size - slope) + size / 2) % size - size / 2)
    amplitudes, rows = np.sqrt(50) / np.maximum(1, np.pi * (apart - 1.5)), np.zeros(16)
    rows[:-1] += amplitudes * (1 - folds)
    rows[1:] += amplitudes * folds
    expected = np.minimum(rows[3:11] ** 2, 2 * compression.KNEE).sum()
    assert np.isclose(compression.pulse_power(chips, folds, size, 50.0, 1.5, start, slope, 8), expected)


@pytest.mark.parametrize("delay", [0, 2])
def test_lay_out(delay):
    values, slopes, starts = np.array([0, 100, 0, 5]), np.array([1, 1, -1, 1]), 256.01 * np.arange(4) - 30.3
    bins, cycles, out = np.array([3.2, 3.3, 3.4, -3.5]), np.array([0.1, 0.7, -2.2, 5.0]), np.empty((8, 5))
    sweeps.lay_out(starts, bins, cycles, values, slopes, 128, delay, 990, out)
    assert out[0, sweeps.FIRST] == 0 and out[-1, sweeps.STOP] == 990
    assert np.array_equal(out[1:, sweeps.FIRST], out[:-1, sweeps.STOP])
    for row, (first, stop, phase, linear, square) in enumerate(out):
        n, chirp = np.arange(stop - first), row // 2
        chips = (first + n - starts[chirp]) / 2
        own = slopes[chirp] * (chirp_cycles(chips - delay, values[chirp], 7) - delay**2 / 256)
        expected = own + cycles[chirp] + bins[chirp] * (chips / 128 - 0.5)
        assert np.allclose(phasor(phase + n * (linear + n * square)), phasor(expected))
