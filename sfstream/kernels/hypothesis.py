"""One hypothesis about a packet's oscillator and paths: a Gaussian, kept in a row of floats, and how time moves it.

Time is in chirps. Frequency is in bins, which are cycles per chirp, and delay is in chips:

    phase' = frequency    frequency' = drift    drift' = jerk    delay' = skew - chips_per_cycle * frequency

The paths are taps a whole number of chips apart. Each tap's complex gain is a first-order autoregression.
"""

import numpy as np

from sfstream.kernels.compiled import helper

PHASE, FREQUENCY, DRIFT, JERK, DELAY, SKEW, STATES = range(7)
COVARIANCE = STATES  # of the states, row by row
(
    WEIGHT,  # ln of prior times likelihood ratio
    MODEL,  # a row of the table of channel models
    AMBIGUITY,  # whole chips of delay, and as many bins of frequency, that the states leave out
    PARENT,  # the row of the history that this one came from
    MEMORY,  # how much of the phase error outlives the last chirp; a fading gain absorbs the rest
    JUMPED,  # 1 if the frequency jumped just before the last chirp
    AVERAGED,  # chirps behind the taps' mean powers
    NOISE,  # power in the last chirp's outputs; infinite if the chirp was missing
    FIRST_TAP,
) = range(COVARIANCE + STATES**2, COVARIANCE + STATES**2 + 9)
# Within a tap: its gain, that gain's variance, its mean power, and the last chirp's output at zero phase.
GAIN, _, VARIANCE, POWER, OUTPUT, _, TAP_FIELDS = range(7)
TAP_DELAYS = (0, 1, -1, 2, -2, 3, -3, 4, -4)  # 16 µs either way at 250 kHz; a town's echoes lie within 6
FIELDS = FIRST_TAP + len(TAP_DELAYS) * TAP_FIELDS

# The oscillator's constants. Those called noise are variances per chirp.
CHIPS_PER_CYCLE, JERK_DECAY, PHASE_NOISE, DRIFT_NOISE, JERK_NOISE, JERK_PER_DRIFT, JERK_PER_JERK, JUMP = range(8)
# A channel model's columns.
FADING_RATE, TAPS, ROUGH_DELAY = range(3)

WEAKEST_PATH = 0.01  # of the total power: a path that has been silent may always grow by this much


@helper
def copy_row(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(FIELDS):
        target[i] = source[i]


@helper
def transition(values: np.ndarray, at: int, stride: int, chirps: float, oscillator: np.ndarray) -> None:
    """Apply the state equations, in place, to six values `stride` apart."""
    frequency, drift, jerk = values[at + FREQUENCY * stride], values[at + DRIFT * stride], values[at + JERK * stride]
    cycles = chirps * (frequency + chirps * (drift / 2 + chirps * jerk / 6))
    values[at] += cycles
    values[at + FREQUENCY * stride] = frequency + chirps * (drift + chirps * jerk / 2)
    values[at + DRIFT * stride] = drift + chirps * jerk
    values[at + JERK * stride] = jerk * (1 - chirps * oscillator[JERK_DECAY])
    values[at + DELAY * stride] += chirps * values[at + SKEW * stride] - oscillator[CHIPS_PER_CYCLE] * cycles


@helper
def path_power(row: np.ndarray, tap: int, total: float) -> float:
    return max(row[FIRST_TAP + tap * TAP_FIELDS + POWER], WEAKEST_PATH * total)


@helper
def total_power(row: np.ndarray) -> float:
    total = 0.0
    for tap in range(len(TAP_DELAYS)):
        total += row[FIRST_TAP + tap * TAP_FIELDS + POWER]
    return total


@helper
def advance(row: np.ndarray, chirps: float, jitter: float, oscillator: np.ndarray, model: np.ndarray) -> None:
    """Predict the oscillator one step on. `jitter` is a further variance of frequency."""
    for i in range(STATES):
        row[COVARIANCE + i] *= row[MEMORY]
        row[COVARIANCE + i * STATES] *= row[MEMORY]
    row[MEMORY] = 1
    transition(row, 0, 1, chirps, oscillator)
    for i in range(STATES):
        transition(row, COVARIANCE + i, STATES, chirps, oscillator)
    for i in range(STATES):
        transition(row, COVARIANCE + i * STATES, 1, chirps, oscillator)
    diagonal = STATES + 1
    # A crystal that drifts fast also changes its drift fast, so no limit on drift has to be assumed.
    drift_squared = row[DRIFT] ** 2 + row[COVARIANCE + DRIFT * diagonal]
    wander = oscillator[JERK_NOISE] + oscillator[JERK_PER_DRIFT] * drift_squared
    wander += oscillator[JERK_PER_JERK] * row[JERK] ** 2
    row[COVARIANCE] += chirps * oscillator[PHASE_NOISE] + jitter / 3
    row[COVARIANCE + FREQUENCY] += jitter / 2
    row[COVARIANCE + FREQUENCY * STATES] += jitter / 2
    row[COVARIANCE + FREQUENCY * diagonal] += jitter
    row[COVARIANCE + DRIFT * diagonal] += chirps * oscillator[DRIFT_NOISE]
    row[COVARIANCE + JERK * diagonal] += chirps * wander
    row[COVARIANCE + DELAY * diagonal] += chirps * model[ROUGH_DELAY]


@helper
def fade(row: np.ndarray, kept: float, taps: int) -> None:
    """Predict the gains over a time in which their correlation falls to `kept`."""
    total = total_power(row)
    for tap in range(taps):
        at = FIRST_TAP + tap * TAP_FIELDS
        row[at + GAIN] *= kept
        row[at + GAIN + 1] *= kept
        row[at + VARIANCE] = kept**2 * row[at + VARIANCE] + (1 - kept**2) * path_power(row, tap, total)
