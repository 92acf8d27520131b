"""Frequencies share the wide band's transforms and SFs the interference work, and none of them can tell."""

import numpy as np
import pytest
from streamz import Stream

from sfstream import Channel, Samples, from_array
from sfstream.operators.channelize import channelize
from sfstream.rx.frontend import decimation
from sfstream.rx.frontend.interference import versions
from sfstream.rx.frontend.resampling import Resampler
from sfstream.rx.frontend.shared import SharedWork
from sfstream.sim.interference import Band, Carrier, Impulses, LoraTraffic
from sfstream.stream.graph import flush

CENTER_HZ = 433.92e6


def white(count):
    return np.random.default_rng(1).standard_normal(2 * count, np.float32).view(np.complex64)


def joined(pieces):
    return np.concatenate([piece.iq for piece in pieces])


def counted(monkeypatch, module, name):
    calls, original = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: calls.append(name) or original(*arguments))
    return calls


@pytest.mark.parametrize("step", [3, 4, 8, 25])
@pytest.mark.parametrize(("start", "count"), [(0, 1), (1, 1), (1919, 700), (10**9 + 7, 30_001)])
def test_the_decimator_gives_what_the_resampler_does_however_the_input_is_cut(step, start, count):
    samples, tuning = white(count), (step * 250e3, 123_456.7, 125e3, start)

    def through(stage, chunk):
        first, pieces = stage.next_output, [stage.push(samples[at : at + chunk]) for at in range(0, count, chunk)]
        return first, np.concatenate([*pieces, stage.finish()])

    first, expected = through(Resampler(*tuning), count)
    runs = [through(decimation.Decimator(*tuning, SharedWork(0)), chunk) for chunk in (count, 97, 7001)]
    for found_first, found in runs:
        assert (found_first, len(found)) == (first, len(expected))
        assert np.allclose(found, expected, atol=2e-5)
        assert np.array_equal(found, runs[0][1])


def test_frequencies_share_transforms_through_gaps_and_retuning(monkeypatch):
    samples, calls = white(80_000).reshape(4, -1), counted(monkeypatch, decimation, "strand_spectra")
    places = [(5, CENTER_HZ), (20_005, CENTER_HZ), (60_005, CENTER_HZ), (80_005, CENTER_HZ + 1e4)]

    def heard(channels):
        source = Stream()
        outputs = [channelize(source, channel).sink_to_list() for channel in channels]
        for iq, (start, center_hz) in zip(samples, places, strict=True):
            source.emit(Samples(iq, start, 2e6, center_hz))
        flush(source)
        return [joined(pieces) for pieces in outputs]

    channels = [Channel(CENTER_HZ + 1e5 * n, 250e3 if n == 2 else 125e3, inverted=n == 1) for n in range(-3, 3)]
    together, shared_calls = heard(channels), len(calls)
    for channel, found in zip(channels, together, strict=True):
        assert np.array_equal(found, heard([channel])[0])
    assert shared_calls < 0.8 * (len(calls) - shared_calls)


def test_spreading_factors_share_subtraction_and_get_what_they_would_alone(monkeypatch):
    samples, rng = white(250_000), np.random.default_rng(2)
    traffic = [LoraTraffic(30, 8, 0.1, 0.5), LoraTraffic(20, 10, 0.2, 0.5)]
    for disturbance in [*traffic, Carrier(20, 31e3, duration_s=0.2, duty=0.5), Impulses(40, 1e-3, 0.01)]:
        samples = disturbance.apply(samples, Band(500e3, 125e3), rng)
    calls = counted(monkeypatch, versions, "subtract_chirps")

    def heard(sfs):
        source, channels = from_array(samples, 500e3, chunk=50_000), [Channel(CENTER_HZ, 125e3, sf) for sf in sfs]
        heads = [channelize.reuse(source, channel) or channelize(source, channel) for channel in channels]
        outputs = [head.suppress().sink_to_list() for head in heads]
        source.run()
        return [joined(pieces) for pieces in outputs]

    together, shared_calls = heard(range(7, 13)), len(calls)
    for sf, found in zip(range(7, 13), together, strict=True):
        assert np.array_equal(found, heard([sf])[0])
    assert not np.array_equal(together[0], together[1])
    assert 0 < shared_calls < 0.7 * (len(calls) - shared_calls)
