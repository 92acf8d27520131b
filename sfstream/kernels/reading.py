"""Loud chirps read one by one: spectrum, decision, the chirp's own error, and a loop that follows those errors.

A loop that is *loose* uses no phase from chirp to chirp, so nothing that an oscillator or a moving antenna does between
two chirps can mislead it. One that is *in phase* needs a steady link, and tells its own chirps from other packets'.
"""

import numpy as np

from sfstream.kernels.compiled import helper, kernel
from sfstream.kernels.energy import energy_of
from sfstream.kernels.loop import BINS, CYCLES, DELAY, DRIFT, STATES, advance, observe, variance
from sfstream.kernels.matched import (
    FREQUENCY,
    PHASE,
    POINTS_PER_BIN,
    RESPONSE_POINTS,
    SCALE,
    SLOPE,
    START,
    VALUE,
    correlate_all,
    correlate_known,
    correlate_roughly,
)
from sfstream.kernels.soft import SELF_NOISE

TURN = 2 * np.pi
# A chirp to be read: chips from the origin, slope, value or -1, the cycles that the waveform adds to the carrier's
# phase, and the spacing of the values that it may have.
AT_CHIP, AT_SLOPE, AT_VALUE, AT_CYCLES, STRIDE = range(5)
# After the loop's state: a reading's value, the error in bins that the loop left, its power, the noise in its own
# window, which a radio's gain control or another packet may change; the amplitude and phase that the loop foresaw, and
# the power that those left, over the noise.
READ_VALUE, MISS, POWER, NOISE, FORESEEN_GAIN, FORESEEN_CYCLES, ASTRAY, COLUMNS = range(STATES, STATES + 8)
# The loop's settings, after each state's variance per chirp: a reading's roughness and the largest jump, in bins.
ROUGHNESS, JUMP_REACH, IN_PHASE = range(STATES, STATES + 3)
# What else the loop needs to go on, after its state: the SNR that it expects or 0, and the last chirp's chip and jump.
LEVEL, LAST_CHIP, LAST_JUMP = range(STATES, STATES + 3)

PRESENT_SNR = 8.0  # noise reaches it near a given bin once in a thousand times
DEEPEST_FADE = 100.0  # a chirp that is weaker than its neighbours by more than this does not steer
RIVAL_RATIO = 2.5  # a peak this far above the packet's level gives way to one within this factor of it
OWN_BINS, SIDE_LOBE_RATIO = 4, 40.0  # beyond so many bins, a chirp's echoes and side lobes are this much weaker
TILT_VARIANCE = 12 / (2 * (2 * np.pi) ** 2)  # of a tone's frequency in bins, times its SNR: the Cramér-Rao bound
UNFADED = 0.7  # of the level. A fade can throw one peak bins aside, while a jump keeps the power and lasts.
SURPRISE_SDS = 3.0
ROUGH_SNR = 80.0  # from which a rough spectrum, 6 dB worse at most, still shows the peak; noise never passes for it
STEADY_CHIRPS = 16  # over which a steady level is averaged


@helper
def _peak(powers: np.ndarray) -> int:
    best, size = 0, len(powers)
    bits, highest = powers.view(np.int32), np.int32(0)  # positive floats order like their bits, which vectorises
    for i in range(size):
        highest = max(highest, bits[i])
    for i in range(size):
        best = max(best, i * (bits[i] == highest))
    return best


@helper
def _loudest(spectrum: np.ndarray, powers: np.ndarray) -> int:
    parts = spectrum.view(np.float32)
    for i in range(len(powers)):
        powers[i] = parts[2 * i] ** 2 + parts[2 * i + 1] ** 2
    return _peak(powers)


@helper
def _frequency_at(place: int, size: int) -> int:
    """In the order of `forward`."""
    frequency = 0
    while size > 1:
        frequency, place, size = 2 * frequency + place % 2, place // 2, size // 2
    return frequency


@helper
def _is_plain(table: np.ndarray, level: float) -> bool:
    """Whether the chirp has the packet's level, and lies within 0.4 bins of this value."""
    middle = RESPONSE_POINTS // 2
    beside = max(_power(table, middle - POINTS_PER_BIN), _power(table, middle + POINTS_PER_BIN))
    return bool(max(level / RIVAL_RATIO, 2 * beside) < _power(table, middle) < RIVAL_RATIO * level)


