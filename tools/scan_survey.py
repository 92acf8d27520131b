"""Measures `scan`: how often it finds a lone packet, whether noise names a network, and how long a busy band takes."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads

import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle
from typing import Annotated

import numpy as np
import typer

import sfstream
from sfstream.phy.modem import BANDWIDTHS_HZ, LDRO_ABOVE_S, SHORT_FACTORS, SPREADING_FACTORS, Modem
from sfstream.protocols.transmission import Transmission, transmission
from sfstream.sim.link import CHANNELS, noise, radiate

CENTER_HZ, BAND_RATE_HZ = 433.92e6, 2e6
LONGEST_CRYSTAL_CHIRP_S = 2**12 / 62.5e3  # longer ones need a steadier oscillator, on any receiver
SFUSION_SNRS_DB = {1: (-24, -26), 3: (-28, -30), 5: (-30, -32)}

app = typer.Typer(help=__doc__, add_completion=False)
Packets = Annotated[int, typer.Option(help="For each row.")]


def limit_db(sf: int) -> float:
    """The data sheet's."""
    return 10 - 2.5 * sf


def lora(sf: int, bandwidth_hz: float, rng: np.random.Generator) -> Transmission:
    """At the weakest coding rate, and with the shortest usual preamble."""
    preamble, ldro = 12 if sf in SHORT_FACTORS else 8, 2**sf / bandwidth_hz > LDRO_ABOVE_S
    sync_word = int(rng.choice([0x12, 0x34, 0x2B]))
    return Transmission(Modem(sf, bandwidth_hz, 5, preamble, sync_word=sync_word, ldro=ldro), rng.bytes(8))


def add(band: np.ndarray, rate_hz: float, sent: Transmission, snr_db: float, rng: np.random.Generator) -> None:
    """To noise of unit power, at any time and frequency that hold it, and in either IQ sense."""
    bandwidth_hz = sent.modem.bandwidth_hz
    channel, steadier = CHANNELS["crystal"].draw(rng), max(1, sent.modem.chirp_s / LONGEST_CRYSTAL_CHIRP_S)
    channel = replace(channel, drift_hz_s=channel.drift_hz_s / steadier**2, warm_up_hz=channel.warm_up_hz / steadier)
    room_hz = max(0, (rate_hz - bandwidth_hz) / 2 - 25e-6 * CENTER_HZ)
    packet = radiate(sent, rate_hz, rng, channel, freq_hz=CENTER_HZ, offset_hz=rng.uniform(-room_hz, room_hz))
    packet *= (10 ** (snr_db / 10) * bandwidth_hz / rate_hz) ** 0.5
    band[rng.integers(len(band) - len(packet)) :][: len(packet)] += packet.conj() if rng.integers(2) else packet


def lone(sent: Transmission, payload: bytes, snr_db: float, rng: np.random.Generator) -> tuple[bool, int]:
    """Whether it was found, and how many other packets were."""
    rate_hz = round(max(rng.uniform(1.5, 10) * sent.modem.bandwidth_hz, 40e3), -2)
    rate_hz = min(rate_hz, round(max(1.5 * sent.modem.bandwidth_hz, 1e6 / sent.airtime_s), -2))
    band = noise(int(1.3 * sent.airtime_s * rate_hz), 0, rate_hz, rate_hz, rng)
    add(band, rate_hz, sent, snr_db, rng)
    payloads = [each.payload for each in sfstream.scan(sfstream.from_array(band, rate_hz, CENTER_HZ))]
    return payload in payloads, len(payloads) - (payload in payloads)


def print_row(name: str, snr_db: float, outcomes: list[tuple[bool, int]]) -> None:
    found, others = np.sum(outcomes, axis=0)
    print(f"| {name} | {snr_db:g} | {found} of {len(outcomes)} | {others} |", flush=True)


@app.command()
def limit(packets: Packets = 100, seed: int = 0) -> None:
    """Standard LoRa at the data sheet's limit, at each bandwidth in turn."""
    for sf in (*SHORT_FACTORS, *SPREADING_FACTORS):
        rng = np.random.default_rng([seed, sf])
        sent = [lora(sf, hz, rng) for hz, _ in zip(cycle(BANDWIDTHS_HZ), range(packets))]
        print_row(f"SF{sf}", limit_db(sf), [lone(each, each.fifo, limit_db(sf), rng) for each in sent])


@app.command()
def sfusion(packets: Packets = 20, seed: int = 0) -> None:
    """SFusion at SF12 and 250 kHz, below that limit."""
    for m, snrs_db in SFUSION_SNRS_DB.items():
        for snr_db in snrs_db:
            rng = np.random.default_rng([seed, m])
            payloads = [rng.bytes(3) for _ in range(packets)]
            print_row(f"m = {m}", snr_db, [lone(transmission(each, m=m), each, snr_db, rng) for each in payloads])


class Noise(sfstream.Source):
    def __init__(self, seconds: int, rate_hz: float, seed: int) -> None:
        super().__init__()
        self._seconds, self.rate_hz, self._rng = seconds, rate_hz, np.random.default_rng(seed)

    def chunks(self) -> Iterator[sfstream.Samples]:
        size = round(self.rate_hz)
        for second in range(self._seconds):
            yield sfstream.Samples(noise(size, 0, size, size, self._rng), second * size, self.rate_hz, CENTER_HZ)


@app.command("noise")
def only_noise(seconds: int = 3600, rate: float = BAND_RATE_HZ, seed: int = 0) -> None:
    """Exits with 1 if noise names a network."""
    found = sfstream.scan(Noise(seconds, rate, seed))
    print(f"{len(list(found))} packets and {len(found.networks)} networks in {seconds} s at {rate / 1e3:g} kS/s")
    raise typer.Exit(bool(found.networks))


@app.command()
def busy(packets: int = 40, seconds: int = 20, seed: int = 0) -> None:
    """A 2 MS/s band of unrelated packets, up to 40 dB above that limit, some of which overlap."""
    rng = np.random.default_rng(seed)
    band = noise(int(seconds * BAND_RATE_HZ), 0, BAND_RATE_HZ, BAND_RATE_HZ, rng)
    sent = [lora(int(rng.integers(7, 13)), rng.choice([62.5e3, 125e3, 250e3, 500e3]), rng) for _ in range(packets)]
    for each in sent:
        add(band, BAND_RATE_HZ, each, limit_db(each.modem.sf) + rng.uniform(0, 40), rng)
    found = sfstream.scan(sfstream.from_array(band, BAND_RATE_HZ, CENTER_HZ))
    began, began_cpu = time.perf_counter(), time.process_time()
    payloads = [each.payload for each in found]
    wall_s, cpu_s = time.perf_counter() - began, time.process_time() - began_cpu
    right = len({each.fifo for each in sent}.intersection(payloads))
    print(f"{right} of {packets} packets, and {len(payloads) - right} others, in {len(found.networks)} networks")
    print(f"Each second of signal took {wall_s / seconds:.2f} s, and {cpu_s / seconds:.2f} s of CPU")


if __name__ == "__main__":
    app()
