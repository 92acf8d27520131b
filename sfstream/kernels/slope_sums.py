"""Sums of the spectra of dechirped windows, each in units of its own local noise, and the pairs of tones in them.

Spectra stay as `forward` leaves them, where each lane is an eighth of the band. A sum holds the power at each bin in
the place of its real part, and the power halfway to the next bin in the place of the imaginary one.
"""

import numpy as np

from sfstream.kernels.compiled import array_helper, helper, kernel
from sfstream.kernels.fft import forward
from sfstream.kernels.lanes import (
    FLOATS,
    LANES,
    any_above,
    load,
    smaller,
    splat,
    store,
    swap_1,
    swap_2,
    swap_4,
    swap_parts,
    times,
)

GROUP = 4  # windows in a group of the first level, and groups in one of each further level. A sum is of two groups.
NOISE_BINS = 256  # whose mean is the noise: it follows the band's shape, and one faint peak hardly raises it
MOST_POWER = 14.0  # that one window adds, so that a single loud chirp cannot pass for a preamble
LANE_OF_EIGHTH = (0, 4, 2, 6, 1, 5, 3, 7)
OWN_BINS, AROUND_BINS = 4, 24  # either side of a peak: what it may fill, and what it is compared with
MOST_CROWDING = 0.2  # of the bins around a peak that may rival it: another preamble fills fewer, another slope more
MOST_EQUALS = 4  # other peaks within a bandwidth: preambles that collide. Another slope's, if it repeats, has more.
LEVEL, GROUP_NUMBER, HALF_BIN, UPPER, LOWER, COLUMNS = range(6)


@helper
def add_powers(spectrum: np.ndarray, places: np.ndarray, powers: np.ndarray, sums: np.ndarray) -> None:
    """`spectrum` has one vector to spare, at the last of `places`, for each eighth's next bin."""
    bins = len(places) - 1
    for eighth in range(LANES):
        spectrum[bins * LANES + LANE_OF_EIGHTH[eighth]] = spectrum[LANE_OF_EIGHTH[(eighth + 1) % LANES]]
    block, most = min(bins, NOISE_BINS), splat(np.complex64(MOST_POWER * (1 + 1j)))
    only_on, only_between = splat(np.complex64(1)), splat(np.complex64(0.5j))
    for first in range(0, bins, block):
        energy, here = splat(np.complex64(1e-30 * (1 + 1j))), load(spectrum, places[first])
        for i in range(block):
            following = load(spectrum, places[first + i + 1])
            on, between = here * here, (here - following) * (here - following)
            on, between, here = on + swap_parts(on), between + swap_parts(between), following
            store(powers, i * FLOATS, on * only_on + between * only_between)
            energy = energy + on
        if block < NOISE_BINS:
            energy = energy + swap_4(energy)
        if 2 * block < NOISE_BINS:
            energy = energy + swap_2(energy)
        if 4 * block < NOISE_BINS:
            energy = energy + swap_1(energy)
        scale = splat(np.complex64(min(NOISE_BINS, LANES * block) * (1 + 1j))) / energy
        for i in range(block):
            at = (first + i) * FLOATS
            store(sums, at, load(sums, at) + smaller(load(powers, i * FLOATS) * scale, most))


