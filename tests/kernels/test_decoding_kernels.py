"""The matched filters, soft values and list decoders against plain numpy."""

from itertools import product

import numpy as np
import pytest
from kernel_inputs import gaussian, phasor

from sfstream.kernels import list_decoder, matched, soft
from sfstream.kernels.fft import bit_reversed, twiddles
from sfstream.phy.chirps import chirp_cycles
from sfstream.rx.demodulation.matched_filter import kernel_tables

SF, SIZE, WIDTH = 7, 128, 256
# Start, phase, frequency, slope, value and scale. The last two chirps leave the samples.
PLACES = [
    (100, 0.3, 0, 1, 0, 1),
    (200.4, 0.1, 2.3, 1, 37, 0.5),
    (150.7, 0.8, -20.6, 1, 127, 2),
    (99.8, 0.6, 5.2, -1, 0, 1),
    (-40, 0.2, 1.5, 1, 64, 1),
    (500, 0.2, 1.5, 1, 64, 1),
]


def model(place, value=None):
    """The 700 samples of the chirp that a place describes."""
    start, phase, frequency, slope, own_value, _ = place
    chips, first = (np.arange(700) - start) / 2, round(start)
    cycles = slope * chirp_cycles(chips, own_value if value is None else value, SF)
    inside = (np.arange(700) >= first) & (np.arange(700) < first + WIDTH)
    return inside * phasor(cycles + phase + frequency * (chips / SIZE - 0.5))


@pytest.mark.parametrize("place", PLACES)
def test_correlate_all(place):
    samples = (model(place) + 0.3 * gaussian(700)).astype(np.complex64)
    (found,) = matched.correlate_all(samples, np.array([place], float), *kernel_tables(SF)[:3])
    plain = place[matched.SCALE] * np.array([np.vdot(model(place, value), samples) for value in range(SIZE)])
    tolerance = 1e-4 if place[matched.START] % 1 == 0 else 0.01  # a chirp is not quite band-limited
    assert np.abs(found - (plain if place[matched.SLOPE] > 0 else plain.conj())).max() < tolerance * np.abs(plain).max()


