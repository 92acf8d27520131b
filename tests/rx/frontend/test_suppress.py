import functools

import numpy as np
import pytest
from streamz import Stream

from sfstream import Channel, SfstreamError, from_array, load_pipeline
from sfstream.kernels.carriers import FRAME
from sfstream.operators.suppress import suppress
from sfstream.protocols.transmission import transmission
from sfstream.rx.frontend.interference.carriers import has_carrier
from sfstream.rx.items import Baseband
from sfstream.sim.interference import Band, Carrier, GainSteps, Impulses, LoraTraffic
from sfstream.sim.link import CHANNELS, bury, noise, radiate
from sfstream.sim.matched import MatchedFilterProbe

BAND = Band(500e3, 250e3)
EVERYTHING = [Carrier(20, 31e3), LoraTraffic(30, 8, 0.06, 0.3), Impulses(40, 1e-3, 0.02)]


def suppressed(iq, channel, start=0, chunk=2**16):
    operator, out = suppress(Stream()), []
    for at in range(0, len(iq), chunk):
        out += operator.process(Baseband(iq[at : at + chunk], start + at, channel))
    out += operator.flush()
    assert [piece.start for piece in out] == list(np.cumsum([start] + [len(piece.iq) for piece in out[:-1]]))
    return np.concatenate([piece.iq for piece in out])


def disturbed(samples, disturbances, band, rng):
    for disturbance in disturbances:
        samples = disturbance.apply(samples, band, rng)
    return samples


def band_noise(seconds, disturbances=()):
    rng = np.random.default_rng(1)
    return disturbed(noise(int(seconds * BAND.rate_hz), 0, BAND.rate_hz, 250e3, rng), disturbances, BAND, rng)


def change(before, after):
    return np.sum(np.abs(after.astype(complex) - before) ** 2) / np.sum(np.abs(before.astype(complex)) ** 2)


@functools.cache
def probe(sf):
    return MatchedFilterProbe(Channel(sf=sf), 1e6, 1.0, seed=2)


@pytest.mark.parametrize(
    ("sf", "disturbances", "limit_db"),
    [
        (12, [Carrier(0)], 0.2),
        (7, [Carrier(50)], 0.4),
        (12, [Carrier(30, 41e3, drift_hz_s=1e3), Carrier(40, -90e3)], 0.4),
        (12, [Carrier(50, -73e3, duration_s=0.1, duty=0.5)], 0.8),
        (12, [Impulses(60, 1e-6, 0.001)], 0.5),
        (7, [Impulses(60, 1e-4, 0.1)], 1.2),
        (12, [Impulses(20, 5e-3, 0.1)], 0.8),
        (12, [LoraTraffic(0, 7, 0.03, 1)], 1),
        (12, [LoraTraffic(30, 7, 0.03, 1)], 1),
        (12, [LoraTraffic(30, 11, 0.5, 1)], 0.3),
        (7, [LoraTraffic(30, 12, 1, 1)], 0.3),
        (12, [LoraTraffic(30, 9, 0.1, 0.5, bandwidth_ratio=2)], 1),
        (12, [LoraTraffic(30, 9, 0.2, 0.5, bandwidth_ratio=0.5)], 0.5),
        (12, [LoraTraffic(30, 7, 0.1, 0.3), LoraTraffic(20, 9, 0.2, 0.5)], 1.5),
        (12, [LoraTraffic(30, 10, 0.2, 0.7, bandwidth_ratio=0.5)], 1),  # these two have the channel's own slope
        (8, [LoraTraffic(30, 10, 0.1, 0.7, bandwidth_ratio=2)], 1.5),
        (12, EVERYTHING, 1.5),
    ],
    ids=str,
)
def test_a_costly_disturbance_becomes_cheap(sf, disturbances, limit_db):
    baseband = probe(sf).disturbed(disturbances)
    assert probe(sf).cost_db(baseband) > 2.5
    assert probe(sf).cost_db(suppressed(baseband, Channel(sf=sf))) < limit_db


def test_a_carrier_under_the_noise_is_cut():
    # It costs little SNR, but it repeats from chirp to chirp as a preamble does.
    samples = band_noise(1, [Carrier(-15)])
    assert abs(suppressed(samples, Channel()).mean()) < 0.1 * abs(samples.mean())


def test_the_channel_filters_stop_band_is_no_carrier():
    baseband = MatchedFilterProbe(Channel(), 250e3, 0.2, seed=5).disturbed([])
    assert not any(has_carrier(baseband[at : at + FRAME], np.float32(1)) for at in range(FRAME, 9 * FRAME, FRAME))


@pytest.mark.parametrize("disturbances", [[], [GainSteps(30, 0.2)]], ids=["clean", "gain steps"])
def test_noise_keeps_its_level(disturbances):
    samples = band_noise(4, disturbances)
    assert change(samples, suppressed(samples, Channel())) < 1e-3


