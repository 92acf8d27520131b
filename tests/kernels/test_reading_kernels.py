"""Chirps read one by one, against the values and offsets that they were made with."""

import numpy as np
import pytest
from kernel_inputs import gaussian, phasor

from sfstream.kernels import loop
from sfstream.kernels import reading as k
from sfstream.kernels.phase_fit import fit_phase
from sfstream.phy.chirps import chirp_cycles
from sfstream.rx.demodulation.matched_filter import kernel_tables

SF, SIZE, SNR = 7, 128, 1000.0
LOOSE, IN_PHASE = np.array([0.01, 1e-4, 4e-4, 0, 0, 0.01, 0, 0]), np.array([0, 0, 0, 0, 1e-5, 1e-3, 0, 1])


def on_air(values, late_chips, bins):
    """At a chirp's SNR of `SNR`, in noise of unit power, with each chirp's own carrier offset."""
    index, into = np.divmod(np.arange(2 * SIZE * len(values)) / 2 - late_chips, SIZE)
    index = np.maximum(index.astype(int), 0)
    signal = phasor(chirp_cycles(into, values[index], SF) + np.cumsum(bins[index]) / (2 * SIZE))
    noise = gaussian(len(signal))
    return (signal * np.sqrt(SNR / (2 * SIZE)) + noise / noise.std()).astype(np.complex64)


def read(samples, count, stride=1, known=0, jump_reach=0, settings=LOOSE):
    """The first `known` chirps are taken to have the value zero."""
    chirps, settings = np.zeros((count, k.STRIDE + 1)), settings.copy()
    chirps[:, k.AT_CHIP], chirps[:, k.AT_SLOPE :] = SIZE * np.arange(count), [1, -1, 0, stride]
    chirps[:known, k.AT_VALUE], settings[k.JUMP_REACH] = 0, jump_reach
    state = (
        np.append(np.zeros(loop.STATES), [SNR, 0, 0]),
        np.eye(loop.STATES + 1, loop.STATES) * [0.04, 1e-3, 0.04, 1e-6, 1],
    )
    return k.read(samples, 0.0, (2 * SIZE) ** -0.5, 1.0, chirps, *state, settings, *kernel_tables(SF))


def test_every_value_is_read_while_the_carrier_drifts():
    values, bins = np.random.default_rng(1).permutation(SIZE), 0.1 + 0.03 * np.arange(SIZE)
    rows = read(on_air(values, 0.2, bins), SIZE)
    assert rows[:, k.READ_VALUE].tolist() == values.tolist()
    assert np.allclose(rows[20:, loop.BINS], bins[20:], atol=0.1)
    assert np.allclose(rows[20:, loop.DELAY], 0.2, atol=0.1)
    assert rows[:, k.POWER].mean() == pytest.approx(SNR, rel=0.1)
    assert rows[:, k.NOISE].mean() == pytest.approx(1 + SNR / (2 * SIZE), rel=0.1)


def test_a_jump_of_less_than_half_the_spacing_is_taken_at_once():
    values, bins = 8 * np.random.default_rng(2).integers(16, size=30), 2.6 * (np.arange(30) >= 15)
    rows = read(on_air(values, 0, bins), 30, stride=8, jump_reach=4)
    assert rows[:, k.READ_VALUE].tolist() == values.tolist()
    assert np.allclose(rows[:, loop.BINS] + rows[:, k.MISS], bins, atol=0.2)


def test_a_louder_packets_peak_gives_way_to_one_at_the_expected_level():
    values, still = np.arange(0, 100, 5), np.zeros(20)
    samples = on_air(values, 0, still) + 2 * on_air((values + 40) % SIZE, 0, still)
    assert read(samples, 20)[:, k.READ_VALUE].tolist() == values.tolist()


def test_phase_tells_a_chirp_from_another_packets_of_the_same_size():
    values = np.append(np.zeros(8, int), np.random.default_rng(3).integers(SIZE, size=40))
    bins = np.full(len(values), 0.1)
    samples = on_air(values, 0, bins) + 1.1j * on_air((values + 40) % SIZE, 0, bins)
    loose, in_phase = (read(samples, len(values), known=8, settings=each) for each in (LOOSE, IN_PHASE))
    assert in_phase[:, k.READ_VALUE].tolist() == values.tolist()
    assert np.allclose(np.diff(in_phase[8:, k.FORESEEN_CYCLES]), 0.1, atol=0.03)
    assert np.mean(loose[:, k.READ_VALUE] == values) < 0.5


def test_fit_phase():
    times, weights, misses = np.linspace(-1, 1, 40), np.empty(3), np.empty(40)
    heard = 5 * phasor(0.2 + 3 * (times + 1) - (times + 1) ** 2) + gaussian(40)
    curves, cycles = np.linalg.qr(np.vander(times, 3))[0].copy(), np.unwrap(np.angle(heard)) / (2 * np.pi)
    found = fit_phase(heard, curves, weights, misses)
    assert np.allclose(weights, cycles @ curves) and np.allclose(misses, cycles - curves @ weights)
    aligned = np.abs(heard) * phasor(misses)
    assert found == pytest.approx((abs(aligned.mean()) ** 2, aligned.var()))
