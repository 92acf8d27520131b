"""Searching a gateway again, far more loosely than its detector can afford, for a packet that another has seen."""

import math
from collections.abc import Iterator

from sfstream.protocols.frame import Kind
from sfstream.rx.detection.dechirp import Dechirp
from sfstream.rx.detection.detect import Detect
from sfstream.rx.detection.integration import WINDOWS, Accumulator, window_of
from sfstream.rx.items import Accumulated, Baseband, Dechirped, Preamble
from sfstream.rx.receiver import Receiver
from sfstream.rx.scheduling.gateway import Gateway
from sfstream.rx.scheduling.scheduler import same_preamble
from sfstream.rx.step import Step
from sfstream.rx.sync.acquisition import FrameSync, TrackedAcquisition
from sfstream.rx.sync.sync import TrackingAcquirer

CANDIDATE_PROBABILITY = 1e-3  # that noise makes a candidate in any one cell
SEARCH_SIGNIFICANCE = -4.0  # a preamble may be this common in a second of noise
SEARCHED_PREAMBLES = 3
TO_PAYLOAD_CHIRPS = 4.25  # from the preamble's end to the payload
GATEWAY_SKEW = 5e-6  # between two gateways' clocks, as far as it tilts a preamble


class _AccumulateAlike(Step):
    """Sums one window, which suits the preamble that was seen, and keeps the candidates that could be it."""

    def __init__(self, seen: FrameSync, low_chip: float, high_chip: float, gateway: Gateway, coherent: bool) -> None:
        size, chirps, hint = 2**seen.channel.sf, seen.hypothesis.end, seen.preamble
        length = next((window for window in WINDOWS if window >= 0.8 * chirps), WINDOWS[-1])
        self._window = window_of(length, abs(hint.slope) + GATEWAY_SKEW * size)
        self._drift = abs(hint.drift) + 1 / (hint.coherence_chirps * hint.chirps)
        slack = max(self._window.step, chirps // 4) + 1
        self.rows = range(
            math.floor(low_chip / size - TO_PAYLOAD_CHIRPS - max(length, chirps) - slack),
            math.ceil(high_chip / size - TO_PAYLOAD_CHIRPS + max(0, length - chirps) + slack),
        )
        self._occupied = [(low / size, high / size) for low, high in gateway.occupied(self.rows.start * size)]
        self._accumulator = Accumulator(seen.channel.sf, [self._window], [CANDIDATE_PROBABILITY], self._drift, coherent)

    def process(self, dechirped: Dechirped) -> Iterator[Accumulated]:
        candidates = self._accumulator.push(dechirped.rows, dechirped.first_row)
        first, stop = candidates["row"], candidates["row"] + self._window.chirps
        wanted = (first >= self.rows.start) & (stop <= self.rows.stop)
        for low, high in self._occupied:  # or louder packets would be all that is reported
            wanted &= (stop - 1 < low) | (first + 1 > high)
        yield Accumulated(dechirped, candidates[wanted], [self._window], self._drift)


def search(gateway: Gateway, seen: FrameSync, low_chip: float, high_chip: float, coherent: bool) -> list[Preamble]:
    """Preambles like the one seen, whose payload would start between these chips."""
    accumulate, size = _AccumulateAlike(seen, low_chip, high_chip, gateway, coherent), 2**gateway.channel.sf
    start = 2 * size * (accumulate.rows.start - 1)
    samples = gateway.buffer.read(start, 2 * size * (accumulate.rows.stop + 2))
    if not samples.any():
        return []
    receiver = Receiver(Dechirp(), accumulate, Detect(math.exp(-SEARCH_SIGNIFICANCE), coherent))
    found = [
        each for detected in receiver.run(Baseband(samples, start, gateway.channel)) for each in detected.preambles
    ]
    distinct: list[Preamble] = []
    for preamble in sorted(found, key=lambda each: -each.significance):
        if not any(same_preamble(preamble, other, size) for other in distinct):
            distinct.append(preamble)
    return distinct[:SEARCHED_PREAMBLES]


def synchronise(gateway: Gateway, preamble: Preamble, kind: Kind, acquirer: TrackingAcquirer) -> FrameSync | None:
    acquisition = TrackedAcquisition(
        preamble, gateway.channel, [kind], gateway.buffer, acquirer.decoder, acquirer.coherent
    )
    steps = acquisition.run(SEARCH_SIGNIFICANCE)
    while True:  # the samples that it waits for are all there already
        try:
            next(steps)
        except StopIteration as finished:
            return finished.value
