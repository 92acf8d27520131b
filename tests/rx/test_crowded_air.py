"""Random jumbles of cut, colliding and mistuned packets: no crash, no wrong or doubled payload, no sound one lost."""

from typing import NamedTuple

import numpy as np
import pytest
from receiving import receive

from sfstream import Channel, Implicit
from sfstream.protocols.transmission import transmission
from sfstream.sim.link import Impairments, draw_emission, noise

RATE_HZ, CROWD_SAMPLES, STRAGGLERS = 500e3, 150_000, 3
LOUD_DB = 0  # in a packet's deepest fade; 7.5 dB above the data sheet's limit at SF7
LISTENING = [{}, {}, {"sync_words": None}, {"protocols": ("lora",)}, {"implicit": Implicit(5, 8, 1)}, {"freq_hz": 0}]
PIPELINES = ["default", "default", "paper", "lora"]


class Sent(NamedTuple):
    payload: bytes
    mode: dict
    signal: np.ndarray
    weakest_db: float
    start: int = 0
    is_whole: bool = True
    is_inverted: bool = False

    @property
    def span(self):
        return range(self.start, self.start + len(self.signal))

    @property
    def verdict(self):
        return None if self.mode["protocol"] == "sfusion" and self.mode["paper"] else True


def random_packet(rng, **given):
    mode = {"protocol": str(rng.choice(["lora", "sfusion", "sfusion", "ostinato"])), "implicit": False}
    mode |= {"m": int(rng.integers(1, 3)), "cr": int(rng.integers(5, 9)), "paper": bool(rng.random() < 0.3)} | given
    payload, amplitude = rng.bytes(5), 10 ** rng.uniform(-1, 1)
    impairments = Impairments(30, 100, 200, 1, 50, rng.choice([0, 10]), rng.choice([0, 50])).draw(rng)
    emission = draw_emission(transmission(payload, **mode), rng, impairments, 433.92e6, 0.0)
    (ray,) = emission.rays
    weakest = amplitude * (1 if ray.gain is None else np.abs(ray.gain).min())
    return Sent(payload, mode, amplitude * emission.samples(RATE_HZ), 20 * np.log10(weakest))


def crowd(rng, sf):
    for _ in range(rng.integers(1, 6)):
        packet = random_packet(rng, sf=sf + int(rng.random() < 0.15))
        start, length, is_inverted = int(rng.integers(CROWD_SAMPLES // 2)), len(packet.signal), rng.random() < 0.1
        cuts = rng.integers(length, size=2) if rng.random() < 0.4 else (0, length)
        left = packet.signal[min(cuts) * int(rng.random() < 0.5) : max(cuts)][: CROWD_SAMPLES - start]
        signal = left.conj() if is_inverted else left
        yield packet._replace(signal=signal, start=start, is_whole=len(left) == length, is_inverted=is_inverted)


def stragglers(rng, channel):
    """The crowd leaves few packets sound. These come after it one by one, to a receiver that has been through it."""
    start, told = CROWD_SAMPLES, channel.implicit
    for _ in range(STRAGGLERS):
        given = {"protocol": str(rng.choice(["lora", "sfusion"]))}
        if told and given["protocol"] == "sfusion":
            given |= {"implicit": True, "m": told.m, "cr": told.cr}
        packet = random_packet(rng, sf=channel.sf, **given)._replace(start=start + int(rng.integers(10_000)))
        start = packet.span.stop
        yield packet


def is_listened_for(mode, channel, pipeline):
    if mode["sf"] != channel.sf or mode["protocol"] not in channel.protocols:
        return False
    return mode["protocol"] == "lora" or (pipeline != "lora" and mode["implicit"] == bool(channel.implicit))


def overlap(one, other):
    return max(one.start, other.start) < min(one.stop, other.stop)


def jumble(seed, channel, pipeline):
    """The samples, every packet in them, and those that were left sound."""
    rng = np.random.default_rng(seed)
    sent, snr_db = [*crowd(rng, channel.sf), *stragglers(rng, channel)], rng.choice([0, 0, 30, 200])
    samples, spoilt = noise(sent[-1].span.stop + 5000, snr_db, RATE_HZ, channel.bandwidth_hz, rng), []
    for packet in sent:
        samples[packet.start : packet.span.stop] += packet.signal
    for _ in range(rng.integers(3)):
        start = rng.integers(CROWD_SAMPLES)
        spoilt.append(range(start, start + rng.integers(3000)))
        samples[start : spoilt[-1].stop] *= rng.choice([0, 1e-3, 1e3])
    if rng.random() < 0.2:
        spoilt.append(range(len(samples)))
        samples = np.sign(samples.view(np.float32)).view(np.complex64)

    def is_sound(packet):
        in_the_way = [*spoilt, *(other.span for other in sent if other is not packet)]
        return (
            packet.is_whole
            and packet.is_inverted == channel.inverted
            and is_listened_for(packet.mode, channel, pipeline)
            and snr_db + packet.weakest_db >= LOUD_DB
            and not any(overlap(packet.span, span) for span in in_the_way)
        )

    return samples, sent, list(filter(is_sound, sent))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("first_seed", range(0, 48, 12))
def test_jumbles(first_seed):
    arrived, due, lost = 0, 0, []
    for seed in range(first_seed, first_seed + 12):
        channel = Channel(sf=int(np.random.default_rng([seed, 1]).integers(7, 9)), **LISTENING[seed % len(LISTENING)])
        pipeline = PIPELINES[seed % len(PIPELINES)]
        samples, sent, sound = jumble(seed, channel, pipeline)
        packets = receive(samples, RATE_HZ, channel, pipeline, center_hz=channel.freq_hz)
        verified = [packet.payload for packet in packets if packet.verified]
        assert set(verified) <= {packet.payload for packet in sent}, seed
        assert len(set(verified)) == len(verified), seed
        assert all(np.isfinite([p.time_s, p.snr_db, p.level_dbfs, p.cfo_hz, p.drift_hz_s]).all() for p in packets)
        heard = {(packet.payload, packet.verified) for packet in packets}
        lost += [(seed, pipeline, each.span, each.mode) for each in sound if (each.payload, each.verdict) not in heard]
        arrived, due = arrived + len(verified), due + len(sound)
    assert lost == []
    assert due >= 15  # or the jumbles have become too harsh to show anything
    assert arrived >= 3
