"""The detector's kernels against plain numpy."""

import numpy as np
import pytest
from kernel_inputs import gaussian, phasor
from scipy import special

from sfstream.kernels import coherent_search as fit
from sfstream.kernels import compression, sliding_sums, slope_sums
from sfstream.kernels.fft import bit_reversed, matched_response, twiddles
from sfstream.kernels.gamma_tail import significance_of
from sfstream.kernels.strips import SIDE_COLUMNS, STRIP_COLUMNS, fill_strips, median_spectrum
from sfstream.rx.statistics import threshold

WIDTH = 256
DRIFTS = 0.02 * np.arange(16)  # cycles from segment to segment


@pytest.mark.parametrize("terms", [1, 4, 32, 128])
@pytest.mark.parametrize("significance", [7, 15, 30])
def test_thresholds_match_the_gamma_tail(terms, significance):
    total, rate = threshold(significance, terms)
    assert significance_of(total, terms) == pytest.approx(significance)
    assert -np.log(special.gammaincc(terms, total)) == pytest.approx(significance, abs=0.15)
    assert -np.log(special.gammaincc(terms, total + 1)) == pytest.approx(significance + rate, abs=0.2)


def plain_squeeze(power):
    root = np.sqrt(np.minimum(1, compression.KNEE / power))
    return root * (1 + compression.HEADROOM * (1 - root))


def test_squeeze():
    powers = np.geomspace(0.1, 1e6, 30)
    assert np.allclose([compression.squeeze(power) for power in powers], plain_squeeze(powers))


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_correlate_rows(scale):
    samples, template, rows = gaussian(7 * WIDTH), gaussian(WIDTH), np.empty((6, WIDTH), np.complex64)
    samples[300 : 300 + WIDTH] += template
    plain = np.correlate(samples, template)[:-1].reshape(rows.shape)
    plain /= np.sqrt(np.mean(np.abs(plain) ** 2, axis=1, keepdims=True))
    compression.correlate_rows(samples * scale, matched_response(template, 4 * WIDTH), twiddles(4 * WIDTH), rows)
    assert np.abs(plain).max() ** 2 > 2 * compression.KNEE
    assert np.allclose(rows, plain * plain_squeeze(np.abs(plain) ** 2), atol=1e-4)


def test_correlate_sparse_rows():
    samples, template, weights = gaussian(7 * WIDTH), gaussian(WIDTH), np.array([0.6, -0.2, 0.1], np.float32)
    samples[300 : 300 + WIDTH] += template
    rows, even = np.empty((6, 2 * WIDTH), np.complex64), np.correlate(samples, template)[:-1]
    odd = np.convolve(even, [*weights[::-1], *weights])[3:-2]
    plain = np.column_stack([even, odd]).reshape(rows.shape)
    plain /= np.sqrt(np.mean(np.abs(plain[:, ::2]) ** 2, axis=1, keepdims=True))
    response = matched_response(template, 4 * WIDTH)
    compression.correlate_sparse_rows(samples, response, twiddles(4 * WIDTH), weights, rows)
    misses = np.abs(rows - plain * plain_squeeze(np.abs(plain) ** 2)).reshape(2, -1)
    assert misses[:, 4:-6].max() < 1e-4
    assert misses[1, :4].max() < 0.2 and misses[0, -6:].max() < 0.2  # where two transforms meet


def plain_peaks(rows, stop, chirps, step, slopes, limits):
    """Of the window that ends before row `stop`."""
    segment = sliding_sums.SEGMENT_ROWS * (1 + (step > sliding_sums.SEGMENT_ROWS))
    now, before, count = rows[stop - chirps : stop], rows[stop - chirps - 1 : stop - 1], chirps // segment
    sums = np.array([np.abs(now) ** 2, now * before.conj()]).reshape(2, count, segment, -1).sum(axis=2)
    margins, middles = [], []
    for slope in range(-slopes, slopes + 1):
        walks = np.floor(slope * (2 * np.arange(count) + 1 - count) / count + 0.5).astype(int)
        powers, lags = np.stack([np.roll(sums[:, i], -walk, axis=1) for i, walk in enumerate(walks)], axis=1)
        power, turns = powers.real.sum(axis=0), phasor(np.outer([*DRIFTS, *-DRIFTS], np.arange(count)))
        both = power + sliding_sums.LAG_WEIGHT * np.abs(turns @ lags).max(axis=0)
        heights = np.maximum((power - limits[0]) * limits[1], (both - limits[2]) * limits[3])
        margins.append(np.where(power > limits[4], heights, 0))
        middles.append(walks.mean())
    margin, best, reach = np.max(margins, axis=0), np.argmax(margins, axis=0), 2 * sliding_sums.SIDE_LOBE_CHIPS
    loudest = np.max([np.roll(margin, shift) for shift in range(-reach, reach + 1)], axis=0)
    is_peak = (margin > np.maximum(0, np.roll(margin, 1))) & (margin >= np.roll(margin, -1))
    columns = np.flatnonzero(is_peak & (loudest <= margin + sliding_sums.SIDE_LOBE_MARGIN))
    columns = columns[np.argsort(-margin[columns])][: sliding_sums.MOST_PEAKS]
    return [(stop - chirps, chirps, c + middles[best[c]], (best[c] - slopes) / chirps, margin[c]) for c in columns]


