import tracemalloc

import numpy as np
import pytest
from recording_helpers import read_all

from sfstream.protocols.transmission import transmission
from sfstream.sim.scene import Scene
from sfstream.stream.source import CHUNK_SAMPLES
from sfstream.support.errors import SfstreamError

SENT = transmission(b"abc", sf=8, m=3)


def power(iq):
    return np.mean(np.abs(iq) ** 2)


@pytest.mark.parametrize("gap_s", [0.0, 0.013])
def test_packets_lie_where_the_truth_says_across_chunks(gap_s):
    scene = Scene([SENT] * 4, 100, 1e6, gap_s=gap_s)
    on_air = np.abs(read_all(scene)) > 0.1
    expected = np.zeros(scene.sample_count, bool)
    for arrival in scene.arrivals:
        expected[arrival.start : arrival.start + round(SENT.airtime_s * 1e6)] = True
    assert len(on_air) > 3 * CHUNK_SAMPLES
    assert np.count_nonzero(on_air != expected) <= 4 * 7  # 20 ppm of a packet is 5 samples


def test_snr_holds_within_the_bandwidth_and_the_channel_is_where_it_was_put():
    scene = Scene([SENT], 3, 1e6, freq_hz=868.3e6, center_hz=868e6, gap_s=0.25)
    lead, packet = read_all(scene)[:490_000].reshape(2, -1)
    in_band = np.abs(np.fft.fftfreq(len(lead), 1e-6) - 300e3) < 125e3
    noise, both = (power(np.fft.fft(part)[in_band]) for part in (lead, packet))
    assert 10 * np.log10(both / noise - 1) == pytest.approx(3, abs=0.5)


def test_the_seed_decides_everything():
    first, again, other = (read_all(Scene([SENT], 0, 5e5, gap_s=0, seed=seed))[:1000] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.any(first == other)


def test_memory_does_not_grow_with_the_scene():
    tracemalloc.start()
    count = sum(len(chunk.iq) for chunk in Scene([SENT] * 12, 0, 5e5, gap_s=1).chunks())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * count / 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rate_hz": 2e5}, "--rate must be at least 250 kHz"),
        ({"center_hz": 433.42e6}, "--rate must be at least 1.25 MHz"),
        ({"rate_hz": 1e9}, "too long to simulate"),
        ({"snr_db": float("nan")}, "SNR"),
        ({"gap_s": -1}, "gap"),
        ({"freq_hz": 433.92}, "at least 1 MHz"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(SfstreamError, match=message):
        Scene([SENT], **{"snr_db": 0, "rate_hz": 1e6} | options)
