"""Checks the odds behind `verified`: how often the chosen payload is wrong, against how often the receiver expects it.

Packets are sent from below their threshold to just above it. SF7 is used because it is quickest, and because its short
words give the least protection. With --noise-hours, it listens to noise instead.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads

from collections.abc import Iterator
from itertools import pairwise
from typing import Annotated, NamedTuple

import numpy as np
import typer

import sfstream
from sfstream.protocols.transmission import transmission
from sfstream.rx.decoding.verification import VERIFIED
from sfstream.sim.link import CHANNELS, bury, noise, radiate

RATE_HZ, BANDWIDTH_HZ, FREQ_HZ = 500e3, 250e3, 433.92e6
BANDS = (0, VERIFIED, 1e-3, 0.1)
GAP_S = 0.012
LONG_GAP_S = 1.5  # after a packet whose search takes more work than its airtime earns


class Case(NamedTuple):
    options: dict
    length: int
    snrs_db: tuple[float, float]  # at each gateway
    share: float  # of all packets; the quickest cases get most
    gateways: int = 1
    load: float | None = None  # packets on the air at once, on average


CASES = {
    "LoRa 4/5": Case({"protocol": "lora", "cr": 5}, 4, (-14, -10), 0.41),
    "LoRa 4/8": Case({"protocol": "lora", "cr": 8}, 4, (-16, -12), 0.35),
    "SFusion m = 0, 4/5": Case({"m": 0, "cr": 5}, 4, (-16, -12), 0.09),
    "SFusion m = 1, 4/8": Case({"m": 1, "cr": 8}, 5, (-19.5, -15.5), 0.03),
    "SFusion m = 0, 4/5, numbered": Case({"m": 0, "cr": 5, "node": 7}, 4, (-16, -12), 0.04),
    "LoRa 4/5, 2 gateways": Case({"protocol": "lora", "cr": 5}, 4, (-15.5, -12), 0.065, 2),
    "SFusion m = 0, 4/5, 2 gateways": Case({"m": 0, "cr": 5}, 4, (-18, -14.5), 0.01, 2),
    "SFusion m = 0, 4/5, 4 gateways": Case({"m": 0, "cr": 5}, 4, (-19, -16), 0.005, 4),
    "SFusion m = 3, 4/8": Case({"m": 3, "cr": 8}, 4, (-24.5, -21.5), 0.01),
    "SFusion m = 4, 4/8, numbered": Case({"m": 4, "cr": 8, "node": 7}, 2, (-27, -24), 0.01),
    "SFusion m = 3, 4/8, numbered, 2 gateways": Case({"m": 3, "cr": 8, "node": 7}, 4, (-26.5, -23.5), 0.01, 2),
    "LoRa 4/5, colliding": Case({"protocol": "lora", "cr": 5}, 4, (-11, 0), 0.1, load=3),
    "SFusion m = 0, 4/5, colliding": Case({"m": 0, "cr": 5}, 4, (-13, -2), 0.02, load=3),
}


class Air(sfstream.Source):
    def __init__(self, pieces: Iterator[np.ndarray]) -> None:
        super().__init__()
        self._pieces, self.rate_hz = pieces, RATE_HZ

    def chunks(self) -> Iterator[sfstream.Samples]:
        start = 0
        for samples in self._pieces:
            yield sfstream.Samples(samples, start, RATE_HZ, FREQ_HZ)
            start += len(samples)


def verdicts(case: Case, count: int, seed: int) -> np.ndarray:
    """For each packet that is reported: its error probability, and whether its payload or node was never sent."""
    rng = np.random.default_rng(seed)
    sent = [(rng.bytes(case.length), rng.uniform(*case.snrs_db), CHANNELS["crystal"].draw(rng)) for _ in range(count)]

    gap_s = LONG_GAP_S if case.options.get("m", 0) >= 3 else GAP_S

    def heard_at(gateway: int) -> Iterator[np.ndarray]:
        rng = np.random.default_rng([seed, gateway])
        for payload, snr_db, impairments in sent:
            signal = radiate(transmission(payload, sf=7, **case.options), RATE_HZ, rng, impairments)
            yield bury(signal * 10 ** (snr_db / 20), 0, RATE_HZ, BANDWIDTH_HZ, rng, GAP_S, gap_s)

    channel = sfstream.Channel(sf=7, protocols=case.options.get("protocol", "sfusion"))
    airs = [Air(heard_at(gateway)) for gateway in range(case.gateways)]
    if case.load:
        plans, (low, high) = [sfstream.plan(payload, sf=7, **case.options) for payload, *_ in sent], case.snrs_db
        airs = [sfstream.simulate(plans, low, load=case.load, spread_db=high - low, rate_hz=RATE_HZ, seed=seed)]
    packets = sfstream.fuse_gateways(airs, channel) if case.gateways > 1 else sfstream.receive(airs[0], channel)
    right = {(payload, case.options.get("node")) for payload, *_ in sent}
    checked = (each for each in packets if each.verified is not None)
    found = [(each.error_probability, (each.payload, each.node) not in right) for each in checked]
    return np.array(found).reshape(-1, 2)


def listen_to_noise(hours: float, seed: int) -> None:
    rng = np.random.default_rng(seed)
    air = Air(noise(int(RATE_HZ), 0, RATE_HZ, BANDWIDTH_HZ, rng) for _ in range(round(hours * 3600)))
    packets = list(sfstream.receive(air, sfstream.Channel()))
    print(f"{len(packets)} packets, failed ones included, in {hours:g} hours of noise at SF12")


def main(
    packets: Annotated[int, typer.Option(help="In all cases without collisions together.")] = 30_000,
    only: Annotated[str, typer.Option(help="Only the cases whose name holds this text.")] = "",
    noise_hours: float = 0.0,
    seed: int = 0,
) -> None:
    if noise_hours:
        listen_to_noise(noise_hours, seed)
        return
    print("| Packets | Sent |", " | ".join(f"{low:g} to {high:g}" for low, high in pairwise(BANDS)), "|")
    print("|---" * (len(BANDS) + 1) + "|")
    for name, case in CASES.items():
        if only in name:
            count = round(packets * case.share)
            errors, wrong = verdicts(case, count, seed).T
            bands = [(low <= errors) & (errors < high) for low, high in pairwise(BANDS)]
            cells = [f"{wrong[band].sum():.0f} of {band.sum()} ({errors[band].sum():.2g})" for band in bands]
            print(f"| {name} | {count} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    typer.run(main)
