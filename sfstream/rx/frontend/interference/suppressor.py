"""The steps of interference suppression, in order, over successive blocks of a channel."""

from dataclasses import dataclass

import numpy as np

from sfstream.kernels.moments import WINDOW
from sfstream.rx.frontend.interference.carriers import HOP
from sfstream.rx.frontend.interference.envelope import Envelope
from sfstream.rx.frontend.interference.same_slope import can_judge, is_impostor, own_runs
from sfstream.rx.frontend.interference.slopes import NO_SLOPE
from sfstream.rx.frontend.interference.versions import Version
from sfstream.rx.frontend.interference.weights import is_rising, weigh_bursts

MARGIN = HOP + WINDOW  # samples that a block needs either side
PROBE_BLOCKS = 8  # a carrier too weak to show in the envelope is looked for this often: twice a second
HOLD_BLOCKS = 2 * PROBE_BLOCKS  # after the last in which a carrier was cut; it outlasts one probe that misses
UNLABELLED_SF = 5  # a window holds too many of its chirps to show their slope, so a packet would be weighed as a burst
CHIRP_ROUNDS = 2  # one for each foreign packet on the air at once; each round costs as much time again


def block_samples(bandwidth_hz: float) -> int:
    """About 63 ms, and more below 125 kHz. With a window either side, it is a whole number of hops."""
    return 4 * HOP * max(1, round(bandwidth_hz / 125e3)) - 2 * WINDOW


@dataclass
class _Block:
    received: Version
    version: Version
    # Chirps of the channel's own slope that cross an edge, too few here to judge, follow the neighbour's verdict.
    starts_with_impostor: bool = False
    ends_with_impostor: bool = False
    unjudged_tail: np.ndarray | None = None  # labels


class Suppressor:
    """Takes successive blocks. One that ends in a burst is held until the next shows whether that lasts."""

    def __init__(self, sf: int) -> None:
        self._sf = sf
        self._carrier_until: int | None = None  # a block's index
        self._last: _Block | None = None
        self._is_held = False
        self._before: Envelope | None = None  # of the last block that was given back

    def push(self, index: int, received: Version) -> list[np.ndarray | None]:
        """Take a block with its margins. Give those that are ready, without, or None for one that is unchanged.

        Other SFs may hold the same arrays.
        """
        block = self._cancel(index, received)
        ready = [self._finished(self._last, block)] if self._last and self._is_held else []
        ends_in_burst = is_rising(self._before or block.version.envelope, block.version.envelope)
        self._last, self._is_held = block, ends_in_burst or block.unjudged_tail is not None
        return ready if self._is_held else [*ready, self._finished(block, None)]

    def finish(self) -> list[np.ndarray | None]:
        return [self._finished(self._last, None)] if self._last and self._is_held else []

    def _finished(self, block: _Block, after: _Block | None) -> np.ndarray | None:
        version = block.version
        if after and after.starts_with_impostor and block.unjudged_tail is not None:
            version = version.without_chirps(block.unjudged_tail) or version
        before, self._before = self._before, version.envelope
        samples = version.samples
        if self._sf > UNLABELLED_SF:
            samples = weigh_bursts(version, before, after.version.envelope if after else None, self._sf)
        return None if samples is block.received.samples else samples[WINDOW:-WINDOW]

    def _cancel(self, index: int, received: Version) -> _Block:
        carriers = self.expects_carriers(index, received)
        block = _Block(received, (carriers and received.without_carriers) or received)
        if block.version is not received:
            self._carrier_until = index + HOLD_BLOCKS
        for _ in range(CHIRP_ROUNDS):
            if not block.version.envelope.steady:
                break
            if not (cleaner := block.version.without_chirps(self._foreign_slopes(block), carriers)):
                break
            block.version = cleaner
        block.version = block.version.above_rounding(received, index)
        return block

    def _foreign_slopes(self, block: _Block) -> np.ndarray:
        samples, envelope = block.version.samples, block.version.envelope
        labels = block.version.labels(self._sf)
        block.unjudged_tail = None
        for run in own_runs(labels, self._sf):
            first, last = run.start == 0, run.stop == len(labels)
            if can_judge(run, self._sf):
                foreign = is_impostor(samples, envelope.unit_scale, labels, run, self._sf)
                block.starts_with_impostor |= foreign and first
                block.ends_with_impostor |= foreign and last
            else:
                foreign = first and self._last is not None and self._last.ends_with_impostor
                if last:
                    block.unjudged_tail = np.where(np.arange(len(labels)) >= run.start, labels, NO_SLOPE)
            if not foreign:
                labels[run] = NO_SLOPE
        return labels

    def expects_carriers(self, index: int, received: Version) -> bool:
        due = self._carrier_until is None or index % PROBE_BLOCKS == 0 or received.envelope.steady
        if due and received.has_carrier:
            self._carrier_until = max(self._carrier_until or index, index + 1)  # longer only if it can be cut
        elif self._carrier_until is None:
            self._carrier_until = index
        return index < self._carrier_until
