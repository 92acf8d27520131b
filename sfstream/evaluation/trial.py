"""One packet through a real pipeline. The truth is consulted only once the pipeline has finished."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from streamz import Stream

from sfstream.evaluation.air import Air
from sfstream.evaluation.link import Link
from sfstream.evaluation.recorded_air import RecordedAir, RecordedLink
from sfstream.pipeline.receiving import receive
from sfstream.rx.packet import Packet
from sfstream.stream.operator import Operator
from sfstream.support.errors import SfstreamError

DETECTED_WITHIN_CHIPS = 3.0


class _Found(Protocol):
    """What is judged of a detection."""

    start_chip: float
    chirps: int
    slope: float


@dataclass(frozen=True)
class Trial:
    link: Link
    snr_db: float
    seed: int
    index: int


@dataclass(frozen=True)
class Outcome:
    detected: bool
    reported: bool  # some payload came out, even a failed one
    received: bool  # the right payload came out, and not as failed
    bit_errors: float  # a bit that was never reported counts as half an error
    wrong_verified: int
    cpu_s: float = field(default=0.0, compare=False)


class collect(Operator):
    """Unlike a streamz sink, which is held globally, this goes away with its graph."""

    def __init__(self, upstream: Stream, pick: Callable[[Any], Sequence[Any]] = lambda item: [item]) -> None:
        super().__init__(upstream)
        self._pick = pick
        self.items: list[Any] = []

    def process(self, item: Any) -> tuple[()]:
        self.items += self._pick(item)
        return ()


def _upstream_nodes(node: Stream, name: str) -> Iterator[Stream]:
    """The operators of this name that lead to `node`, in order of port."""
    if type(node).__name__ == name:
        yield node
        return
    for upstream in node.upstreams:
        yield from _upstream_nodes(upstream, name)


def _is_the_preamble(found: _Found, pulse_chips: np.ndarray, size: int) -> bool:
    """Whether a detection passes through one of the true preamble's pulses, as a false alarm hardly ever does."""
    chirps = np.rint((pulse_chips - found.start_chip) / size)
    misses = np.abs(found.start_chip + chirps * (size + found.slope) - pulse_chips)
    return bool(((chirps >= 0) & (chirps < found.chirps) & (misses < DETECTED_WITHIN_CHIPS)).any())


def score(payload: bytes, delivered: Sequence[Packet], detected: bool) -> Outcome:
    """Of several reports, the receiver's own favourite is scored, and not the one nearest the truth."""
    favourite = max(delivered, key=lambda packet: packet.verified is True, default=None)
    read = favourite.payload[: len(payload)] if favourite else b""
    wrong_bits = sum((a ^ b).bit_count() for a, b in zip(payload, read, strict=False))
    received = any(packet.payload == payload and packet.verified is not False for packet in delivered)
    return Outcome(
        detected=detected or received,
        reported=favourite is not None,
        received=received,
        bit_errors=wrong_bits + 4 * (len(payload) - len(read)),
        wrong_verified=sum(packet.verified is True and packet.payload != payload for packet in delivered),
    )


def _receive(trial: Trial) -> Outcome:
    link = trial.link
    pipeline = link.receiver()
    began_s = time.process_time()  # after the kernels have loaded
    air: Air | RecordedAir
    if isinstance(link, RecordedLink):
        air = RecordedAir(link.clips, trial.snr_db, trial.seed, trial.index)
        channel = air.channel
    else:
        air, channel = Air(link, trial.snr_db, trial.seed, trial.index), link.tuning()
    end = pipeline.build(air, channel) if link.detection_only else receive(air, channel, pipeline)
    delivered = collect(end, lambda item: [item] if isinstance(item, Packet) else [])
    detectors = list(_upstream_nodes(end, "detect"))[: link.gateways]  # those of side branches follow
    detections = [collect(node, lambda item: item.preambles) for node in detectors]
    air.run()
    detected = any(
        _is_the_preamble(found, air.pulse_chips(port), 2**link.sf)
        for port, detection in enumerate(detections)
        for found in detection.items
    )
    outcome = score(air.payload, delivered.items, detected)
    bit_errors = outcome.bit_errors * link.length / len(air.payload)  # recorded payloads differ in length
    return replace(outcome, bit_errors=bit_errors, cpu_s=round(time.process_time() - began_s, 3))


def run_trial(trial: Trial) -> Outcome:
    try:
        return _receive(trial)
    except SfstreamError as error:
        raise SfstreamError(f"{error}\nThis happened in {trial}") from error
