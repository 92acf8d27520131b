"""A few packets near each threshold, and what is said about them. tools/ measures the thresholds themselves."""

import numpy as np
import pytest
from receiving import on_air, outcomes, receive

from sfstream import Channel
from sfstream.kernels import smoother
from sfstream.protocols.transmission import transmission
from sfstream.rx.demodulation.matched_filter import MatchedFilter
from sfstream.sim.link import Impairments, noise


@pytest.mark.parametrize(
    ("options", "length", "channel", "snr_db", "pipeline"),
    [
        ({"m": 1}, 30, "crystal", -28.5, "default"),
        ({"m": 1, "sf": 8}, 24, "crystal", -20, "default"),  # fewer bits in a chirp need less of its SNR
        ({"m": 3, "sf": 7, "cr": 5}, 10, "crystal", -21.5, "default"),
        ({"m": 3}, 24, "bench", -34, "default"),
        ({"m": 3}, 24, "crystal", -35.7, "default"),  # four of its five superblocks have no pilot
        ({"m": 5}, 3, "bench", -38.5, "default"),
        ({"m": 3}, 6, "fading", -29, "default"),
        ({"m": 3, "paper": True}, 6, "bench", -31, "default"),
        ({"protocol": "lora"}, 16, "crystal", -25.5, "default"),
        ({"protocol": "lora", "sf": 7, "cr": 5}, 16, "crystal", -9.5, "default"),
        ({"m": 3, "paper": True}, 6, "bench", -28, "paper"),
        ({"m": 5, "paper": True, "sf": 10}, 1, "bench", -27, "paper"),  # its down-chirps show only in phase
        ({"protocol": "lora"}, 16, "bench", -20, "lora"),
    ],
)
def test_near_threshold(options, length, channel, snr_db, pipeline):
    arrived = 0
    for seed in range(5):
        payload = np.random.default_rng(seed).bytes(length)
        air = on_air(transmission(payload, **options), snr_db, seed, channel)
        vouched = [
            p.payload for p in receive(*air, Channel(sf=options.get("sf", 12)), pipeline) if p.verified is not False
        ]
        assert vouched in ([payload], [])
        arrived += len(vouched)
    assert arrived >= 4


@pytest.mark.parametrize(
    ("options", "snrs_db"),
    [({"protocol": "lora", "cr": 5}, (-15.5, -12)), ({"m": 1}, (-21, -17)), ({"m": 1, "paper": True}, (-18, -14))],
)
def test_below_threshold_packets_are_lost_but_never_wrong(options, snrs_db):
    lost = 0
    for seed, snr_db in enumerate(np.linspace(*snrs_db, 40)):
        payload = np.random.default_rng(seed).bytes(12)
        packets = receive(*on_air(transmission(payload, sf=7, **options), snr_db, seed, "crystal"), Channel(sf=7))
        assert all(packet.payload == payload for packet in packets if packet.verified is not False)
        lost += not any(packet.verified is not False for packet in packets)
    assert 10 < lost < 40


@pytest.mark.parametrize("sf", [7, 12])
def test_noise_yields_no_packet(sf):
    assert receive(noise(10_000_000, 0, 500e3, 250e3, np.random.default_rng(sf)), 500e3, Channel(sf=sf)) == []


@pytest.mark.parametrize(
    ("sf", "m", "snr_db"), [(12, 3, -32), (12, 0, -20), (12, 0, 25), (7, 2, -12), (7, 0, 0), (7, 0, 20)]
)
def test_what_a_packet_says_about_its_link(sf, m, snr_db):
    sent = transmission(bytes(20), sf=sf, m=m)
    impairments = Impairments(crystal_ppm=-12, tuning_ppm=0.2, drift_hz_s=30, settling_s=1e3)
    samples, rate_hz = on_air(sent, snr_db, 1, impairments, lead_s=0.2)
    (packet,) = receive(samples * 0.01, rate_hz, Channel(sf=sf))
    assert outcomes([packet]) == [(bytes(20), True)]
    assert packet.snr_db == pytest.approx(snr_db, abs=1)
    assert packet.level_dbfs == pytest.approx(-40, abs=1)
    assert packet.time_s == pytest.approx(0.2, abs=1e-4)
    assert packet.time_s + packet.duration_s == pytest.approx(0.2 + sent.airtime_s, abs=0.005)  # less a spill block
    assert packet.cfo_hz == pytest.approx(-11.8 * 433.92 + 30 * sent.modem.preamble * sent.modem.chirp_s, abs=5)
    assert packet.sfo_ppm == pytest.approx(-12, abs=1)
    assert packet.coherent_span > 40
    if sf == 12:
        assert packet.drift_hz_s == pytest.approx(30, abs=1)


def test_fading_shortens_the_coherent_span():
    (packet,) = receive(*on_air(transmission(b"fade", m=2), -20, 0, "fading"), Channel())
    assert (packet.payload, packet.coherent_span) == (b"fade", 2)


def test_work_grows_in_step_with_a_packets_length(monkeypatch):
    """Counted in chirps that pass through the matched filters and the smoother."""
    chirps = []
    monkeypatch.setattr(MatchedFilter, "noise", counting(MatchedFilter.noise, lambda _, offsets: len(offsets), chirps))
    monkeypatch.setattr(smoother, "smooth", counting(smoother.smooth, lambda _, rows, *others: len(rows), chirps))
    work = []
    for length in (64, 255):
        air = on_air(transmission(bytes(length), "lora", sf=7), 25, 1, Impairments(10, doppler_hz=10))
        assert outcomes(receive(*air, Channel(sf=7))) == [(bytes(length), True)]
        work.append(sum(chirps) - sum(work))
    assert 2 < work[1] / work[0] < 4.4


def counting(function, count, counts):
    def counted(*arguments):
        counts.append(count(*arguments))
        return function(*arguments)

    return counted
