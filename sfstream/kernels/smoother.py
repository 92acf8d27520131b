"""Rauch-Tung-Striebel smoothing along one hypothesis's ancestors, and prediction beyond the last of them."""

import numpy as np

from sfstream.kernels.compiled import array_helper, helper, kernel
from sfstream.kernels.hypothesis import (
    COVARIANCE,
    DELAY,
    FADING_RATE,
    FIELDS,
    FIRST_TAP,
    FREQUENCY,
    GAIN,
    JUMP,
    JUMPED,
    MEMORY,
    MODEL,
    NOISE,
    OUTPUT,
    PARENT,
    PHASE,
    STATES,
    TAP_FIELDS,
    TAPS,
    VARIANCE,
    advance,
    copy_row,
    path_power,
    total_power,
    transition,
)

MOMENTS = COVARIANCE + STATES**2  # the leading fields of a row
SMEAR = np.pi**2 / 6  # sinc(x) is nearly exp(-SMEAR x²): the amplitude left by an error of x bins or chips


@kernel("void(float64[:, ::1], int64[::1], float64[:, :, :])")
def trace(history: np.ndarray, heads: np.ndarray, paths: np.ndarray) -> None:
    """Fill each of `paths` backwards with a head's row and its ancestors'. `heads` become the parents of the first."""
    for path in range(len(heads)):
        for at in range(paths.shape[1] - 1, -1, -1):
            for field in range(FIELDS):
                paths[path, at, field] = history[heads[path], field]
            heads[path] = history[heads[path], PARENT]


