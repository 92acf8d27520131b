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


def plain_lags(first, second, weight):
    """Each drift's weighted products, in the phase that one step from R's own finds."""
    along, first = weight * second * np.exp(-2j * np.angle(first)), sliding_sums.LAG_WEIGHT * np.abs(first)
    return first + along.real + 2 * along.imag**2 / (first + 4 * np.abs(along))


def test_one_step_finds_nearly_the_best_phase_for_both_products():
    first, second = 4 + gaussian(200), 3 + gaussian(200)
    turns = phasor(np.arange(360) / 360)[:, None]
    best = (sliding_sums.LAG_WEIGHT * first * turns + 1.5 * second * turns**2).real.max(axis=0)
    assert np.median(np.abs(plain_lags(first, second, 1.5) / best - 1)) < 0.002


def plain_peaks(rows, stop, chirps, step, slopes, limits):
    """Of the window that ends before row `stop`."""
    segment = sliding_sums.SEGMENT_ROWS * (1 + (step > sliding_sums.SEGMENT_ROWS))
    products = [rows[stop - chirps : stop] * rows[stop - chirps - lag : stop - lag].conj() for lag in range(3)]
    count = chirps // segment
    sums, margins, middles = np.reshape(products, (3, count, segment, -1)).sum(axis=2), [], []
    for slope in range(-slopes, slopes + 1):
        walks = np.floor(slope * (2 * np.arange(count) + 1 - count) / count + 0.5).astype(int)
        powers, lags, seconds = np.stack([np.roll(sums[:, i], -walk, axis=1) for i, walk in enumerate(walks)], axis=1)
        power, turns = powers.real.sum(axis=0), phasor(np.outer([*DRIFTS, *-DRIFTS], np.arange(count)))
        is_worth_it = power + sliding_sums.LAG_WEIGHT * np.abs(turns @ lags).max(axis=0) > limits[5]
        both = power + is_worth_it * plain_lags(turns @ lags, turns**2 @ seconds, limits[6]).max(axis=0)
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
    by_power, by_lags, weight = (
        chirps + excess * chirps**0.5,
        chirps + (1 + 2 * excess) * chirps**0.5,
        1.5 * (chirps > 16),
    )
    limits = np.array([[by_power, 0.1, by_lags, 0.1, chirps, by_lags - weight, weight]], np.float32)
    turns = phasor(np.multiply.outer([1, 2], np.outer(np.arange(16), DRIFTS)))
    turns = np.stack([turns.real, turns.imag], axis=2)[None].astype(np.float32)
    peaks, found, previous = np.empty((3000, 5)), 0, np.zeros((2, rows.shape[1]), np.complex64)
    rings = np.zeros((2, 16, 5 if weight else 3, rows.shape[1] + 2 * pad), np.float32)
    for first, stop in ((0, 7), (7, 41), (41, 42), (42, len(rows))):
        state = previous, *rings, np.array([window]), limits, turns
        found += sliding_sums.accumulate(rows[first:stop], first, *state, peaks[found:])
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


@pytest.mark.parametrize(("rows", "length"), [(8, 2), (8, 8), (16, 16), (32, 2), (64, 16), (128, 16)])
def test_search(rows, length):
    rng, lines = np.random.default_rng(rows), gaussian(3, rows)
    unturns = phasor(rng.random((2, rows, 8))).astype(np.complex64)
    shifts, penalties = rng.integers(-40, 40, (5, rows // length)), rng.random((16, 5)).astype(np.float32)
    penalties[7] = penalties[2, 1:] = np.inf
    found = fit.search(lines, unturns, shifts, penalties, *fit.transform(length))
    for line, (score, doppler, course, line_up) in zip(lines, found, strict=True):
        pieces = (unturns.swapaxes(1, 2) * line).reshape(16, -1, length)
        powers = np.abs(np.fft.fft(pieces, 2 * length)) ** 2 / length
        totals = [sum(np.roll(powers[:, i], -shift, axis=1) for i, shift in enumerate(each)) for each in shifts]
        plain = np.stack(totals, axis=1) - penalties[..., None]
        assert score == pytest.approx(plain.max(), rel=1e-4)
        assert plain[int(course), int(line_up), round(doppler * 2 * length)] == pytest.approx(score, rel=1e-4)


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
