"""The filter and the smoother, against the textbook's matrix equations."""

import numpy as np
import pytest
from scipy import special

from sfstream import Channel
from sfstream.kernels import hypothesis as h
from sfstream.kernels import mixture_filter as f
from sfstream.kernels.smoother import MOMENTS, SMEAR, blend, phase_covariance, smooth, trace
from sfstream.rx.demodulation.matched_filter import RESPONSE_BINS
from sfstream.rx.tracking import priors

SIZE, OSCILLATOR, STEADY = 4096, priors.oscillator_constants(Channel()), np.array([[0.0, 1, 0]])
SDS = np.array([0.03, 0.01, 1e-3, 1e-5, 0.05, 1e-3])


def transition():
    clock, matrix = OSCILLATOR[h.CHIPS_PER_CYCLE], np.eye(6)
    matrix[0, 1:4], matrix[1, 2:4], matrix[2, 3] = (1, 1 / 2, 1 / 6), (1, 1 / 2), 1
    matrix[3, 3], matrix[4, 1:4], matrix[4, 5] = 1 - OSCILLATOR[h.JERK_DECAY], -clock * matrix[0, 1:4], 1
    return matrix


def predicted(mean, covariance):
    mean, covariance = transition() @ mean, transition() @ covariance @ transition().T
    wander = OSCILLATOR[h.JERK_NOISE : h.JERK_PER_JERK + 1] @ [1, mean[2] ** 2 + covariance[2, 2], mean[3] ** 2]
    return mean, covariance + np.diag([OSCILLATOR[h.PHASE_NOISE], 0, OSCILLATOR[h.DRIFT_NOISE], wander, 0, 0])


def hypothesis(mean, covariance, amplitude):
    row = np.zeros(h.FIELDS)
    row[:6], row[h.COVARIANCE : h.WEIGHT] = mean, covariance.ravel()
    row[[h.MEMORY, h.AVERAGED, h.NOISE, h.FIRST_TAP + h.GAIN, h.FIRST_TAP + h.POWER]] = (
        1,
        16,
        1,
        amplitude,
        amplitude**2,
    )
    return row


def moments_of(row):
    return row[:6], row[h.COVARIANCE : h.WEIGHT].reshape(6, 6)


def response(fold, cycles, bins, chips):
    """The two parts of a unit chirp that is off by so much, against every frequency offset."""
    t = (np.arange(2048) + 0.5) / 2048 - 0.5
    after = t + fold > 0.5
    chirp = np.exp(2j * np.pi * (cycles + bins * t - chips * (t + fold - after)))
    return np.array([chirp * ~after, chirp * after]) @ np.exp(-2j * np.pi * np.outer(t, RESPONSE_BINS)) / len(t)


def follow_one(row, table, fold, width=64):
    chirp = np.zeros((1, f.MAY_JUMP + 1))
    chirp[0, [f.FOLD, f.SLOPE, f.CHIRP_NOISE]] = fold, 1, 1
    history, totals, steps = np.empty((width, h.FIELDS)), np.empty(1), np.array([[1.0, 0]])
    tables = table[None].astype(np.complex64)
    starts = f.follow(row[None], chirp, tables, steps, OSCILLATOR, STEADY, SIZE, history, totals)
    return history[: starts[1]], totals[0]


@pytest.mark.parametrize("fold", [0, 0.3, 0.5])
def test_follow_is_a_kalman_filter_while_errors_are_small(fold):
    amplitude, errors = 4.0, np.array([0.02, 0.02, -0.03])
    (row,), _ = follow_one(hypothesis(0, np.diag(SDS**2), amplitude), amplitude * response(fold, *errors), fold)
    _, covariance = predicted(np.zeros(6), np.diag(SDS**2))
    likeness, seen = 1 - 6 * fold * (1 - fold), np.eye(6)[[h.PHASE, h.FREQUENCY, h.DELAY]]
    fisher = 8 * np.pi**2 * amplitude**2 * np.array([[12, 0, 0], [0, 1, -likeness], [0, -likeness, 1]]) / 12
    posterior = np.linalg.inv(np.linalg.inv(covariance) + seen.T @ fisher @ seen)
    assert row[:6] == pytest.approx(posterior @ seen.T @ fisher @ errors, rel=0.1, abs=2e-5)
    assert np.diag(moments_of(row)[1]) == pytest.approx(np.diag(posterior), rel=0.02)


@pytest.mark.parametrize(("amplitude", "cycles"), [(0.7, 0.1), (0.7, 0.45), (2, 0.3)])
@pytest.mark.parametrize("phase_sd", [0.05, 0.3, 1.0])
def test_follow_gives_the_likelihood_ratio_over_any_prior_of_phase(amplitude, cycles, phase_sd):
    prior = np.diag([phase_sd, *SDS[1:] / 100]) ** 2
    _, llr = follow_one(hypothesis(0, prior, amplitude), amplitude * response(0, cycles, 0, 0), 0)
    phases = np.linspace(-6, 6, 4001) * phase_sd
    weights = special.softmax(-((phases / phase_sd) ** 2) / 2)
    exact = special.logsumexp(amplitude**2 * (2 * np.cos(2 * np.pi * (phases - cycles)) - 1), b=weights)
    assert llr == pytest.approx(exact, abs=0.1 + 0.15 * abs(exact - amplitude**2))


