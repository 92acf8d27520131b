"""A Gaussian-sum Kalman filter that follows a packet through chirps of known value.

Each hypothesis is an extended Kalman filter. One that is too wide to linearise is split, those that meet are merged,
and only the likeliest are kept. A loud packet therefore costs one filter, and a faint one as many as it needs.
"""

import numpy as np

from sfstream.kernels.compiled import helper, kernel
from sfstream.kernels.hypothesis import (
    AMBIGUITY,
    AVERAGED,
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
    POWER,
    STATES,
    TAP_DELAYS,
    TAP_FIELDS,
    TAPS,
    VARIANCE,
    WEIGHT,
    advance,
    copy_row,
    fade,
)
from sfstream.kernels.matched import POINTS_PER_BIN
from sfstream.kernels.soft import MISSING_LLR

TURN = 2 * np.pi
# What is known of each chirp: its place on the grid of steps, its value over 2^sf, its slope, its start modulo one
# chirp, the offsets at which its responses were taken, its noise, and whether the channel may
# change its model, or the carrier jump, just before it. Both may anyway where the best hypothesis misses the chirp.
STEP, FOLD, SLOPE, GRID, AT_PHASE, AT_FREQUENCY, AT_DELAY, AT_AMBIGUITY, CHIRP_NOISE, MAY_SWITCH, MAY_JUMP = range(11)

# Standard deviations to which a hypothesis is split. Within them, a chirp's response is nearly linear.
LINEAR_CYCLES, LINEAR_BINS = 0.1, 0.15
SPLIT_SPACING, SPLIT_SDS, MOST_SPLIT = 1.7, 3.0, 30  # parts this many of their sds apart add up to a flat sum
CHILDREN = 6  # that each kept hypothesis may have, on average
PRUNED_LLR = 13.0  # no weight this far behind the best is kept: a chance of 2e-6
SWITCH_LLR, SWITCH_EVERY = -7.0, 8  # the prior that the channel changes its model in this many chirps
SUSPECTED_JUMP_LLR = -4.0  # the prior of a jump just before a chirp at which one is suspected
ECHO_SHARES = (1.0, 0.25, 0.25, 0.05, 0.05, 0.02, 0.02, 0.02, 0.02)  # expected of each tap: a half-chip echo's sinc
SHORTEST_AVERAGE, LONGEST_AVERAGE = 16.0, 256.0  # chirps


@helper
def _lean(row: np.ndarray, first: int, second: int, share: float, out: np.ndarray) -> float:
    """The covariance of every state with `first + share * second`, and that sum's variance."""
    for i in range(STATES):
        out[i] = row[COVARIANCE + first * STATES + i] + share * row[COVARIANCE + second * STATES + i]
    return out[first] + share * out[second]


@helper
def _add_outer(row: np.ndarray, lean: np.ndarray, scale: float) -> None:
    for i in range(STATES):
        for j in range(STATES):
            row[COVARIANCE + i * STATES + j] += scale * lean[i] * lean[j]


@helper
def _likeness(chirp: np.ndarray) -> float:
    """Frequency and delay both tilt the phase along a chirp. Only its fold tells them apart."""
    return chirp[SLOPE] * (1 - 6 * chirp[FOLD] * (1 - chirp[FOLD]))


