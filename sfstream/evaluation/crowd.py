"""Overlapping packets through a real pipeline. The truth is consulted only once the pipeline has finished."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sfstream.evaluation.air import FREQ_HZ, QUIET_CHIRPS, QUIET_S, oversampling
from sfstream.evaluation.link import Link
from sfstream.evaluation.trial import collect
from sfstream.pipeline.receiving import receive
from sfstream.rx.items import Samples
from sfstream.rx.packet import Packet
from sfstream.sim.link import CHANNELS
from sfstream.sim.scene import Scene
from sfstream.sim.traffic import distinct_payloads
from sfstream.stream.source import Source


class Tally(NamedTuple):
    received: int  # packets whose payload came out, and not as failed
    wrong_verified: int
    doubled: int  # reports of a packet beyond its first


def tally(payloads: Sequence[bytes], delivered: Sequence[Packet]) -> Tally:
    sent = set(payloads)
    reports = Counter(each.payload for each in delivered if each.payload in sent and each.verified is not False)
    wrong = sum(each.verified is True and each.payload not in sent for each in delivered)
    return Tally(len(reports), wrong, reports.total() - len(reports))


class _Metered(Source):
    """A scene's samples, and the CPU time that went into making them rather than receiving them."""

    def __init__(self, scene: Scene, progress: Callable[[float], None]) -> None:
        super().__init__()
        self._scene, self._progress, self.cpu_s = scene, progress, 0.0

    def chunks(self) -> Iterator[Samples]:
        began_s = time.process_time()
        for chunk in self._scene.chunks():
            self._progress(chunk.start / self._scene.sample_count)
            self.cpu_s += time.process_time() - began_s
            yield chunk
            began_s = time.process_time()


def hear_crowd(
    link: Link, snr_db: float, spread_db: float, load: float, count: int, seed: int, progress: Callable[[float], None]
) -> tuple[Tally, float]:
    """What came of `count` packets, and the seconds of air received in each second of CPU."""
    payloads = distinct_payloads(link.length, count, np.random.default_rng([seed, 5]))  # a stream that no scene uses
    packets = [link.send(payload) for payload in payloads]
    scene = Scene(
        packets,
        snr_db,
        oversampling(link) * link.bandwidth_hz,
        channel=CHANNELS[link.channel],
        freq_hz=FREQ_HZ,
        gap_s=max(QUIET_S, QUIET_CHIRPS * packets[0].modem.chirp_s),
        load=load,
        spread_db=spread_db,
        seed=seed,
    )
    air = _Metered(scene, progress)
    delivered = collect(receive(air, link.tuning(), link.receiver()))
    began_s = time.process_time()  # after the kernels have loaded
    air.run()
    receiving_s = max(time.process_time() - began_s - air.cpu_s, time.get_clock_info("process_time").resolution)
    return tally(payloads, delivered.items), scene.sample_count / scene.rate_hz / receiving_s
