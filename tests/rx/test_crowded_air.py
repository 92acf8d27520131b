"""Random jumbles of cut, colliding and mistuned packets: no crash, no wrong payload, no double report."""

import numpy as np
import pytest
from receiving import receive

from sfstream import Channel, Implicit
from sfstream.protocols.transmission import transmission
from sfstream.sim.link import Impairments, noise, radiate

SAMPLES = 150_000


def jumble(seed):
    rng = np.random.default_rng(seed)
    sf, sent = int(rng.integers(7, 9)), []
    samples = noise(SAMPLES, rng.choice([0, 0, 30, 200]), 500e3, 250e3, rng)
    for _ in range(rng.integers(1, 6)):
        options = {"sf": sf + int(rng.random() < 0.15), "m": int(rng.integers(1, 3)), "cr": int(rng.integers(5, 9))}
        protocol, paper = str(rng.choice(["lora", "sfusion", "sfusion", "ostinato"])), rng.random() < 0.3
        sent.append(rng.bytes(5))
        impairments = Impairments(30, 100, 200, 1, 50, rng.choice([0, 10]), rng.choice([0, 50])).draw(rng)
        signal = radiate(transmission(sent[-1], protocol, paper=paper, **options), 500e3, rng, impairments)
        cuts = rng.integers(len(signal), size=2) if rng.random() < 0.4 else (0, len(signal))
        signal = signal[min(cuts) * int(rng.random() < 0.5) : max(cuts)] * 10 ** rng.uniform(-1, 1)
        room = samples[rng.integers(SAMPLES // 2) :][: len(signal)]
        room += (signal.conj() if rng.random() < 0.1 else signal)[: len(room)]
    for _ in range(rng.integers(3)):
        samples[rng.integers(SAMPLES) :][: rng.integers(3000)] *= rng.choice([0, 1e-3, 1e3])
    if rng.random() < 0.2:
        samples = np.sign(samples.view(np.float32)).view(np.complex64)
    listening = [
        {},
        {},
        {"sync_words": None},
        {"protocols": ("lora",)},
        {"implicit": Implicit(5, 8, 1)},
        {"freq_hz": 0},
    ]
    channel = Channel(sf=sf, **listening[seed % len(listening)])
    packets = receive(
        samples, 500e3, channel, ("default", "default", "paper", "lora")[seed % 4], center_hz=channel.freq_hz
    )
    return sent, packets


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("first_seed", range(0, 48, 12))
def test_jumbles(first_seed):
    arrived = 0
    for seed in range(first_seed, first_seed + 12):
        sent, packets = jumble(seed)
        verified = [packet.payload for packet in packets if packet.verified]
        assert set(verified) <= set(sent), seed
        assert len(set(verified)) == len(verified), seed
        assert all(np.isfinite([p.time_s, p.snr_db, p.level_dbfs, p.cfo_hz, p.drift_hz_s]).all() for p in packets)
        arrived += len(verified)
    assert arrived >= 3  # of some 36, most of which are spoilt on purpose
