"""What a researcher builds a step from, and what the built-in steps make of its items."""

from dataclasses import replace

import numpy as np
import pytest
from receiving import alone, outcomes

import sfstream
from sfstream import Baseband, Channel, Detected, Offsets, Paths, Preamble, Samples, SfstreamError
from sfstream.phy import coding

CHANNEL, PLAN = Channel(sf=8), sfstream.plan("steps", sf=8, m=1)


def bursts_of(air):
    return air.channelize(air.channels[0]).dechirp().window_accumulate().detect().sync()


def with_view(burst, **changes):
    return replace(burst, views=[replace(burst.views[0], **changes)])


def test_a_modulated_plan_is_received_and_begins_with_plain_chirps():
    samples = sfstream.modulate(PLAN)
    assert len(samples) == round(PLAN.airtime_s * 500e3)
    assert np.allclose(samples[:1024], np.tile(sfstream.chirp(8), 2), atol=1e-5)
    faster = np.pad(sfstream.modulate(PLAN, 1.3e6), 5000)
    assert outcomes(sfstream.receive(sfstream.from_array(faster, 1.3e6), CHANNEL)) == [(b"steps", True)]


@pytest.mark.parametrize("down", [False, True])
def test_the_matched_filter_gives_a_chirps_amplitude_and_phase_over_unit_noise(down):
    values, rng = [0, 3, 128, 255] * 8, np.random.default_rng(0)
    chirps = np.concatenate([sfstream.chirp(8, value) for value in values])
    noise = rng.normal(size=(len(chirps), 2)) @ [1, 1j] * 10**0.5  # 10 dB above the chirps, within the bandwidth
    baseband = Baseband(1j * (chirps.conj() if down else chirps) + noise, 1000, CHANNEL)
    spectra = sfstream.matched_filter(baseband, Offsets(500 + 256.0 * np.arange(32), *np.zeros((2, 32))), down)
    assert spectra[np.arange(32), values].mean() == pytest.approx(1j * 25.6**0.5, abs=0.5)
    assert np.median(np.abs(spectra) ** 2) / np.log(2) == pytest.approx(1, abs=0.15)


def test_the_matched_filter_reads_a_bursts_values():
    (burst,) = bursts_of(sfstream.simulate(PLAN, -5, gap_s=0.05)).estimate_offsets()
    view = burst.views[0]
    spectra = sfstream.matched_filter(view.baseband, view.offsets[view.of_payload(range(burst.frame.chirp_count))])
    assert np.abs(spectra).argmax(axis=1).tolist() == coding.encode(PLAN.sent.modem, PLAN.fifo)[: len(spectra)]


@pytest.mark.parametrize("piece", [1, 700, 10_000])
def test_sliding_windows_lie_on_one_grid_however_the_stream_is_cut(piece):
    windows, samples = sfstream.SlidingWindows(3, step=2), np.arange(1100, 6000).astype(np.complex64)
    pieces = (Baseband(samples[at : at + piece], 1100 + at, CHANNEL) for at in range(0, len(samples), piece))
    found = [window for each in pieces for window in windows.push(each)]
    assert [window.start for window in found] == [1024, 2048, 3072, 4096]
    assert found[1].iq.real.tolist() == list(range(2048, 3584)) and not found[0].iq[:76].any()
    (after_gap,) = windows.push(Baseband(samples[:1600], 10_240, CHANNEL))
    assert after_gap.start == 10_240


@pytest.mark.parametrize(
    "spoil",
    [
        lambda view: {"offsets": replace(view.offsets, phase_cycles=np.zeros(len(view.offsets)))},
        lambda view: {"paths": Paths.unknown(len(view.offsets))},
        lambda view: {"paths": Paths((0,), np.ones((len(view.offsets), 1)), np.zeros((len(view.offsets), 1)))},
    ],
    ids=["no phase", "no paths", "unit gains"],
)
def test_an_estimator_without_phase_does_as_well_as_the_power_metric(spoil):
    plans = [sfstream.plan(bytes([i]) * 4, sf=9, m=2) for i in range(8)]
    bursts = bursts_of(sfstream.simulate(plans, -21, gap_s=0.1, rate_hz=500e3)).estimate_offsets()
    spoilt = bursts.map(lambda burst: with_view(burst, **spoil(burst.views[0])))
    assert outcomes(spoilt.combine_quasi_sf().block_decode()) == [(each.payload, True) for each in plans]