@helper
def _tone(sums: np.ndarray, half_bin: int) -> float:
    half_bin &= len(sums) - 1
    eighth, within = divmod(half_bin, len(sums) // LANES)
    return sums[within // 2 * FLOATS + 2 * LANE_OF_EIGHTH[eighth] + within % 2]


@helper
def _equals(sums: np.ndarray, peak: int, apart: int, windows: int) -> int:
    """The peaks, itself included, that are over two thirds of the way from the noise to this one."""
    level = 2 * (_tone(sums, peak) + _tone(sums, peak - apart) + windows) / 3
    count, last = 0, peak - 2 * apart
    for half_bin in range(peak - apart + 2 * OWN_BINS, peak + apart - 2 * OWN_BINS):
        if _tone(sums, half_bin) + _tone(sums, half_bin - apart) > level:
            count, last = count + (half_bin - last > OWN_BINS), half_bin
    return count


@helper
def _stands_alone(sums: np.ndarray, peak: int, apart: int, windows: int, row: np.ndarray) -> bool:
    """`row` gets each tone's height over its surroundings."""
    rivalling = (_tone(sums, peak) + _tone(sums, peak - apart) + 4 * windows) / 3  # a third of the way from the noise
    upper, lower, rivals, distances = 0.0, 0.0, 0, range(2 * OWN_BINS, min(2 * AROUND_BINS, apart - 2 * OWN_BINS))
    for distance in distances:
        for half_bin in (peak - distance, peak + distance):
            one, other = _tone(sums, half_bin), _tone(sums, half_bin - apart)
            upper, lower, rivals = upper + one, lower + other, rivals + (one + other > rivalling)
    count = 2 * len(distances)
    row[HALF_BIN], row[UPPER] = peak, _tone(sums, peak) - upper / count
    row[LOWER] = _tone(sums, peak - apart) - lower / count
    return rivals <= MOST_CROWDING * count and _equals(sums, peak, apart, windows) <= 1 + MOST_EQUALS


@array_helper
def note_pairs(sums: np.ndarray, apart: int, windows: int, threshold: float, rows: np.ndarray) -> int:
    """Describes the highest pair of each eighth, if it is over the threshold and stands alone. Returns how many."""
    width = len(sums) // LANES
    heights, peaks = np.full(LANES, threshold), np.full(LANES, -1)
    for at in range(0, len(sums), FLOATS):
        if any_above(load(sums, at), np.float32(threshold / 2)):
            for place in range(FLOATS):
                if sums[at + place] > threshold / 2:
                    half_bin = LANE_OF_EIGHTH[place // 2] * width + at // LANES + place % 2
                    upper = half_bin + apart * (_tone(sums, half_bin + apart) > _tone(sums, half_bin - apart))
                    upper &= len(sums) - 1
                    height = _tone(sums, upper) + _tone(sums, upper - apart)
                    if height > heights[upper // width]:
                        heights[upper // width], peaks[upper // width] = height, upper
    count = 0
    for peak in peaks:
        count += peak >= 0 and _stands_alone(sums, peak, apart, windows, rows[count])
    return count


@helper
def _close_group(before: np.ndarray, newest: np.ndarray, sums: np.ndarray, threshold: float) -> bool:
    """Whether any tone of the two groups' sum is high enough to be one of a pair."""
    is_high, zero = False, splat(np.complex64(0))
    for at in range(0, len(sums), FLOATS):
        group = load(newest, at)
        both = group + load(before, at)
        is_high |= any_above(both, np.float32(threshold / 2))
        store(sums, at, both)
        store(before, at, group)
        store(newest, at, zero)
    return is_high


@kernel(
    "int64(complex64[::1], complex64[::1], complex64[::1], int64[::1], int64, int64, float64[::1], float32[:, ::1], "
    "float32[:, ::1], float32[:, ::1])"
)
def sum_windows(
    samples: np.ndarray,
    reference: np.ndarray,
    table: np.ndarray,
    places: np.ndarray,
    first_group: int,
    apart: int,
    thresholds: np.ndarray,
    before: np.ndarray,
    growing: np.ndarray,
    rows: np.ndarray,
) -> int:
    """Fills `rows` with the pairs `apart` half bins, and returns their number: at most LANES for each sum.

    `before` is each level's last group, and `growing` the unfinished one of each level but the first.
    """
    size, count = len(reference), 0
    spectrum, powers = np.empty(size + LANES, np.complex64), np.empty(NOISE_BINS * FLOATS, np.float32)
    shortest, sums = np.zeros(2 * size, np.float32), np.empty(2 * size, np.float32)
    for group in range(len(samples) // (GROUP * size)):
        for window in range(GROUP * group, GROUP * (group + 1)):
            for i in range(0, size, LANES):
                store(spectrum, i, times(load(samples, window * size + i), load(reference, i)))
            forward(spectrum[:size], table, False)
            add_powers(spectrum, places, powers, shortest)
        number = first_group + group
        for level in range(len(thresholds)):
            newest = growing[level - 1] if level else shortest
            if level < len(growing):
                above = growing[level]
                for at in range(0, len(newest), FLOATS):
                    store(above, at, load(above, at) + load(newest, at))
            if _close_group(before[level], newest, sums, thresholds[level]):
                for _ in range(note_pairs(sums, apart, 2 * GROUP ** (level + 1), thresholds[level], rows[count:])):
                    rows[count, LEVEL], rows[count, GROUP_NUMBER] = level, group
                    count += 1
            number, rest = divmod(number, GROUP)
            if rest != GROUP - 1:
                break
    return count
