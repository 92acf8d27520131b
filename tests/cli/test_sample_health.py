"""Clipping is named, and a clean signal's crests are not."""

import numpy as np
import pytest

from sfstream import from_array, open_recording
from sfstream.cli.sample_health import SampleHealth, measure_health
from sfstream.io.pairs import RAW_TYPES, from_complex64, to_complex64
from sfstream.io.recordings.summary import summarise


def tone(amplitude, cycles, phase=0.0):
    return (amplitude * np.exp(2j * np.pi * (cycles * np.arange(100_000) + phase))).astype(np.complex64)


def limited(iq, rail):
    return iq.view(np.float32).clip(-rail, rail).view(np.complex64)


def clipped_share(iq, chunk=2**18):
    measure_health(source := from_array(iq, 1e6, chunk=chunk), health := SampleHealth())
    source.run()
    return health.clipped_samples / health.samples


@pytest.mark.parametrize("kind", ["cf32", "cs16", "cs8", "cu8"])
@pytest.mark.parametrize("amplitude", [0.1, 0.5, 1.0])
def test_a_noiseless_tone_is_not_clipped(kind, amplitude):
    for cycles, phase in ((0.01, 0), (0.25, 0), (0.25, 1 / 8), (1 / 8, 1 / 16), (1e-4, 0), (0.01234567, 0.1)):
        pairs = from_complex64(tone(amplitude, cycles, phase), RAW_TYPES[kind])
        assert clipped_share(to_complex64(pairs)) == 0, (cycles, phase)


def test_nor_are_two_tones():
    assert clipped_share(tone(0.3, 0.01) + tone(0.2, 0.03)) == 0


@pytest.mark.parametrize("rail", [2047 / 32768, 0.5, 1.0])
@pytest.mark.parametrize("cycles", [0.01, 0.01234567])
def test_an_overdriven_tone_is(rail, cycles):
    share = 4 * np.arccos(1 / 1.2) / np.pi
    assert clipped_share(limited(tone(1.2 * rail, cycles), rail)) == pytest.approx(share, abs=0.03)


@pytest.mark.parametrize("chunk", [200, 2**18])
def test_light_clipping_is_found_in_chunks_of_any_size(chunk):
    iq = np.random.default_rng(0).normal(0, 0.5 / 3, 400_000).astype(np.float32).view(np.complex64)
    assert clipped_share(limited(iq, 0.5), chunk) == pytest.approx(0.0054, rel=0.15)  # I or Q beyond three sigma


@pytest.mark.parametrize(("amplitude", "share"), [(0.5, 0), (0.95, 0), (1.2, 0.76)])
def test_info_and_inspect_judge_alike(tmp_path, amplitude, share):
    from_complex64(tone(amplitude, 0.01234567), RAW_TYPES["cs16"]).tofile(path := tmp_path / "a.cs16")
    assert summarise(open_recording(path, rate_hz=1e6))["clipped_fraction"] == pytest.approx(share, abs=0.01)