def test_true_paths_pass_unchanged():
    bursts = list(bursts_of(sfstream.simulate([PLAN] * 6, -17, gap_s=0.1)).estimate_offsets())
    assert (
        [id(each.burst.views[0].paths) for each in alone("combine_quasi_sf", bursts)]
        == [id(each.views[0].paths) for each in bursts]
        != []
    )


@pytest.fixture(scope="module")
def combined():
    (item,) = bursts_of(sfstream.simulate(PLAN, 0, gap_s=0.05)).estimate_offsets().combine_quasi_sf()
    return item


BASEBAND = Baseband(np.zeros(4096, np.complex64), 0, CHANNEL)


@pytest.mark.parametrize(
    ("operator", "make", "message"),
    [
        (
            "dechirp",
            lambda _: replace(BASEBAND, iq=np.zeros((8, 2))),
            r"Baseband\.iq must be .* not float64 of shape \(8, 2\)",
        ),
        ("suppress", lambda _: replace(BASEBAND, start=0.5), r"Baseband\.start must be a whole number, not 0\.5"),
        (
            "window_accumulate",
            lambda _: sfstream.Dechirped(BASEBAND, np.zeros((8, 256), np.complex64)),
            r"rows .* \(chirps, 512\)",
        ),
        (
            "detect",
            lambda _: sfstream.Accumulated(BASEBAND, np.zeros(0), [], 0),
            r"Accumulated\.dechirped must be of type Dechirped",
        ),
        (
            "sync",
            lambda _: Detected(BASEBAND, [Preamble(0, 0, 5)]),
            r"Detected\.preambles\[0\]\.chirps must be .* 1 or more",
        ),
        (
            "fuse",
            lambda _: Detected(BASEBAND, [Preamble(np.nan, 8, 5)]),
            r"preambles\[0\]\.start_chip must be a finite",
        ),
        ("sync", lambda _: Detected(BASEBAND, Preamble(0, 8, 5)), r"Detected\.preambles must be a list"),
        ("estimate_offsets", lambda c: replace(c.burst, views=[]), r"Burst\.views must be one view or more"),
        ("estimate_offsets", lambda c: with_view(c.burst, preamble=0), r"views\[0\]\.preamble must be"),
        (
            "combine_quasi_sf",
            lambda c: with_view(c.burst, offsets=c.burst.views[0].offsets[20:]),
            r"offsets must cover \d+ chirps",
        ),
        (
            "combine_quasi_sf",
            lambda c: with_view(c.burst, paths=Paths((0,), np.ones(3), np.ones(3))),
            r"paths\.gains must be",
        ),
        (
            "block_decode",
            lambda c: replace(c, symbols=[each.T for each in c.symbols]),
            r"symbols\[0\] must be .* \(8, 256\)",
        ),
        ("block_decode", lambda c: replace(c, symbols=c.symbols[1:]), r"Combined\.symbols must have \d+ members"),
        ("block_decode", lambda c: replace(c, tail=[c.tail[0] * np.nan]), r"Combined\.tail\[0\] holds NaN"),
    ],
)
def test_an_item_of_the_wrong_shape_is_refused_by_its_field(operator, make, message, combined):
    with pytest.raises(SfstreamError, match=message):
        alone(operator, [make(combined)])


def test_the_error_names_the_step_that_gave_the_item():
    source = sfstream.from_array(np.zeros(10, complex), 500e3)
    with pytest.raises(SfstreamError, match=r"channelize cannot take what map gave: Samples\.start"):
        list(source.map(lambda chunk: Samples(chunk.iq, None, 500e3, 433.92e6)).channelize(CHANNEL))


@pytest.mark.parametrize(("is_own", "history_chirps"), [(False, 56), (True, 176)])
def test_sync_keeps_a_short_past_only_directly_behind_a_detector_with_short_windows(is_own, history_chirps):
    """A step between them may add longer preambles."""
    source = sfstream.from_array(np.ones(200_000, np.complex64), 500e3, chunk=200_000)
    detected = source.channelize(Channel(sf=7, protocols="lora")).dechirp().window_accumulate().detect()
    sync, held = (detected.map(lambda each: each) if is_own else detected).sync(), []
    detected.sink(lambda each: held.append(each.baseband.start + len(each.baseband.iq) - sync._step.settled))
    source.run()
    assert held[0] == 256 * history_chirps