@pytest.mark.parametrize("excess", [0.0, 2.5])  # the lower threshold passes more peaks than are kept
@pytest.mark.parametrize("window", [(8, 4, 1), (16, 4, 0), (32, 8, 5), (128, 16, 20)])
def test_accumulate(window, excess):
    (chirps, step, _), rows, pad = window, gaussian(176, 2 * WIDTH), 20
    rows[:, [0, 100]] += 1.2
    limits = np.array(
        [[chirps + excess * chirps**0.5, 0.1, chirps + (1 + 2 * excess) * chirps**0.5, 0.1, chirps]], np.float32
    )
    turns = phasor(np.outer(np.arange(16), DRIFTS))
    turns = np.stack([turns.real, turns.imag], axis=1)[None].astype(np.float32)
    peaks, found = np.empty((3000, 5)), 0
    state = *np.zeros((2, 16, 3, rows.shape[1] + 2 * pad), np.float32), np.array([window]), limits, turns
    for first, stop in ((0, 7), (7, len(rows))):
        found += sliding_sums.accumulate(rows[first:stop], first, rows[first - 1].copy(), *state, peaks[found:])
    stops = range(chirps + step, len(rows) + 1, step)
    plain = sorted(peak for stop in stops for peak in plain_peaks(rows, stop, *window, limits[0]))
    assert len(plain) >= len(stops)
    assert np.allclose(sorted(peak for peak in peaks[:found].tolist() if peak[0] > 0), plain, atol=1e-3)


def line_columns(first, last, rows):
    return np.floor(np.linspace(first, last, rows) + 0.5).astype(int)


@pytest.mark.parametrize(("rows", "length"), [(8, 8), (64, 16)])
def test_median_spectrum(rows, length):
    strips, out = gaussian(10, rows, STRIP_COLUMNS), np.empty(32)
    median_spectrum(strips, length, twiddles(32), bit_reversed(32), out)
    powers = np.abs(np.fft.fft(strips[..., SIDE_COLUMNS].reshape(10, -1, length), 32)) ** 2
    assert np.allclose(out, np.sort(powers.sum(axis=1), axis=0)[5], rtol=1e-4)


def test_fill_strips():
    pulses, lines = gaussian(12 * WIDTH), np.array([[-2, 10.2, 13.1], [2, -3.1, 2.2], [6, WIDTH + 4.1, WIDTH - 3.2]])
    strips = np.zeros((3, 8, STRIP_COLUMNS), np.complex64)
    for start in range(0, len(pulses), 3 * WIDTH):
        fill_strips(pulses[start : start + 3 * WIDTH], start, WIDTH, lines, strips)
    for strip, (row, first, last) in zip(strips, lines, strict=True):
        middles = (int(row) + 4 + np.arange(8)) * WIDTH + line_columns(first, last, 8)
        assert np.array_equal(
            strip, np.pad(pulses, 4 * WIDTH)[middles[:, None] + np.arange(STRIP_COLUMNS) - SIDE_COLUMNS]
        )


def test_drift_penalty():
    assert np.exp(-fit.drift_penalty(0.3, 0.1)) == pytest.approx(1 / np.hypot(1, 3))
    assert fit.drift_penalty(0.0, 0.0) == 0


def plain_significance(strip, line, ends, length, drift, typical_drift):
    """At each frequency."""
    rows = np.arange(len(strip))
    pulses = strip[rows, SIDE_COLUMNS + line_columns(*ends, len(rows)) - line_columns(*line[1:], len(rows))]
    pieces = (pulses * phasor(-drift / 2 * (rows - rows.mean()) ** 2)).reshape(-1, length)
    totals = (np.abs(np.fft.fft(pieces, 2 * length)) ** 2).sum(axis=0) / length - np.log(
        np.hypot(1, drift / typical_drift)
    )
    return np.array([significance_of(total, len(pieces)) for total in totals])


def drifting_strips(rows, doppler, drift, aside=0):
    strips, from_middle = gaussian(3, rows, STRIP_COLUMNS), np.arange(rows) - (rows - 1) / 2
    strips[:, :, SIDE_COLUMNS + aside] += 1.5 * phasor((doppler + drift / 2 * from_middle) * from_middle)
    return strips, np.array([[0, 7.1, 7.2]] * 3)


