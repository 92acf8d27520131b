import json
from dataclasses import replace

import numpy as np
import pytest

from sfstream import Channel, Samples, Source, fuse_gateways, receive
from sfstream.phy import coding
from sfstream.phy.chirps import Waveform
from sfstream.protocols.transmission import transmission
from sfstream.sim.link import CHANNELS, noise, radiate

RATE_HZ, BANDWIDTH_HZ = 250e3, 125e3


class Air:
    """Packets from one node, and what each of several gateways makes of them."""

    def __init__(self, folder, run_command):
        self.folder, self.run_command = folder, run_command
        self.rng, self.sent = np.random.default_rng(1), []

    def send(self, time_s, payload, protocol="lora", sf=8, **settings):
        packet = transmission(payload, protocol, sf=sf, bandwidth_hz=BANDWIDTH_HZ, **settings)
        chirps = Waveform(packet.modem, coding.encode(packet.modem, packet.fifo))  # one padding for all gateways
        self.sent.append((time_s, chirps, CHANNELS["bench"].draw(self.rng)))
        self.channel = Channel(bandwidth_hz=BANDWIDTH_HZ, sf=sf)
        self.options = ["--bw", BANDWIDTH_HZ, "--sf", sf]
        return payload

    def hear(self, seconds, snr_db, late_s=0.0, rate_hz=RATE_HZ, offset_hz=0.0):
        """`snr_db` is one figure, or one for each packet with None for those not heard."""
        samples, ppm = noise(round(seconds * rate_hz), 0, rate_hz, BANDWIDTH_HZ, self.rng), self.rng.uniform(-2, 2)
        levels = snr_db if isinstance(snr_db, list) else [snr_db] * len(self.sent)
        for (time_s, packet, crystal), level in zip(self.sent, levels, strict=True):
            if level is not None:
                here = replace(crystal, crystal_ppm=crystal.crystal_ppm + ppm)
                signal = radiate(packet, rate_hz, self.rng, here, offset_hz=offset_hz) * np.float32(10 ** (level / 20))
                place = samples[round((time_s + late_s) * rate_hz) :][: len(signal)]
                place += signal[: len(place)]
        return samples * np.float32(0.01)

    def fuse(self, *gateways):
        """Each is samples, or a list of chunks."""
        packets = fuse_gateways(
            [Chunks(self.chunks(g) if isinstance(g, np.ndarray) else g) for g in gateways], self.channel
        )
        found = packets.sink_to_list()
        packets.run()
        return sorted(found, key=lambda packet: packet.time_s)

    def source(self, chunks):
        return Chunks(chunks)

    def receive(self, samples):
        source = Chunks(self.chunks(samples))
        found = receive(source, self.channel).sink_to_list()
        source.run()
        return found

    def chunks(self, samples, start=0, resync=False):
        return [
            Samples(samples[at : at + 2**14], start + at, RATE_HZ, 433.92e6, resync and not at)
            for at in range(0, len(samples), 2**14)
        ]

    def save(self, name, samples):
        samples.tofile(self.folder / name)
        return self.folder / name

    def bursts(self, name, samples):
        path = self.folder / name
        done = self.run_command(
            "replay", self.save(f"{name}.cf32", samples), "--rate", RATE_HZ, *self.options, "--bursts", path
        )
        assert done.code == 0, done.err
        return path

    def heard(self, *words):
        """(payload, gateways) of each packet that a command prints. All must verify."""
        done = self.run_command(*words, "--json")
        assert done.code == 0, done.err
        packets = [json.loads(line) for line in done.out.splitlines()]
        assert all(packet["verified"] for packet in packets)
        return sorted((bytes.fromhex(packet["payload"]), packet["gateways"]) for packet in packets)


class Chunks(Source):
    def __init__(self, chunks):
        super().__init__()
        self._chunks = chunks

    def chunks(self):
        return iter(self._chunks)


@pytest.fixture
def air(tmp_path, run_command):
    return Air(tmp_path, run_command)
