"""Extend a track into chirps where it is too uncertain for Gauss-Newton: a Gaussian-sum particle filter.

Every particle is a Kalman filter over the track's parameters, and all share one covariance. Whenever that grows too
wide to linearise in phase, frequency or delay, the excess is drawn at random into the particles.
"""

from typing import NamedTuple

import numpy as np

from sfstream.dsp.capture import Capture
from sfstream.dsp.compiled import helper, kernel
from sfstream.dsp.fit import TURN, Fit
from sfstream.dsp.matched import SLICE_TIMES
from sfstream.dsp.track import Chirps

WIDEST = (0.08**2, 0.12**2, 0.12**2)  # variances left in the covariance: cycles, bins, chips
GRID_STEP, GRID_REACH = 0.25, 10  # correlations are tabulated this finely, this many steps each way
MISS_NATS = -4.0


class Cloud(NamedTuple):
    steps: np.ndarray  # from the fit's parameters to each particle's, likeliest first
    slips: np.ndarray  # each particle's whole-chip error
    evidence: float


@helper
def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """vector @ matrix, without BLAS."""
    out = np.zeros(matrix.shape[1])
    for row in range(len(vector)):
        if vector[row] != 0:
            weight, source = vector[row], matrix[row]
            for i in range(len(out)):
                out[i] += weight * source[i]
    return out


@helper
def _add_outer(matrix: np.ndarray, column: np.ndarray, row: np.ndarray, scale: float) -> None:
    for j in range(len(column)):
        weight, target = scale * column[j], matrix[j]
        for i in range(len(row)):
            target[i] += weight * row[i]


@helper
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@helper
def _tabulate(sums: np.ndarray, sweeps: np.ndarray, times: np.ndarray, bins: float, chips: float) -> np.ndarray:
    """A chirp's correlation on a grid of frequency and delay offsets about (bins, chips)."""
    points = 2 * GRID_REACH + 3
    table, turns = np.zeros((2, points, points), np.float32), np.empty((2, points), np.float32)
    edge = (GRID_REACH + 1) * GRID_STEP
    for part in range(len(sums)):
        value, step = np.exp(1j * TURN * (chips - edge) * sweeps[part]), np.exp(1j * TURN * GRID_STEP * sweeps[part])
        for j in range(points):
            turns[0, j], turns[1, j] = value.real, value.imag
            value *= step
        value = sums[part] * np.exp(-1j * TURN * (bins - edge) * times[part])
        step = np.exp(-1j * TURN * GRID_STEP * times[part])
        for i in range(points):
            real, imag = np.float32(value.real), np.float32(value.imag)
            for j in range(points):
                table[0, i, j] += real * turns[0, j] - imag * turns[1, j]
                table[1, i, j] += real * turns[1, j] + imag * turns[0, j]
            value *= step
    return table


@helper
def _resample(weights: np.ndarray, offset: float) -> np.ndarray:
    chosen, source, reached = np.empty(len(weights), np.int64), 0, weights[0]
    for i in range(len(weights)):
        while reached < (i + offset) / len(weights) and source < len(weights) - 1:
            source += 1
            reached += weights[source]
        chosen[i] = source
    return chosen


@helper
def _reorder(state: np.ndarray, chosen: np.ndarray) -> None:
    for row in range(len(state)):
        old = state[row].copy()
        for i in range(len(chosen)):
            state[row, i] = old[chosen[i]]