@helper
def _decide(spectrum: np.ndarray, level: float, stride: int, powers: np.ndarray) -> int:
    best = _loudest(spectrum, powers)
    if powers[best] > RIVAL_RATIO * level:
        least = max(level / RIVAL_RATIO, powers[best] / SIDE_LOBE_RATIO, np.log(len(powers)) + PRESENT_SNR / 2)
        for i in range(best - OWN_BINS, best + OWN_BINS + 1):
            powers[i % len(powers)] = 0
        second = _peak(powers)
        if least < powers[second] < RIVAL_RATIO * level:
            best = second
    size = len(spectrum)
    is_lower = abs(spectrum[(best - 1) % size]) > abs(spectrum[(best + 1) % size])
    return int((best + (stride - is_lower * (stride > 1)) // 2) // stride * stride % size)


@helper
def _power(table: np.ndarray, point: int) -> float:
    both = table[0, point] + table[1, point]
    return float(both.real**2 + both.imag**2)


@helper
def _nearest_peak(table: np.ndarray, reach: float) -> int:
    """Nearness counts, but falls off more slowly than a peak's own side lobes do."""
    middle, points = RESPONSE_POINTS // 2, int(min(reach, 13.0) * POINTS_PER_BIN)
    best, best_score = middle, 0.0
    for point in range(middle - points, middle + points + 1):
        power = _power(table, point)
        score = power / (1 + ((point - middle) / (2 * POINTS_PER_BIN)) ** 2)
        if score > best_score and power >= max(_power(table, point - 1), _power(table, point + 1)):
            best, best_score = point, score
    return best


@helper
def _between(table: np.ndarray, part: int, point: int, x: float) -> complex:
    low, middle, high = complex(table[part, point - 1]), complex(table[part, point]), complex(table[part, point + 1])
    return middle + x * ((high - low) + x * (high + low - 2 * middle)) / 2


@helper
def _nearest_value(spectrum: np.ndarray, amplitude: np.float32, stride: int) -> int:
    """The one whose bin is most like the expected chirp, in size and phase."""
    best, least = 0, np.float32(np.inf)
    for value in range(0, len(spectrum), stride):
        apart = (spectrum[value].real - amplitude) ** 2 + spectrum[value].imag ** 2
        if apart < least:
            best, least = value, apart
    return best


@helper
def _cycles(state: np.ndarray, chirp: np.ndarray, size: int) -> float:
    return float(state[CYCLES] + state[BINS] * state[DELAY] / size + chirp[AT_CYCLES])


@helper
def _steer_phase(state: np.ndarray, covariance: np.ndarray, heard: complex, level: float, floor: float) -> float:
    """Returns the noise on this chirp, which is more than the floor where another packet's peak has met it."""
    radians, doubt = np.arctan2(heard.imag, heard.real), TURN**2 * covariance[CYCLES, CYCLES]
    noise = max(floor, (abs(heard) - np.sqrt(level)) ** 2 + level * max(radians**2 - SURPRISE_SDS**2 / 2 * doubt, 0))
    observe(state, covariance, CYCLES, 0.0, radians / TURN, (noise / level + SELF_NOISE) / (2 * TURN**2))
    return noise


@kernel(
    "float64[:, ::1](complex64[::1], float64, float64, float64, float64[:, ::1], float64[::1],"
    " float64[:, ::1], float64[::1], complex64[:, ::1], complex64[::1], int64[::1], complex64[::1], int64[::1],"
    " complex64[::1])"
)
def read(
    samples: np.ndarray,
    origin: float,
    unit: float,
    noise_gain: float,
    chirps: np.ndarray,
    state: np.ndarray,
    covariance: np.ndarray,
    settings: np.ndarray,
    references: np.ndarray,
    table: np.ndarray,
    frequencies: np.ndarray,
    response_table: np.ndarray,
    order: np.ndarray,
    centring: np.ndarray,
) -> np.ndarray:
    """A reading of each chirp, in the order given. Chips count from sample `origin`, and the state is changed in place.

    `unit` is the amplitude at which a chirp's SNR is 1. `noise_gain` and the last six arguments are those of the
    matched filters.
    """
    size, level, last_chip, last_jump = references.shape[1] // 2, state[LEVEL], state[LAST_CHIP], state[LAST_JUMP]
    in_phase, rough = settings[IN_PHASE] > 0, np.empty(size, np.complex64)
    out, place, powers = np.zeros((len(chirps), COLUMNS)), np.zeros((1, SCALE + 1)), np.empty(size, np.float32)
    for index in range(len(chirps)):
        chirp = chirps[index]
        advance(state, covariance, (chirp[AT_CHIP] - last_chip) / size, settings)
        last_chip, value, stride = chirp[AT_CHIP], int(chirp[AT_VALUE]), int(chirp[STRIDE])
        place[0, START], place[0, FREQUENCY] = origin + 2 * (last_chip + state[DELAY]), state[BINS]
        place[0, SLOPE], place[0, SCALE] = chirp[AT_SLOPE], 1 / (2 * size * unit)
        reach = max(1.0, settings[JUMP_REACH], SURPRISE_SDS * np.sqrt(variance(covariance, BINS, -chirp[AT_SLOPE])))
        place[0, PHASE] = out[index, FORESEEN_CYCLES] = _cycles(state, chirp, size)
        out[index, FORESEEN_GAIN] = in_phase * np.sqrt(level) * np.exp(-(TURN**2) / 2 * covariance[CYCLES, CYCLES])
        is_plain = False
        if value < 0 and not in_phase and level > ROUGH_SNR:
            correlate_roughly(samples, place[0], references, table, rough)
            place[0, VALUE] = _frequency_at(_loudest(rough, powers), size)
            heard = correlate_known(samples, place, references, response_table, order, centring)[0][0]
            is_plain = place[0, VALUE] % stride == 0 and _is_plain(heard, level)
        if not is_plain:
            if value < 0:
                spectrum = correlate_all(samples, place, references, table, frequencies)[0]
                value = (
                    _nearest_value(spectrum, np.float32(np.sqrt(level)), stride)
                    if in_phase
                    else _decide(spectrum, level, stride, powers)
                )
            place[0, VALUE] = value
            heard = correlate_known(samples, place, references, response_table, order, centring)[0][0]
        value, fold = int(place[0, VALUE]), place[0, VALUE] / size
        reach = stride / 2 + 0.3 if chirp[AT_VALUE] < 0 else reach
        point = RESPONSE_POINTS // 2 if in_phase else _nearest_peak(heard, reach)
        low, middle, high = (
            np.sqrt(_power(heard, point - 1)),
            np.sqrt(_power(heard, point)),
            np.sqrt(_power(heard, point + 1)),
        )
        x = max(-1.0, min(1.0, (high - low) / max(2 * (2 * middle - high - low), 1e-30)))
        before, after = _between(heard, 0, point, x), _between(heard, 1, point, x)
        tilt, power = (point + x - RESPONSE_POINTS // 2) / POINTS_PER_BIN, abs(before + after) ** 2
        # Carrier and delay both tilt the phase along a chirp. Only its fold tells them apart.
        likeness = chirp[AT_SLOPE] * (1 - 6 * fold * (1 - fold))
        bins, delay = state[BINS], state[DELAY]
        first = round(place[0, START])
        floor = noise_gain * place[0, SCALE] ** 2 * energy_of(samples[max(0, first) : max(0, first + 2 * size)])
        own_floor = floor
        if in_phase and floor > 0:
            whole = heard[0, point] + heard[1, point]
            out[index, ASTRAY] = abs(whole - np.sqrt(level)) ** 2 / (floor + SELF_NOISE * level)
            floor = _steer_phase(state, covariance, whole, level, floor)
        if power > max(PRESENT_SNR * floor, level / DEEPEST_FADE):
            level += (power - level) / (STEADY_CHIRPS if in_phase else 4 if level else 1)
            noise, around, apartness = TILT_VARIANCE * floor / power, 0.0, 1 - likeness * likeness
            if apartness > 0.05:
                for side in (-2, -1, 1, 2):
                    around += _power(heard, point + side * POINTS_PER_BIN)
                kink = (np.conj(before + after) * (after * (1 - fold) - before * fold)).imag
                late = max(-0.5, min(0.5, 12 * kink / (2 * np.pi * power * apartness)))
                misshapen = max(around - 4 * floor, 0) / (power + around)  # by fading, whose kinks are not the clock's
                observe(state, covariance, DELAY, 0.0, late, (noise + 1e-4 + misshapen / 4) / apartness)
            noise += settings[ROUGHNESS] * max(1, level / power)
            miss = tilt + likeness * (state[DELAY] - delay) - (state[BINS] - bins)
            may_jump = settings[JUMP_REACH] and power > (PRESENT_SNR + np.log(size) * (chirp[AT_VALUE] < 0)) * floor
            may_jump = may_jump and (chirp[AT_VALUE] >= 0 or power > UNFADED * level)
            is_jump = may_jump and miss**2 > SURPRISE_SDS**2 * (variance(covariance, BINS, -likeness) + noise)
            if is_jump and 0.5 < last_jump / miss < 2:  # two alike in a row are a drift
                state[DRIFT] += (miss + last_jump) / 2
                covariance[DRIFT, DRIFT] += (miss - last_jump) ** 2 + noise
            covariance[BINS, BINS] += miss**2 * is_jump
            last_jump = miss * is_jump
            observe(state, covariance, BINS, -likeness, miss, noise)
        for i in range(STATES):
            out[index, i] = state[i]
        out[index, READ_VALUE], out[index, POWER], out[index, NOISE] = value, power, own_floor
        out[index, MISS] = 0 if in_phase else tilt + likeness * (state[DELAY] - delay) - (state[BINS] - bins)
        out[index, CYCLES] = _cycles(state, chirp, size)
    state[LEVEL], state[LAST_CHIP], state[LAST_JUMP] = level, last_chip, last_jump
    return out