@pytest.mark.parametrize(("sf", "bandwidth_hz"), [(7, 500e3), (7, 7812.5), (9, 250e3), (12, 125e3), (12, 500e3)])
@pytest.mark.parametrize("kind", ["0 dB", "60 dB", "noise-free", "clipped", "down-chirps", "fading", "repeating"])
def test_a_wanted_packet_passes_whole(sf, bandwidth_hz, kind):
    rng, rate_hz = np.random.default_rng([sf, len(kind)]), 2 * bandwidth_hz
    options = {"sf": sf, "bandwidth_hz": bandwidth_hz}
    if kind == "repeating":
        sent = transmission(b"\0", m=2, paper=True, **options)
    else:
        sent = transmission(b"hi", "lora", cr=5, **options)
    impairments = CHANNELS["fading" if kind == "fading" else "ideal"]
    packet = radiate(sent, rate_hz, rng, impairments, offset_hz=rng.uniform(-0.25, 0.25) * bandwidth_hz)
    packet = packet.conj() if kind == "down-chirps" else packet
    for lead, trail in [(0, 40_000), (int(rng.integers(20_000, 90_000)), 0)]:
        snr_db = {"0 dB": 0, "noise-free": np.inf, "fading": 20}.get(kind, 60)
        samples = bury(packet, snr_db, rate_hz, bandwidth_hz, rng, lead / rate_hz, trail / rate_hz)
        if kind == "clipped":
            samples = samples.view(np.float32).clip(-0.3, 0.3).view(np.complex64)
        out = suppressed(samples, Channel(**options), start=int(rng.integers(10**6)))
        assert change(samples, out) < (1e-2 if kind == "0 dB" else 1e-4)


def test_chunking_leaves_no_trace():
    samples = band_noise(0.5, EVERYTHING)
    whole = suppressed(samples, Channel(), 777, len(samples))
    assert len(whole) == len(samples) and change(samples, whole) > 0.9
    for chunk in (501, 31_744):
        assert np.array_equal(suppressed(samples, Channel(), 777, chunk), whole)


def test_a_replay_from_the_middle_soon_gives_the_same_samples():
    samples, start, memory = band_noise(2, [Carrier(-10, 5e3, duration_s=0.4, duty=0.5), *EVERYTHING[1:]]), 123_457, 1.2
    settled = int(memory * BAND.rate_hz)
    late = suppressed(samples[start:], Channel(), start)
    assert np.array_equal(late[settled:], suppressed(samples, Channel())[start + settled :])


@pytest.mark.parametrize("amplitude", [2.0**-100, 2.0**100])
def test_the_scale_of_the_samples_does_not_matter(amplitude):
    samples = band_noise(0.4, EVERYTHING)
    samples[60_000:130_000] = 0
    expected = suppressed(samples, Channel())
    assert change(expected, suppressed(samples * np.float32(amplitude), Channel()) / np.float32(amplitude)) < 1e-4


@pytest.mark.parametrize("count", [1, 600, 100_000])
def test_silence_stays_silence(count):
    assert np.array_equal(suppressed(np.zeros(count, np.complex64), Channel()), np.zeros(count))


@pytest.mark.parametrize("bandwidth_hz", [125e3, 250e3, 500e3])
def test_samples_are_held_for_under_150_ms(bandwidth_hz):
    operator, channel, chunk, given = suppress(Stream()), Channel(bandwidth_hz=bandwidth_hz), 512, 0
    for start in range(0, int(bandwidth_hz), chunk):
        given += sum(len(out.iq) for out in operator.process(Baseband(np.ones(chunk, np.complex64), start, channel)))
        assert start + chunk - given < 0.15 * 2 * bandwidth_hz


def test_after_a_flush_it_starts_afresh():
    operator, samples = suppress(Stream()), band_noise(0.2, EVERYTHING)
    runs = [[*operator.process(Baseband(samples, 5, Channel())), *operator.flush()] for _ in range(2)]
    assert np.array_equal(*(np.concatenate([piece.iq for piece in run]) for run in runs))
    assert not list(operator.flush())


def test_the_default_pipeline_hears_a_weak_packet_in_a_busy_band():
    rng, snr_db = np.random.default_rng(3), -20
    packet = radiate(transmission(b"T=21.5", sf=10, m=1), BAND.rate_hz, rng, CHANNELS["crystal"].draw(rng))
    samples = bury(packet, snr_db, BAND.rate_hz, BAND.bandwidth_hz, rng)
    band = Band(BAND.rate_hz, BAND.bandwidth_hz, 10 ** (-snr_db / 10))
    source = from_array(disturbed(samples, EVERYTHING, band, rng), BAND.rate_hz)
    packets = load_pipeline().build(source, Channel(sf=10)).sink_to_list()
    source.run()
    assert [packet.payload for packet in packets if packet.verified] == [b"T=21.5"]


@pytest.mark.parametrize("disturbance", [Carrier(20, 1e3), Impulses(20, 1e-3, 0.1), LoraTraffic(20, 7, 0.02, 0.5)])
def test_a_disturbance_has_its_stated_power_and_duty(disturbance):
    samples = disturbance.apply(np.zeros(10**6, np.complex64), BAND, np.random.default_rng(4))
    in_band = 0.5 if isinstance(disturbance, Impulses) else 1
    assert np.mean(samples != 0) == pytest.approx(disturbance.duty, rel=0.15)
    assert in_band * np.mean(np.abs(samples[samples != 0]) ** 2) == pytest.approx(100, rel=0.05)


def test_impossible_disturbances_are_refused():
    with pytest.raises(SfstreamError, match="duty cycle"):
        Impulses(20, 1e-3, 0)
    with pytest.raises(SfstreamError, match="duration"):
        GainSteps(6, -1)
    with pytest.raises(SfstreamError, match="cannot hold"):
        LoraTraffic(0, 7, 0.1, 1, 2).apply(np.zeros(9, np.complex64), Band(250e3, 250e3), np.random.default_rng(1))