@kernel(
    "float64(float64[:, ::1], float64[:, ::1], float64[:, ::1], float64[:, :, ::1], complex128[:, ::1],"
    " float64[:, ::1], float64[::1], float64[::1], float64, boolean, float64[::1])"
)
def _filter(
    steps: np.ndarray,
    notes: np.ndarray,
    covariance: np.ndarray,
    basis: np.ndarray,
    sums: np.ndarray,
    sweeps: np.ndarray,
    times: np.ndarray,
    slip_cycles: np.ndarray,
    power: float,
    locked: bool,
    normals: np.ndarray,
) -> float:
    """Move the particles (columns of `steps`; `notes` holds their slips and merits) and return the evidence."""
    count, amplitude, evidence, drawn = steps.shape[1], np.sqrt(power), 0.0, 0
    weights, pulls = np.full(count, 1 / count), np.zeros((3, count))
    strength = 2 * TURN**2 * power * (1 if locked else power / (1 + power))
    for chirp in range(len(sums)):
        for axis in range(2, -1 if locked else 0, -1):
            lean = _times(covariance, basis[axis, chirp])
            variance = _dot(lean, basis[axis, chirp])
            if variance > 1.5 * WIDEST[axis]:
                drawn = (drawn + count + 17) % (len(normals) - count)
                excess = (variance - WIDEST[axis]) / variance**2
                _add_outer(steps, lean, normals[drawn : drawn + count], np.sqrt(excess))
                _add_outer(covariance, lean, lean, -excess)
        cycles, bins, chips = (
            _times(steps, basis[0, chirp]),
            _times(steps, basis[1, chirp]),
            _times(steps, basis[2, chirp]),
        )
        mid_bins, mid_chips = _dot(weights, bins), _dot(weights, chips)
        table = _tabulate(sums[chirp], sweeps[chirp], times, mid_bins, mid_chips)
        sureness = 1 / (TURN**2 * _dot(_times(covariance, basis[0, chirp]), basis[0, chirp]) + 0.02)
        total = 0.0
        for p in range(count):
            x = min(max((bins[p] - mid_bins) / GRID_STEP, -GRID_REACH), GRID_REACH) + GRID_REACH + 1
            y = min(max((chips[p] - mid_chips) / GRID_STEP, -GRID_REACH), GRID_REACH) + GRID_REACH + 1
            i, j = int(x + 0.5), int(y + 0.5)
            by_bins = complex(table[0, i + 1, j] - table[0, i - 1, j], table[1, i + 1, j] - table[1, i - 1, j]) * 0.5
            by_chips = complex(table[0, i, j + 1] - table[0, i, j - 1], table[1, i, j + 1] - table[1, i, j - 1]) * 0.5
            gain = complex(table[0, i, j], table[1, i, j]) + by_bins * (x - i) + by_chips * (y - j)
            if locked:
                phase = cycles[p] + notes[0, p] * slip_cycles[chirp]
                radians = np.float32(-TURN * (phase - np.floor(phase)))
                expected = amplitude * complex(np.cos(radians), np.sin(radians))
                heard = 2 * expected * gain
                # The phase that is still in the covariance is integrated out as a von Mises variable.
                length = np.sqrt((sureness + heard.real) ** 2 + heard.imag**2) + 1e-9
                nats = length - sureness - power - min(max((length - sureness) / (length + sureness), -0.5), 1)
                pulls[0, p] = TURN * heard.imag * (sureness + 2 * power) / max(length, sureness)
            else:
                expected = np.conj(gain) * (power / (1 + power))
                nats = (expected * gain).real - np.log1p(power)
            pulls[1, p] = 2 * (expected * by_bins).real / GRID_STEP
            pulls[2, p] = 2 * (expected * by_chips).real / GRID_STEP
            if nats < MISS_NATS:
                nats, pulls[0, p], pulls[1, p], pulls[2, p] = MISS_NATS, 0, 0, 0
            notes[1, p] += nats
            weights[p] *= np.exp(min(nats, 300))
            total += weights[p]
        evidence += np.log(total)
        for p in range(count):
            weights[p] /= total
        for axis in range(0 if locked else 1, 3):
            lean = _times(covariance, basis[axis, chirp])
            information = strength / 12 if axis else strength
            _add_outer(covariance, lean, lean, -information / (1 + information * _dot(lean, basis[axis, chirp])))
        for axis in range(0 if locked else 1, 3):
            _add_outer(steps, _times(covariance, basis[axis, chirp]), pulls[axis], 1.0)
        if _dot(weights, weights) * count > 2.5 or chirp == len(sums) - 1:
            chosen = _resample(weights, 0.5)
            _reorder(steps, chosen)
            _reorder(notes, chosen)
            weights.fill(1 / count)
    return evidence


_NORMALS = np.random.default_rng(0).standard_normal(2**16)  # fixed, so that equal input gives equal output


def explore(capture: Capture, fit: Fit, chirps: Chirps, slips: np.ndarray, locked: bool) -> Cloud:
    """Follow the fit through more chirps, in order of time, with one particle for each of `slips`."""
    sums, sweeps = capture.despread(fit.track, chirps)
    basis = fit.track.jacobian(chirps.times)
    steps, notes = np.zeros((basis.shape[2], len(slips))), np.array([slips, np.zeros(len(slips))], float)
    observed = basis, sums, sweeps, SLICE_TIMES, chirps.slip_cycles(2**capture.sf)
    evidence = _filter(steps, notes, fit.spread @ fit.spread.T, *observed, fit.power, locked, _NORMALS)
    order = np.argsort(-notes[1], kind="stable")
    return Cloud(steps.T[order], notes[0, order].astype(int), evidence)
