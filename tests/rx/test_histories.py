"""The ways in which a predicted phase can have run, and what decided values settle after a faint mask."""

from dataclasses import replace

import numpy as np
import pytest
from receiving import alone, on_air, outcomes

from sfstream import Channel
from sfstream.protocols.transmission import transmission
from sfstream.rx.items import Baseband, Detected, Preamble
from sfstream.rx.tracking.alignment import moved
from sfstream.rx.tracking.estimation import through_first_block
from sfstream.rx.tracking.histories import normal_grid, split
from sfstream.rx.tracking.prediction import predict
from sfstream.sim.link import Impairments

PAYLOAD = b"far"


@pytest.fixture(scope="module")
def burst():
    items = [Baseband(on_air(transmission(PAYLOAD, m=5), -37.5, 1, "crystal")[0], 0, Channel())]
    for name in ("dechirp", "window_accumulate", "detect", "sync"):
        items = alone(name, items)
    (found,) = items
    return found


def decoded(burst):
    items = [burst]
    for name in ("estimate_offsets", "combine_quasi_sf", "block_decode"):
        items = alone(name, items)
    return outcomes(items)


@pytest.mark.parametrize("strengths", [[0.1], [400], [1, 40, 4000], [1e4, 1e5, 1e6]])
def test_a_grid_stands_for_a_standard_normal(strengths):
    points, priors, left = normal_grid(np.array(strengths, float), 256)
    assert len(points) <= 256 and not points[0].any() and np.exp(priors).sum() == pytest.approx(1, abs=1e-5)
    assert np.exp(priors) @ points**2 + left == pytest.approx(1, abs=0.25)


def test_histories_together_are_the_whole_prediction_and_each_is_far_surer(burst):
    track = through_first_block(burst.views[0], burst, coherent=True)
    chirps = range(track.stop, track.stop + 64)
    whole = predict(track, chirps)
    turns, priors, rest = split(whole, chirps, track.snr, 32)
    scale = whole.paths.powers[0, 0]
    together = (turns.T * np.exp(priors) @ turns.conj()) * rest.moments(chirps, 1, 1)[0, 0]
    assert np.abs(together - whole.moments(chirps, 1, 1)[0, 0]).max() < 0.2 * scale
    assert abs(whole.paths.gains[-1, 0]) ** 2 < 0.2 * scale < 0.5 * scale < abs(rest.paths.gains[-1, 0]) ** 2


@pytest.mark.parametrize("blocks", [-2, -1])
def test_a_frame_that_starts_whole_blocks_off_is_moved_back(burst, blocks):
    assert decoded(replace(burst, views=[moved(burst.views[0], 8 * blocks)])) == [(PAYLOAD, True)]


def test_an_integer_ambiguity_that_sync_dropped_is_found_again(burst):
    (view,) = burst.views
    wrong = {
        shift + 1: odds
        for shift, odds in view.ambiguity.items()
        if shift == max(view.ambiguity, key=view.ambiguity.get)
    }
    assert decoded(replace(burst, views=[replace(view, ambiguity=wrong)])) == [(PAYLOAD, True)]


@pytest.mark.parametrize("seed", range(6))
def test_an_end_beyond_the_detectors_margin_is_tried(seed):
    samples, channel = on_air(transmission(PAYLOAD, sf=9, m=4), -26.5, seed, Impairments())[0], Channel(sf=9)
    samples[25_000 + 70 * 1024 :][: 6 * 1024] = samples[: 6 * 1024]  # by chance, the last chirps in reach are weak
    early = Preamble(12_500 - 12 * 512, 64, 1.1, 30.0, coherence_chirps=64)  # its margin ends 20 chirps too soon
    (found,) = alone("sync", [Detected(Baseband(samples, 0, channel), [early])])
    assert decoded(found) == [(PAYLOAD, True)]