@helper
def _solve(matrix: np.ndarray, right: np.ndarray, root: np.ndarray) -> None:
    """Overwrite `right` with its product by the inverse of the covariance in the row `matrix`."""
    for i in range(STATES):
        for j in range(i + 1):
            rest = matrix[COVARIANCE + i * STATES + j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            least = 1e-11 * matrix[COVARIANCE + i * (STATES + 1)] + 1e-60  # states can be tied almost exactly
            root[i, j] = rest * root[j, j] if j < i else 1 / np.sqrt(max(rest, least))
    for i in range(STATES):
        for column in range(STATES):
            for k in range(i):
                right[i * STATES + column] -= root[i, k] * right[k * STATES + column]
            right[i * STATES + column] *= root[i, i]
    for i in range(STATES - 1, -1, -1):
        for column in range(STATES):
            for k in range(i + 1, STATES):
                right[i * STATES + column] -= root[k, i] * right[k * STATES + column]
            right[i * STATES + column] *= root[i, i]


@array_helper
def _smooth_gains(
    path: np.ndarray, rows: np.ndarray, phases: np.ndarray, kept: np.ndarray, models: np.ndarray, out: np.ndarray
) -> None:
    """Each tap's gain and variance at each chirp, from all the chirps but that one."""
    count, outputs, weights = len(rows), np.empty(len(rows), np.complex128), np.empty(len(rows))
    for tap in range(out.shape[1]):
        at, power = FIRST_TAP + tap * TAP_FIELDS, 0.0
        for k in range(count):
            outputs[k] = weights[k] = 0
            if rows[k] >= 0 and tap < models[int(path[rows[k], MODEL]), TAPS]:
                row = path[rows[k]]
                power, weights[k] = path_power(row, tap, total_power(row)), 1 / row[NOISE]
                outputs[k] = complex(row[at + OUTPUT], row[at + OUTPUT + 1]) * np.exp(-2j * np.pi * phases[k])
        gain, variance = complex(path[0, at + GAIN], path[0, at + GAIN + 1]), path[0, at + VARIANCE] or power
        for k in range(count):
            if k:
                gain, variance = kept[k] * gain, kept[k] ** 2 * variance + (1 - kept[k] ** 2) * power
            out[k, tap, 0], out[k, tap, 1] = gain, variance
            if k:  # the first chirp is in the gain already
                share = variance * weights[k] / (1 + variance * weights[k])
                gain, variance = gain + share * (outputs[k] - gain), variance * (1 - share)
        pull, information = 0j, 0.0
        for k in range(count - 1, -1, -1):
            variance = out[k, tap, 1].real
            out[k, tap, 0] = (out[k, tap, 0] + variance * pull) / (1 + variance * information)
            out[k, tap, 1] = variance / (1 + variance * information)
            pull, information = pull + weights[k] * outputs[k], information + weights[k]
            blur = 1 + (1 - kept[k] ** 2) * power * information
            pull, information = kept[k] * pull / blur, kept[k] ** 2 * information / blur


@kernel(
    "void(float64[:, ::1], int64[::1], float64[:, ::1], float64[::1], float64[:, ::1], float64[:, ::1],"
    " float64[:, ::1], complex128[:, :, ::1])"
)
def smooth(
    path: np.ndarray,
    rows: np.ndarray,
    steps: np.ndarray,
    oscillator: np.ndarray,
    models: np.ndarray,
    moments: np.ndarray,
    links: np.ndarray,
    gains: np.ndarray,
) -> None:
    """For each chirp of a stretch, `rows` says which row of `path` heard it, or -1. The first was heard.

    Fills `moments` with the states' means and covariance, `links` with the transposed matrices by which each chirp's
    states follow the next one's, and `gains` with each tap's (gain, variance).
    """
    count = len(rows)
    predicted, kept, memory = np.empty((count, MOMENTS)), np.ones(count), np.ones(count)
    row, root, change = np.empty(FIELDS), np.empty((STATES, STATES)), np.empty(MOMENTS)
    upcoming = 0
    for k in range(count):
        if k:
            model, link = models[int(path[min(upcoming, len(path) - 1), MODEL])], links[k - 1]
            for i in range(STATES**2):
                link[i] = row[COVARIANCE + i] * (row[MEMORY] if i < STATES else 1)
            for i in range(STATES):
                transition(link, i, STATES, steps[k, 0], oscillator)
            advance(row, steps[k, 0], steps[k, 1], oscillator, model)
            jumped = path[rows[k], JUMPED] if rows[k] >= 0 else 0.0
            row[COVARIANCE + FREQUENCY * (STATES + 1)] += jumped * oscillator[JUMP]
            kept[k] = (1 - jumped) / (1 + steps[k, 0] * model[FADING_RATE])
            _solve(row, link, root)
            for i in range(MOMENTS):
                predicted[k, i] = row[i]
        if rows[k] >= 0:
            copy_row(path[rows[k]], row)
            memory[k], upcoming = row[MEMORY], rows[k] + 1
            if k:
                row[PHASE] -= np.rint(row[PHASE] - predicted[k, PHASE])
        for i in range(MOMENTS):
            moments[k, i] = row[i]
    forgotten = np.zeros(count)
    for k in range(count - 2, -1, -1):
        if rows[k + 1] < 0 and upcoming:  # nothing was heard after this
            continue
        link, upcoming, filtered = links[k], 0, moments[k, PHASE]
        for i in range(MOMENTS):
            change[i] = moments[k + 1, i] - predicted[k + 1, i]
        for i in range(STATES):
            for j in range(STATES):
                moments[k, i] += link[j * STATES + i] * change[j]
                root[i, j] = 0
                for n in range(STATES):
                    root[i, j] += link[n * STATES + i] * change[COVARIANCE + n * STATES + j]
        for i in range(STATES):
            for j in range(STATES):
                for n in range(STATES):
                    moments[k, COVARIANCE + i * STATES + j] += root[i, n] * link[n * STATES + j]
        forgotten[k + 1] = (1 - memory[k]) * (moments[k, PHASE] - filtered)
    # The phase error that the filter let the gains absorb belongs to the oscillator after all.
    phases, total = np.empty(count), 0.0
    for k in range(count):
        total += forgotten[k]
        moments[k, PHASE] += total
        phases[k] = moments[k, PHASE]
    _smooth_gains(path, rows, phases, kept, models, gains)


@kernel(
    "Tuple((complex128[:, :, ::1], complex128[:, ::1], float64[:, :, ::1], float64[:, ::1]))"
    "(float64[:, :, :], complex128[:, :, :, :], float64[::1], float64[::1], float64, int64)"
)
def blend(
    moments: np.ndarray, gains: np.ndarray, weights: np.ndarray, phased: np.ndarray, unit: float, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Average several hypotheses' smoothed gains as they would show along the first one's offsets.

    `phased` are the weights with which their phases count. Returns each one's gains times the root of its weight; the
    mean gains; the variance that fading adds, and all the power; and the sds of delay, frequency and phase.
    """
    hypotheses, count, taps, _ = gains.shape
    mixture, means = np.empty((hypotheses, count, taps), np.complex128), np.zeros((count, taps), np.complex128)
    powers, sds = np.zeros((2, count, taps)), np.zeros((3, count))
    for k in range(count):
        for i in range(hypotheses):
            bins, chips = (
                moments[i, k, FREQUENCY] - moments[0, k, FREQUENCY],
                moments[i, k, DELAY] - moments[0, k, DELAY],
            )
            cycles = moments[i, k, PHASE] - moments[0, k, PHASE] + bins * moments[0, k, DELAY] / size
            in_delay = max(moments[i, k, COVARIANCE + DELAY * (STATES + 1)], 0) + chips**2
            in_frequency = max(moments[i, k, COVARIANCE + FREQUENCY * (STATES + 1)], 0) + bins**2
            in_phase = max(moments[i, k, COVARIANCE], 0)
            sds[0, k] += weights[i] * in_delay
            sds[1, k] += weights[i] * in_frequency
            sds[2, k] += weights[i] * in_phase
            left, sure = unit * np.exp(-SMEAR * (in_frequency + in_delay)), phased[i] * np.exp(-2 * np.pi**2 * in_phase)
            turn = left * np.exp(2j * np.pi * cycles)
            for tap in range(taps):
                gain, fading = gains[i, k, tap, 0] * turn, weights[i] * gains[i, k, tap, 1].real * left**2
                mixture[i, k, tap] = gain * np.sqrt(weights[i])
                means[k, tap] += gain * sure
                powers[0, k, tap] += fading
                powers[1, k, tap] += fading + weights[i] * (gain.real**2 + gain.imag**2)
        for axis in range(3):
            sds[axis, k] = np.sqrt(sds[axis, k])
    return mixture, means, powers, sds


@kernel("float64[:, :, ::1](float64[:, ::1], float64[:, ::1], int64, int64)")
def phase_covariance(moments: np.ndarray, links: np.ndarray, stride: int, offsets: int) -> np.ndarray:
    """Between the chirps of a smoothed stretch that lie whole strides apart, for each of the first few offsets."""
    count = len(moments) // stride
    out, column, earlier = np.empty((offsets, count, count)), np.empty(STATES), np.empty(STATES)
    for offset in range(offsets):
        for later in range(count):
            for i in range(STATES):
                column[i] = moments[later * stride + offset, COVARIANCE + i]
            for k in range(later * stride, -1, -1):
                if k % stride == 0:
                    out[offset, later, k // stride] = out[offset, k // stride, later] = column[PHASE]
                for i in range(STATES if k else 0):
                    earlier[i] = 0
                    for j in range(STATES):
                        earlier[i] += links[k + offset - 1, j * STATES + i] * column[j]
                for i in range(STATES):
                    column[i] = earlier[i]
    return out