@pytest.mark.parametrize(
    ("rows", "length", "drifts"), [(8, 2, 0), (8, 8, 2), (16, 16, 9), (32, 2, 3), (64, 16, 12), (128, 16, 128)]
)
def test_search_finds_the_best_fit_of_one_stage(rows, length, drifts):
    step, typical = 1 / (length * rows), 0.01
    strips, lines = drifting_strips(rows, 0.26, -0.7 * drifts * step)
    stages = np.array([[length, drifts, False, 3, -np.inf, np.inf]])
    for strip, line, found in zip(
        strips, lines, fit.search(strips, lines, stages, typical, 9, *fit.transforms(rows)), strict=True
    ):
        grid = np.arange(-drifts, drifts + 1) * step
        plain = np.array([plain_significance(strip, line, line[1:], length, drift, typical) for drift in grid])
        # Drifts that share their spectra are lined up to the nearest bin.
        tolerance = 1e-4 if rows == length or not drifts else 0.15
        assert found[fit.SIGNIFICANCE] + 3 == pytest.approx(plain.max(), rel=tolerance)
        place = round(found[fit.DRIFT] / step) + drifts, round(found[fit.DOPPLER] * 2 * length)
        assert plain[place] == pytest.approx(plain.max(), rel=tolerance)
        assert found[fit.POWER] == pytest.approx(np.mean(np.abs(strip[:, SIDE_COLUMNS]) ** 2), rel=1e-5)


def test_search_refines_only_the_fits_within_a_stages_bounds():
    strips, lines = drifting_strips(64, 0.25, 2 / 64**2, aside=1)
    strips[1, :, SIDE_COLUMNS] += 3  # convincing from the start
    strips[2, 5, SIDE_COLUMNS] = 30  # uneven
    stages = np.array([[16, 0, False, 0, -np.inf, np.inf], [64, 3, True, 0, 0, 50]])
    refined, convincing, uneven = fit.search(strips, lines, stages, 1.0, 4, *fit.transforms(64))
    plain = plain_significance(strips[0], lines[0], (7.8, 7.9), 64, 2 / 64**2, 1.0).max()
    assert refined[: fit.POWER] == pytest.approx([plain, 0.25, 2 / 64**2, 64, 7.8, 7.9], rel=1e-4)
    assert (convincing[fit.COHERENCE], uneven[fit.SIGNIFICANCE]) == (16, -np.inf)


@pytest.mark.parametrize(("sf", "width"), [(5, 4), (6, 8), (7, 8), (10, 4)])
def test_sum_windows(sf, width):
    size, rows = width * 2**sf, np.empty((200, slope_sums.COLUMNS), np.float32)
    reference, upper = phasor(np.arange(size) ** 2 / size / 2), 3 * 2**sf - 0.5
    tones = phasor(upper / size * np.arange(size)) + phasor((upper - 2**sf) / size * np.arange(size))
    windows = gaussian(20, size)
    windows[8:16] += (np.std(windows) * (12 / size) ** 0.5 * tones * reference.conj()).astype(np.complex64)
    before, growing = np.zeros((2, 2 * size), np.float32), np.zeros((1, 2 * size), np.float32)
    places, thresholds = np.append(8 * bit_reversed(size // 8), size), np.array([125.0, 1e9])
    plan = reference.astype(np.complex64), twiddles(size), places
    count = slope_sums.sum_windows(windows.ravel(), *plan, 0, 2 * 2**sf, thresholds, before, growing, rows)

    spectra, block = np.fft.fft(windows * reference), min(size, slope_sums.NOISE_BINS)
    noise = np.repeat((np.abs(spectra) ** 2).reshape(20, -1, block).mean(axis=2), block, axis=1)
    powers = np.stack([np.abs(spectra) ** 2, np.abs(spectra - np.roll(spectra, -1, axis=1)) ** 2 / 2], axis=2)
    powers = np.minimum(powers / noise[..., None], slope_sums.MOST_POWER)
    in_lanes = powers.reshape(20, 8, -1, 2)[:, slope_sums.LANE_OF_EIGHTH].transpose(0, 2, 1, 3).reshape(20, -1)
    assert np.allclose(before, [in_lanes[16:].sum(axis=0), in_lanes[:16].sum(axis=0)], rtol=1e-3, atol=1e-3)
    assert np.allclose(growing, in_lanes[16:].sum(axis=0), rtol=1e-3, atol=1e-3)
    assert [0, 3, 2 * upper] in rows[:count, :3].tolist() and (np.abs(rows[:count, 2] - 2 * upper) < 2).all()
