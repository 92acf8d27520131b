"""The kernels of `channelize` and `suppress` against plain numpy."""

import numpy as np
import pytest
from kernel_inputs import gaussian, phasor
from numpy.lib.stride_tricks import sliding_window_view

from sfstream.kernels import bursts, carriers, chirp_pieces, moments, resampling, slopes
from sfstream.kernels.fft import bit_reversed, twiddles
from sfstream.kernels.lanes import LANES
from sfstream.kernels.moments import WINDOW


@pytest.mark.parametrize(("count", "start"), [(0, 0), (3, 1022), (8, 5), (2501, 10**9 + 7)])
def test_mix(count, start):
    samples, out = gaussian(count), np.zeros(count + LANES, np.complex64)
    ramp = phasor(0.123 * np.arange(resampling.MIXER_PERIOD + LANES)).astype(np.complex64)
    resampling.mix(samples, start, 0.123, ramp, out)
    assert np.allclose(out[:count], samples * phasor(0.123 * (start + np.arange(count))), atol=1e-4)


@pytest.mark.parametrize(("step", "taps"), [(0.5, 32), (3.37, 64)])
def test_polyphase(step, taps):
    samples, bank, out = gaussian(600), gaussian(11, taps).real, np.empty(100, np.complex64)
    resampling.polyphase(samples, 7, np.repeat(bank, 2, axis=1), step, 60, out)
    whole, fraction = np.divmod((60 + np.arange(100)) * step, 1)
    windows = sliding_window_view(samples, taps)[whole.astype(int) - taps // 2 + 1 - 7]
    assert np.allclose(out, (windows * bank[(fraction * 10 + 0.5).astype(int)]).sum(axis=1), atol=1e-4)


def test_halve():
    samples, out, lags = gaussian(128 + resampling.MIN_TAPS), np.empty(64, np.complex64), np.arange(-15, 17)
    taps = (np.sinc(lags / 2) * np.cos(lags / 12)).astype(np.float32)
    resampling.halve(samples, np.repeat(taps, 2), out)
    assert np.allclose(out, np.correlate(samples, taps)[:128:2], atol=1e-4)


def trimmed_mean(powers):
    level = powers.mean()
    while True:
        level, before = powers[powers <= moments.OUTLIER_POWER * level].mean(), level
        if level >= moments.TRIMMED_ENOUGH * before:
            return level


@pytest.mark.parametrize(("impulse", "tone"), [(0, 0), (1e3, 0), (0, 2), (1e3, 2)])
def test_survey_windows(impulse, tone):
    windows = gaussian(32, WINDOW)
    windows[3, 5:9] += impulse
    windows[10:26] += tone
    powers = np.abs(windows.astype(complex)) ** 2
    means = powers.mean(axis=1)
    spiky = (powers**2).mean(axis=1) > moments.SPIKY_KURTOSIS * means**2
    levels = np.pad(np.where(spiky, [trimmed_mean(window) for window in powers], means), (0, 1))
    found = np.empty((2, 33))
    summary = moments.survey_windows(np.pad(windows.ravel(), (0, WINDOW)), *found)
    assert np.allclose(found, [np.pad(means, (0, 1)), levels])
    assert summary == pytest.approx((levels[:-1].min(), means.max(), impulse > 0, tone > 0, levels[-3:].max()))


RATES, SIZES = np.array([0, 1 / 1024, -1 / 1024, 1 / 4096]), np.array([0, 7, 7, 9])
DECHIRPERS = phasor(-np.outer(RATES, np.arange(WINDOW) ** 2)).astype(np.complex64)


def windows_of(*rows):
    """In noise, each with that row's slope, or none for -1. With their powers."""
    windows = gaussian(len(rows), WINDOW) + 2 * DECHIRPERS[list(rows)].conj() * (np.array(rows) >= 0)[:, None]
    return windows.astype(np.complex64), (np.abs(windows) ** 2).mean(axis=1, dtype=float)


@pytest.mark.parametrize(
    ("rows", "silent", "sizes"),
    [([-1] * 9, [], []), ([-1, 0], [], [0]), ([-1, 2, *[-1] * 7, 3], [], [0, 7, 9]), ([1, -1, 3], [0], [0, 9])],
)
def test_probe(rows, silent, sizes):
    windows, powers = windows_of(*rows)
    powers[silent] = 0
    found = slopes.probe(windows.ravel(), 0.5, powers, powers, DECHIRPERS, SIZES, twiddles(WINDOW))
    assert found == sum(2**size for size in sizes)


def test_challenge():
    windows, powers = windows_of(*np.repeat([-1, 0, 2, 3], 4))
    powers[10] = 0
    scores = (np.abs(np.fft.fft(0.5 * windows * DECHIRPERS[:, None])) ** 4).sum(axis=2) * (powers > 0)
    scores = np.array([np.convolve(row, np.ones(3), "same") * (powers > 0) for row in scores])
    scores[0] *= slopes.CONTRAST
    labels, to_beat = np.full(16, -1), np.empty(16)
    for tried, rows, last in ((2**0 | 2**7, 3, -1), (2**9, 4, 3)):
        slopes.challenge(windows.ravel(), 0.5, powers, tried, DECHIRPERS, SIZES, twiddles(WINDOW), labels, to_beat)
        assert np.allclose(to_beat, scores[:rows].max(axis=0), rtol=1e-4)
        assert labels[[1, 5, 9, 10, 14]].tolist() == [-1, 0, 2, -1, last]


def test_count_peaks():
    (windows, _), labels, bins = windows_of(1, -1, 3), np.array([1, 2, 3]), slopes.PIECE_BINS
    references, counts = DECHIRPERS[:, :bins].copy(), np.zeros((2, bins), int)
    slopes.count_peaks(windows.ravel(), 0.5, labels, references, twiddles(bins), bit_reversed(bins), counts)
    powers = np.abs(np.fft.fft(windows.reshape(3, -1, bins) * references[labels, None]).reshape(-1, bins)) ** 2
    peaks, is_clear = powers.argmax(axis=1), powers.max(axis=1) > slopes.CLEAR_PEAK * powers.mean(axis=1)
    assert np.array_equal(counts, [np.bincount(peaks, minlength=bins), np.bincount(peaks[is_clear], minlength=bins)])
    assert counts.sum(axis=1).tolist() == [24, 16]


def spectra_with_carriers():
    spectra = gaussian(5, carriers.FRAME)
    spectra[:, [0, 3000, -1]] += 30  # two at the edges
    spectra[1:3, 5000] += 30  # and one that does not last
    return spectra


def plain_flanks(spectrum):
    peaks, steps = (np.abs(spectrum) ** 2).reshape(carriers.GROUPS, -1).max(axis=1), range(1, carriers.FLANK_GROUPS + 1)
    flanks = np.max([np.median([np.roll(peaks, side * step) for step in steps], axis=0) for side in (-1, 1)], axis=0)
    is_ripple = (peaks > carriers.PROMINENCE * peaks[:, None]).mean(axis=1) > 1 / 4
    return np.where((peaks > carriers.PROMINENCE * flanks) & ~is_ripple, flanks, 0).astype(np.float32)


@pytest.mark.parametrize(("pass_band", "count"), [(1, 4), (1e3, 3)])
def test_find_peaks(pass_band, count):
    spectrum, flanks = spectra_with_carriers()[1], np.empty(carriers.GROUPS, np.float32)
    spectrum[-2000:] *= pass_band
    spectrum[:4000] *= pass_band
    carriers.find_peaks(spectrum, flanks)
    assert np.count_nonzero(flanks) == count
    assert np.allclose(flanks, plain_flanks(spectrum))


def test_extract_lasting():
    spectra = spectra_with_carriers()
    flanks, out = np.array([plain_flanks(spectrum) for spectrum in spectra]), np.zeros_like(spectra)
    near = sum(np.roll(flanks, shift, axis=1) for shift in (-1, 0, 1)) > 0
    lasting = sliding_window_view(near, carriers.FEWEST_FRAMES, axis=0).all(axis=2).any(axis=0)
    limits = np.where(lasting & (flanks > 0), carriers.SKIRT * flanks, np.inf)
    limits = np.min([np.roll(limits, shift, axis=1) for shift in (-1, 0, 1)], axis=0)
    loud, guard = np.abs(spectra) ** 2 > np.repeat(limits, carriers.GROUP_BINS, axis=1), carriers.GUARD_BINS
    cut = np.any([np.roll(loud, shift, axis=1) for shift in range(-guard, guard + 1)], axis=0)
    assert carriers.extract_lasting(spectra, flanks, out, 0.5)
    assert np.array_equal(out, 0.5 * spectra * cut)
    assert cut[:, 3000].all()
    assert not cut[:, 5000].any()


def test_subtract_pieces_does_as_well_as_least_squares_that_is_told_the_pieces():
    edges, rng, time = [0, 300, 420, 1100, 1290, 1536], np.random.default_rng(0), np.arange(4 * WINDOW)
    beneath, sweep = gaussian(len(time)), phasor(time**2 / 4096)
    pieces = np.array(
        [(time >= a) * (time < b) * phasor(rng.random() * time) for a, b in sliding_window_view(edges, 2)]
    )
    samples = (beneath + 30 * sweep * pieces.sum(axis=0)).astype(np.complex64)
    basis = (pieces * sweep).T
    plain = samples - basis @ np.linalg.lstsq(basis, samples)[0]
    references, bins = sweep.conj().astype(np.complex64)[None], chirp_pieces.SEED_BINS
    fft, labels = (twiddles(bins), bit_reversed(bins)), np.array([0, 0, 0, -1])
    assert chirp_pieces.subtract_pieces(samples, 0.25, labels, references, np.array([bins]), *fft) >= edges[-1] - 4
    assert np.mean(np.abs(samples - plain) ** 2) < 0.03
    assert np.array_equal(samples[edges[-1] + 4 :], beneath[edges[-1] + 4 :])


def widest(values):
    return sliding_window_view(np.pad(values, 1), 3).max(axis=1)


@pytest.mark.parametrize(("burst", "is_packet"), [([], False), ([14, 15], False), ([14, 15, 16], True), ([9], True)])
def test_find_floors(burst, is_packet):
    levels = np.random.default_rng(0).uniform(1, 1.2, 30) * (np.arange(30) % 11 > 0) * (1 + (np.arange(30) > 18))
    levels[burst] *= 5
    lowest = sliding_window_view(np.where(levels > 0, levels, np.inf), 10).min(axis=1)
    expected = widest(sliding_window_view(np.pad(lowest, 9), 10).max(axis=1))[9:21] / bursts.LOWEST_LEVEL_BIAS
    floors, suspects = np.empty(12), np.empty(12, bool)
    assert bursts.find_floors(levels, floors, suspects) == is_packet
    assert np.allclose(floors, expected)
    assert np.array_equal(suspects, widest(levels[9:21] > bursts.LOUD_WINDOW * expected))


def test_raise_floors():
    floors, levels = np.random.default_rng(0).exponential(size=(2, 12))
    wanted = np.isin(np.arange(12), [0, 5, 6, 11])
    expected = np.maximum(floors, widest(levels * wanted))
    bursts.raise_floors(floors, levels, wanted)
    assert np.array_equal(floors, expected)


def test_weigh():
    samples, floors, chosen = gaussian(3 * WINDOW), np.array([1.0, 1.1, 1.0]), np.array([True, False, False])
    for stretch, gain in ((slice(20, 21), 100), (slice(200, 216), 10), (slice(600, 1200), 1.5)):
        samples[stretch] *= gain
    powers = (np.abs(samples) ** 2 / np.repeat(floors, WINDOW)).reshape(-1, 8, bursts.SHORT_RUN)
    loud_run = np.minimum(powers, bursts.LOUD_SAMPLE).mean(axis=2, keepdims=True) > bursts.LOUD_SHORT_RUN
    loud = powers > bursts.LOUD_SAMPLE
    weights = np.where(loud_run, 1 / powers.mean(axis=2, keepdims=True), np.where(loud, 1 / powers, 1))
    rest = powers.mean(axis=(1, 2), keepdims=True, where=~loud_run & ~loud)
    weights = np.minimum(weights, np.where(rest > bursts.LOUD_LONG_RUN, 1 / rest, 1)).ravel()
    expected = samples * np.where(np.repeat(widest(chosen), WINDOW), weights, 1)
    bursts.weigh(samples, floors, chosen)
    assert np.allclose(samples, expected, atol=1e-5)