@pytest.mark.parametrize("place", PLACES)
def test_correlate_known(place):
    samples, points = (model(place) + 0.1 * gaussian(700)).astype(np.complex64), matched.RESPONSE_POINTS
    bins = (np.arange(points) - points // 2) / matched.POINTS_PER_BIN
    centring = phasor(bins * (0.5 - 0.5 / matched.SLICES)).astype(np.complex64)
    transform = twiddles(points), np.roll(bit_reversed(points), points // 2), centring
    (found,), (peak,) = matched.correlate_known(samples, np.array([place], float), kernel_tables(SF)[0], *transform)
    chips = (np.arange(700) - place[matched.START]) / 2
    before = chips < SIZE - place[matched.VALUE]
    products = place[matched.SCALE] * samples * model(place).conj() * np.array([before, ~before])
    plain, near = products @ phasor(-np.outer(chips / SIZE - 0.5, bins)), np.abs(bins) <= 2
    assert np.abs(found - plain)[:, near].max() < 0.02 * np.abs(plain).max()
    assert peak == pytest.approx(np.abs(plain.sum(axis=0)).max() ** 2, rel=0.02)


@pytest.mark.parametrize("count", [0, 10, 32 * 100, 32 * 100 + 5])
def test_window_variances(count):
    samples, levels, reach = gaussian(count), matched.LEVELS_PER_CHIRP, matched.MEDIAN_CHIRPS // 2
    samples[1000:1500] = 0
    own = np.array([np.sum(np.abs(samples[at : at + 32 * levels]) ** 2) for at in range(0, count + 33, 32)])
    by_chirp = own[:-1:levels]
    around = [np.sort(by_chirp[max(0, i - reach) : i + reach + 1]) for i in range(len(by_chirp))]
    medians = np.repeat([each[len(each) // 2] for each in around], levels)[: len(own) - 1]
    energies = np.max([own[:-1], own[1:], medians], axis=0)
    assert np.allclose(matched.window_variances(samples, 32), np.where(energies, energies / (32 * levels) ** 2, np.inf))


@pytest.mark.parametrize("delays", [[0], [0, 2, -3]])
@pytest.mark.parametrize("amplitude", [1, 30])
def test_soft_values(delays, amplitude):
    spectra, turns = gaussian(4, SIZE), phasor(gaussian(len(delays), SIZE).real).astype(np.complex64)
    gains = amplitude * gaussian(4, len(delays)).astype(complex)
    variances = np.abs(gaussian(4, len(delays), seed=1)).astype(float)
    spectra[:, 5] += gains[:, 0]
    spectra[2:, 40] += 1.5 * np.abs(gains[2:, 0]) + 12  # another packet
    found = soft.soft_values(spectra, gains, variances, np.array(delays), turns)

    def llr(heard, mean, variance, noise):
        """Of a complex Gaussian, against noise alone, summed over the paths."""
        against = np.abs(heard) ** 2 / noise - np.log1p(variance / noise)
        return np.sum(against - np.abs(heard - mean) ** 2 / (noise + variance), axis=1)

    heard = np.stack([np.roll(spectra, delay, axis=1) for delay in delays], axis=1).astype(complex) * turns
    powers = np.abs(gains) ** 2 + variances
    loudest = np.minimum(np.abs(spectra).max(axis=1) ** 2, 4 * powers.sum(axis=1))
    noises = 1 + soft.SELF_NOISE * np.maximum(loudest - soft.NOISE_PEAK, 0)
    scores = np.maximum(
        llr(heard, gains[..., None], variances[..., None], noises[:, None, None]),
        llr(heard, 0, powers[..., None], noises[:, None, None]) + soft.WRONG_PHASE_LLR,
    )
    ceilings = np.logaddexp(0, scores.max(axis=1) - np.log(SIZE))
    shown = np.abs(spectra) ** 2
    least, apart = np.log(SIZE) + soft.SECOND_PEAK, np.abs(shown.argmax(axis=1)[:, None] - np.arange(SIZE))
    second = (shown * (np.minimum(apart, SIZE - apart) > soft.OWN_BINS + np.abs(delays).max())).max(axis=1)
    highest = shown.max(axis=1)
    has_other = (highest > 4 * powers.sum(axis=1) + least) | (second > least + soft.SELF_NOISE * highest)
    assert has_other[2:].any() and not has_other[:2].any()
    is_crowded = has_other & (np.sum(np.abs(gains) ** 2, axis=1) > variances.sum(axis=1))
    excess = np.maximum(np.abs(heard) ** 2 / noises[:, None, None] - np.log(SIZE) - soft.CROWDED_CREDIT, 0)
    scores -= excess.sum(axis=1) * is_crowded[:, None]
    taken = np.logaddexp(0, scores.max(axis=1, initial=0) - np.log(SIZE))
    scores = np.maximum(scores - taken[:, None], soft.MISSING_LLR)
    for own, plain in zip(found, (scores, ceilings, noises, taken * is_crowded), strict=True):
        assert np.allclose(own, plain, atol=1e-3)


def check_against_every_codeword(decoded, codewords, likelihoods, size, tolerance=1e-9):
    (words, left_out), columns = decoded, np.arange(len(likelihoods))
    masses, listed = likelihoods[columns, codewords].prod(axis=1), likelihoods[columns, words].prod(axis=1)
    assert len(set(map(tuple, words)) & set(map(tuple, codewords))) == len(words) <= size
    assert listed.sum() + left_out == pytest.approx(masses.sum(), rel=tolerance)
    assert np.all(np.diff(listed) <= 1e-12)
    if size >= 64:  # so long a list misses none of the best
        assert np.allclose(listed[:4], np.sort(masses)[::-1][:4])


@pytest.mark.parametrize("size", [1, 4, 64])
@pytest.mark.parametrize("words", [8, 16])  # an odd and an even number of passes
def test_list_decoders(size, words):
    likelihoods = np.random.default_rng(words).random((8, words)) ** 6
    data = np.array(list(product(range(words), repeat=4)))
    base, a, b, c = data.T
    codewords = np.array([base ^ a * (x & 1) ^ b * (x >> 1 & 1) ^ c * (x >> 2) for x in range(8)]).T
    tolerance = 1e-9 if size >= words else 0.15  # what its first decision leaves out is only estimated
    check_against_every_codeword(list_decoder.reed_muller(likelihoods, size), codewords, likelihoods, size, tolerance)
    codewords = np.column_stack([data, base ^ a ^ b ^ c])
    check_against_every_codeword(list_decoder.parity_check(likelihoods[:5], size), codewords, likelihoods[:5], size)


@pytest.mark.parametrize("stride", [1, 4])
def test_peaks(stride):
    scores = gaussian(5, SIZE).real.copy()
    best, total, margin = list_decoder.peaks(scores, stride)
    second, first = np.sort(scores[:, ::stride])[:, -2:].T
    assert best.tolist() == (stride * scores[:, ::stride].argmax(axis=1)).tolist()
    assert (total, margin) == pytest.approx((first.sum(), (first - second).min()), rel=1e-5)