@helper
def _split(stack: np.ndarray, top: int, chirp: np.ndarray, taps: int, floor: float, lean: np.ndarray) -> int:
    """If the top of the stack is too wide, replace it by parts, heaviest on top. Returns the new top, or -1."""
    row = stack[top]
    variance, limit = _lean(row, FREQUENCY, DELAY, -_likeness(chirp), lean), LINEAR_BINS**2
    if variance < 2 * limit:
        variance, limit = _lean(row, DELAY, DELAY, 0.0, lean), LINEAR_BINS**2 / max(1 - _likeness(chirp) ** 2, 1e-9)
    if variance < 2 * limit:
        sure = unsure = 0.0
        for tap in range(taps):
            at = FIRST_TAP + tap * TAP_FIELDS
            sure += row[at + GAIN] ** 2 + row[at + GAIN + 1] ** 2
            unsure = max(unsure, row[at + VARIANCE])
        variance, limit = _lean(row, PHASE, PHASE, 0.0, lean), LINEAR_CYCLES**2
        if variance < 2 * limit or sure < unsure / 2:  # a gain that is itself unknown makes the phase moot
            return -1
    excess = variance - limit
    spacing = max(SPLIT_SPACING * np.sqrt(limit), SPLIT_SDS * np.sqrt(excess) / MOST_SPLIT)
    reach = min(int(SPLIT_SDS * np.sqrt(excess) / spacing), (len(stack) - top - 2) // 2)
    total = 1.0
    for part in range(1, reach + 1):
        total += 2 * np.exp(-((part * spacing) ** 2) / (2 * excess))
    _add_outer(row, lean, -excess / variance**2)
    row[WEIGHT] -= np.log(total)
    middle = stack[len(stack) - 1]
    copy_row(row, middle)
    top -= 1
    for rank in range(2 * reach, -1, -1):
        offset = (rank + 1) // 2 * spacing * (1 - 2 * (rank % 2))
        weight = middle[WEIGHT] - offset**2 / (2 * excess)
        if weight > floor or not rank:
            top += 1
            copy_row(middle, stack[top])
            stack[top, WEIGHT] = weight
            for i in range(STATES):
                stack[top, i] += lean[i] * offset / variance
    return top


@helper
def _turn(cycles: float) -> complex:
    radians = np.float32(TURN * (cycles - np.floor(cycles)))
    return complex(np.cos(radians), np.sin(radians))


@helper
def _respond(row: np.ndarray, chirp: np.ndarray, table: np.ndarray, size: int, taps: int, out: np.ndarray) -> None:
    """Each tap's output along this hypothesis, and how it follows frequency and delay."""
    fold, slope, ambiguity = chirp[FOLD], chirp[SLOPE], row[AMBIGUITY] - chirp[AT_AMBIGUITY]
    bins, chips = row[FREQUENCY] - chirp[AT_FREQUENCY], row[DELAY] - chirp[AT_DELAY]
    cycles = row[PHASE] - chirp[AT_PHASE] + (bins * chirp[AT_DELAY] + slope * chips**2 / 2) / size - chips * fold
    cycles += ambiguity * (chirp[GRID] - fold) - (slope < 0) * ambiguity**2 / size
    tilt = bins - slope * chips + (1 - slope) * ambiguity
    past_fold, turn, next_tap = _turn(-chips), _turn(-cycles), _turn(fold) if taps > 1 else 1 + 0j
    later = earlier = turn
    for tap in range(taps):
        if tap % 2:
            turn = later = later * next_tap
        elif tap:
            turn = earlier = earlier * np.conj(next_tap)
        place = (tilt - slope * TAP_DELAYS[tap]) * POINTS_PER_BIN + table.shape[1] // 2
        at = int(place + 0.5)
        if not 0 < place < table.shape[1] - 2 or at < 1:
            out[0, tap] = out[1, tap] = out[2, tap] = 0
            continue
        x, value, by_tilt, by_fold = place - at, 0j, 0j, 0j
        for part in range(2):
            low, middle, high = complex(table[part, at - 1]), complex(table[part, at]), complex(table[part, at + 1])
            first, second = (high - low) * 0.5, high + low - 2 * middle
            factor = turn * past_fold if part else turn
            piece = factor * (middle + x * (first + x * 0.5 * second))
            value += piece
            by_tilt += factor * (first + x * second) * POINTS_PER_BIN
            by_fold += piece * complex(0, TURN * (fold - part))
        out[0, tap], out[1, tap], out[2, tap] = value, by_tilt, by_fold - slope * by_tilt


@helper
def _observe_phase(row: np.ndarray, pull: complex, lean: np.ndarray) -> tuple[float, float]:
    """Multiply the phase, as a von Mises variable, by exp(Re(pull / phasor)). Returns ln of the mean, and the step."""
    variance = max(_lean(row, PHASE, PHASE, 0.0, lean), 1e-12)
    before = 1 / (TURN**2 * variance) + 0.5  # the concentration with the same mean phasor
    after = np.sqrt((before + pull.real) ** 2 + pull.imag**2)
    cycles = np.arctan2(pull.imag, before + pull.real) / TURN * min(1.0, after / before)
    shrunk = (before - 0.5) / max(after - 0.5, (before - 0.5) / 1.5)
    for i in range(STATES):
        row[i] += lean[i] * cycles / variance
    _add_outer(row, lean, (shrunk - 1) / variance)
    # ln I0(x) is within 0.04 of r - ln(r) / 2 plus a constant, where r = hypot(x, 0.8).
    old, new = np.sqrt(before**2 + 0.64), np.sqrt(after**2 + 0.64)
    return new - old - np.log(new / old) / 2, cycles


@helper
def _observe(row: np.ndarray, chirp: np.ndarray, heard: np.ndarray, taps: int, lean: np.ndarray) -> float:
    """Update phase, gains, frequency and delay in turn. Returns the chirp's log-likelihood ratio."""
    noise, llr, spread, pull = chirp[CHIRP_NOISE], 0.0, 1.0, 0j
    carrier = _turn(row[PHASE])
    for tap in range(taps):
        at, output = FIRST_TAP + tap * TAP_FIELDS, heard[0, tap]
        gain, total = complex(row[at + GAIN], row[at + GAIN + 1]), noise + row[at + VARIANCE]
        power = output.real**2 + output.imag**2
        llr += power / noise - (power + gain.real**2 + gain.imag**2) / total
        spread *= total / noise
        pull += np.conj(gain) * output * (2 / total)
        row[at + OUTPUT], row[at + OUTPUT + 1] = (output * carrier).real, (output * carrier).imag
    phase_llr, cycles = _observe_phase(row, pull, lean)
    back, by_frequency, by_delay, strength, remembered, expected = _turn(-cycles), 0.0, 0.0, 0.0, 0.0, 1e-30
    row[AVERAGED] = min(row[AVERAGED] + 1, LONGEST_AVERAGE)
    for tap in range(taps):
        at = FIRST_TAP + tap * TAP_FIELDS
        gain, share = complex(row[at + GAIN], row[at + GAIN + 1]), row[at + VARIANCE] / (noise + row[at + VARIANCE])
        power = gain.real**2 + gain.imag**2
        remembered += (1 - share) * np.sqrt(power * (power + share * row[at + VARIANCE]))
        expected += power + share * row[at + VARIANCE]
        gain += share * (heard[0, tap] * back - gain)
        row[at + GAIN], row[at + GAIN + 1], row[at + VARIANCE] = gain.real, gain.imag, share * noise
        power = gain.real**2 + gain.imag**2
        row[at + POWER] += (power + share * noise - row[at + POWER]) / row[AVERAGED]
        strength += power / noise
        by_frequency += (np.conj(gain) * back * heard[1, tap]).real * 2 / noise
        by_delay += (np.conj(gain) * back * heard[2, tap]).real * 2 / noise
    row[MEMORY], row[NOISE] = remembered / expected, noise
    likeness, information = _likeness(chirp), 2 * TURN**2 * strength / 12
    variance = _lean(row, FREQUENCY, DELAY, -likeness, lean)
    _add_outer(row, lean, -information / (1 + information * variance))
    variance, information = _lean(row, DELAY, DELAY, 0.0, lean), information * (1 - likeness**2)
    _add_outer(row, lean, -information / (1 + information * variance))
    for i in range(STATES):
        row[i] += (
            row[COVARIANCE + FREQUENCY * STATES + i] * by_frequency + row[COVARIANCE + DELAY * STATES + i] * by_delay
        )
    return llr - np.log(spread) + phase_llr


@helper
def _switch(row: np.ndarray, model: int, models: np.ndarray) -> None:
    had, has = int(models[int(row[MODEL]), TAPS]), int(models[model, TAPS])
    row[MODEL] = model
    for tap in range(min(had, has), max(had, has)):
        at = FIRST_TAP + tap * TAP_FIELDS
        for field in range(TAP_FIELDS):
            row[at + field] = 0
        if tap < has:
            row[at + VARIANCE] = row[at + POWER] = ECHO_SHARES[tap] * row[FIRST_TAP + POWER]
            row[AVERAGED] = SHORTEST_AVERAGE


@helper
def _is_near(a: np.ndarray, b: np.ndarray) -> bool:
    """Within one standard deviation, all states together."""
    distance = 0.0
    for i in range(STATES):
        apart, at = a[i] - b[i], COVARIANCE + i * (STATES + 1)
        distance += (apart if i else apart - np.rint(apart)) ** 2 / (min(a[at], b[at]) + 1e-30)
        if distance > 1:
            return False
    skews = a[WEIGHT - 1], b[WEIGHT - 1]  # their variances: a clock that is tied to the carrier must stay apart
    return a[AMBIGUITY] == b[AMBIGUITY] and max(skews) < 4 * min(skews) + 1e-30


@helper
def _merge(kept: np.ndarray, other: np.ndarray, apart: np.ndarray) -> None:
    """Match the oscillator's moments. The gains stay those of the heavier."""
    odds = np.exp(other[WEIGHT] - kept[WEIGHT])
    share = odds / (1 + odds)
    kept[WEIGHT] += np.log1p(odds)
    for i in range(STATES):
        apart[i] = other[i] - kept[i]
    apart[PHASE] -= np.rint(apart[PHASE])
    for i in range(STATES):
        kept[i] += share * apart[i]
    for i in range(COVARIANCE, COVARIANCE + STATES**2):
        kept[i] += share * (other[i] - kept[i])
    _add_outer(kept, apart, share * (1 - share))


@helper
def _sort_heaviest_first(weights: np.ndarray, count: int, order: np.ndarray) -> None:
    """A Shell sort, which compiles in a tenth of the time that numba's own sort takes."""
    gap = count
    for i in range(count):
        order[i] = i
    while gap > 1:
        gap = max(1, gap * 2 // 5)
        for i in range(gap, count):
            moving, at = order[i], i
            while at >= gap and weights[order[at - gap]] < weights[moving]:
                order[at] = order[at - gap]
                at -= gap
            order[at] = moving


@helper
def _reduce(children: np.ndarray, count: int, kept: np.ndarray, lean: np.ndarray, spare: np.ndarray) -> int:
    order, models, found = spare[0], spare[1], 0
    _sort_heaviest_first(children[:, WEIGHT], count, order)
    for rank in range(min(count, 2 * len(kept))):
        child = children[order[rank]]
        if child[WEIGHT] < children[order[0], WEIGHT] - PRUNED_LLR:
            break
        twin = 0
        while twin < found and not (models[twin] == child[MODEL] and _is_near(kept[twin], child)):
            twin += 1
        if twin < found:
            _merge(kept[twin], child, lean)
        elif found < len(kept):
            copy_row(child, kept[found])
            models[found] = child[MODEL]
            found += 1
    return found


@helper
def _hear(
    beam: np.ndarray,
    first_parent: int,
    chirp: np.ndarray,
    table: np.ndarray,
    steps: np.ndarray,
    oscillator: np.ndarray,
    models: np.ndarray,
    size: int,
    children: np.ndarray,
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> int:
    """Fill `children` with what becomes of the beam over these steps and this chirp. Returns how many there are."""
    (stack, heard, lean), count, floor, missed = work, 0, beam[0, WEIGHT] - PRUNED_LLR, True
    # The best hypothesis comes first, then its other channel models and its jump, then the rest.
    for number in range(len(beam) + len(models) + 1):
        source, row = max(0, number - len(models) - 1), stack[0]
        jumps, switches = number == len(models) + 1, 0 < number <= len(models)
        if jumps and not (chirp[MAY_JUMP] or (missed and chirp[SLOPE] > 0)):
            continue
        # Echoes grow slowly: a chirp that is suddenly elsewhere has not found a new path.
        is_sudden = missed and switches and models[number - 1, TAPS] == models[int(beam[0, MODEL]), TAPS]
        if switches and (not (is_sudden if missed else chirp[MAY_SWITCH] > 0) or number - 1 == beam[0, MODEL]):
            continue
        copy_row(beam[source], row)
        row[JUMPED], row[WEIGHT] = jumps, row[WEIGHT] + jumps * SUSPECTED_JUMP_LLR + switches * SWITCH_LLR
        if first_parent >= 0:
            row[PARENT] = first_parent + source
        if switches:
            _switch(row, number - 1, models)
        if row[WEIGHT] < floor or count == len(children):
            continue
        model, kept = models[int(row[MODEL])], 1.0
        taps = int(model[TAPS])
        for at in range(len(steps)):
            advance(row, steps[at, 0], steps[at, 1], oscillator, model)
            kept /= 1 + steps[at, 0] * model[FADING_RATE]
        row[COVARIANCE + FREQUENCY * (STATES + 1)] += row[JUMPED] * oscillator[JUMP]
        fade(row, 0.0 if row[JUMPED] else kept, taps)  # a jump's phase is left to the gains
        top = 0
        while top >= 0 and count < len(children):
            higher = _split(stack, top, chirp, taps, floor, lean)
            if higher >= 0:
                top = higher
                continue
            child = children[count]
            copy_row(stack[top], child)
            _respond(child, chirp, table, size, taps, heard)
            llr = _observe(child, chirp, heard, taps, lean)
            if not llr > MISSING_LLR:
                copy_row(stack[top], child)
                llr, child[NOISE] = MISSING_LLR, np.inf
            child[WEIGHT] += llr
            missed &= number > 0 or llr == MISSING_LLR
            count, top = count + 1, top - 1
    return count


@kernel(
    "int64[::1](float64[:, ::1], float64[:, ::1], complex64[:, :, ::1], float64[:, ::1], float64[::1],"
    " float64[:, ::1], int64, float64[:, ::1], float64[::1])"
)
def follow(
    beam: np.ndarray,
    chirps: np.ndarray,
    tables: np.ndarray,
    steps: np.ndarray,
    oscillator: np.ndarray,
    models: np.ndarray,
    size: int,
    history: np.ndarray,
    totals: np.ndarray,
) -> np.ndarray:
    """Carry the hypotheses in `beam`, heaviest first, through the chirps. `steps` holds (length, jitter) pairs.

    `history` takes those that are kept after each chirp, as many as it has room for, and `totals` ln of their summed
    weight. Returns where each chirp's hypotheses start in the history, and where the last end.
    """
    width, starts = len(history) // len(chirps), np.zeros(len(chirps) + 1, np.int64)
    children, stack = np.empty((CHILDREN * max(width, len(beam)), FIELDS)), np.empty((6 * MOST_SPLIT + 4, FIELDS))
    heard, lean, step = np.empty((3, len(TAP_DELAYS)), np.complex128), np.empty(STATES), 0
    spare = np.empty((2, len(children)), np.int64)
    for index in range(len(chirps)):
        chirp, parent, first = chirps[index], starts[index - 1] if index else -1, starts[index]
        own_steps, step = steps[step : int(chirp[STEP]) + 1], int(chirp[STEP]) + 1
        count = _hear(
            beam, parent, chirp, tables[index], own_steps, oscillator, models, size, children, (stack, heard, lean)
        )
        starts[index + 1] = first + _reduce(children, count, history[first : first + width], lean, spare)
        beam, total = history[first : starts[index + 1]], 0.0
        for number in range(len(beam)):
            total += np.exp(beam[number, WEIGHT] - beam[0, WEIGHT])
        totals[index] = beam[0, WEIGHT] + np.log(total)
    return starts