def test_trace_follows_parents():
    history = np.random.default_rng(0).normal(size=(6, h.FIELDS))
    history[:, h.PARENT] = 7, 9, 1, 0, 3, 2
    heads, paths = np.array([4, 5]), np.empty((2, 3, h.FIELDS))
    trace(history, heads, paths)
    assert np.array_equal(paths, history[[[0, 3, 4], [1, 2, 5]]]) and heads.tolist() == [7, 9]


@pytest.fixture(scope="module")
def smoothed():
    """Twelve chirps of which four were heard: the kernel's results, and the plain ones."""
    rng, rows = np.random.default_rng(0), np.array([0, -1, -1, 1, 2, -1, -1, -1, 3, -1, -1, -1])
    state, path, filtered, ahead = (np.zeros(6), np.diag(SDS**2)), [], [], []
    for k, row in enumerate(rows):
        ahead.append(state := predicted(*state) if k else state)
        if row >= 0:
            gain = state[1][0] / (state[1][0, 0] + 0.03**2)
            state = state[0] + gain * rng.normal(0, 0.03), state[1] - np.outer(gain, state[1][0])
            path.append(hypothesis(*state, 2.0))
            path[-1][h.FIRST_TAP + h.VARIANCE], path[-1][h.FIRST_TAP + h.OUTPUT :][:2] = 0.5, rng.normal(size=2)
        filtered.append(state)
    plain, plain_links = list(filtered), np.zeros((12, 6, 6))
    for k in range(10, -1, -1):
        link = plain_links[k] = filtered[k][1] @ transition().T @ np.linalg.inv(ahead[k + 1][1])
        mean, covariance = (new - old for new, old in zip(plain[k + 1], ahead[k + 1], strict=True))
        plain[k] = filtered[k][0] + link @ mean, filtered[k][1] + link @ covariance @ link.T
    moments, links, gains = np.empty((12, MOMENTS)), np.zeros((12, 36)), np.empty((12, 1, 2), complex)
    smooth(np.array(path), rows, np.tile([1.0, 0], (12, 1)), OSCILLATOR, STEADY, moments, links, gains)
    return rows, np.array(path), moments, links, gains, plain, plain_links


def test_smooth_is_rauch_tung_striebel(smoothed):
    _, _, moments, _, _, plain, _ = smoothed
    for row, (mean, covariance) in zip(moments, plain, strict=True):
        assert row[:6] / SDS == pytest.approx(mean / SDS, abs=1e-6)
        assert moments_of(row)[1] / np.outer(SDS, SDS) == pytest.approx(covariance / np.outer(SDS, SDS), abs=1e-6)


def test_smooth_leaves_each_chirp_out_of_its_own_gain(smoothed):
    rows, path, moments, _, gains, _, _ = smoothed
    heard = np.flatnonzero(rows > 0)
    outputs = path[1:, h.FIRST_TAP + h.OUTPUT :][:, :2] @ [1, 1j] * np.exp(-2j * np.pi * moments[heard, h.PHASE])
    for k in range(12):
        information = 1 / 0.5 + np.count_nonzero(heard != k)
        assert gains[k, 0] == pytest.approx([(2.0 / 0.5 + outputs[heard != k].sum()) / information, 1 / information])


def test_phase_covariance_chains_the_links(smoothed):
    _, _, moments, links, _, plain, plain_links = smoothed
    out = phase_covariance(moments, links, 3, 2)
    for offset, earlier, later in [(0, 0, 3), (1, 1, 2), (1, 2, 2)]:
        first, last = 3 * earlier + offset, 3 * later + offset
        expected = np.linalg.multi_dot([np.eye(6), *plain_links[first:last], plain[last][1]])[0, 0]
        assert out[offset, earlier, later] == out[offset, later, earlier] == pytest.approx(expected, rel=1e-5)


def test_blend_averages_along_the_first_hypothesis():
    rng, weights, phased = np.random.default_rng(0), np.array([0.6, 0.4]), np.array([0.5, 0.1])
    moments, gains = rng.uniform(0, 0.1, (2, 5, MOMENTS)), rng.uniform(size=(2, 5, 3, 2)) * [1j + 1, 1]
    mixture, means, powers, sds = blend(moments, gains, weights, phased, 3.0, SIZE)
    apart, variances = moments[..., :6] - moments[0, :, :6], moments[..., h.COVARIANCE :: 7]
    errors = (variances + apart**2)[..., [h.DELAY, h.FREQUENCY]]
    left = 3 * np.exp(-SMEAR * errors.sum(axis=2))
    turns = np.exp(2j * np.pi * (apart[..., h.PHASE] + apart[..., h.FREQUENCY] * moments[0, :, h.DELAY] / SIZE))
    shown, fading = (
        gains[..., 0] * (left * turns)[..., None],
        np.einsum("h,hkp,hk->kp", weights, gains[..., 1].real, left**2),
    )
    assert mixture == pytest.approx(shown * np.sqrt(weights)[:, None, None])
    assert means == pytest.approx(np.einsum("h,hk,hkp->kp", phased, np.exp(-2 * np.pi**2 * variances[..., 0]), shown))
    assert powers == pytest.approx(np.array([fading, fading + np.einsum("h,hkp->kp", weights, np.abs(shown) ** 2)]))
    assert sds[:2] == pytest.approx(np.sqrt(np.einsum("h,hka->ak", weights, errors)))
