"""The steps of interference suppression, in order, over successive blocks of a channel."""

from dataclasses import dataclass

import numpy as np

from sfstream.kernels.moments import WINDOW
from sfstream.rx.frontend.interference.carriers import HOP
from sfstream.rx.frontend.interference.envelope import Envelope, survey
from sfstream.rx.frontend.interference.same_slope import can_judge, is_impostor, own_runs
from sfstream.rx.frontend.interference.slopes import NO_SLOPE
from sfstream.rx.frontend.interference.versions import Version
from sfstream.rx.frontend.interference.weights import weigh_bursts

MARGIN = HOP + WINDOW  # samples that a block needs either side
PROBE_BLOCKS = 8  # a carrier too weak to show in the envelope is looked for this often: twice a second
HOLD_BLOCKS = 2 * PROBE_BLOCKS  # outlasts one probe that misses
UNLABELLED_SF = 5  # a window holds too many of its chirps to show their slope, so a packet would be weighed as a burst
CHIRP_ROUNDS = 2  # one for each foreign packet on the air at once; each round costs as much time again


def block_samples(bandwidth_hz: float) -> int:
    """About 63 ms, and more below 125 kHz. With a window either side, it is a whole number of hops."""
    return 4 * HOP * max(1, round(bandwidth_hz / 125e3)) - 2 * WINDOW


@dataclass
class _Block:
    version: Version
    # Chirps of the channel's own slope that cross an edge, too few here to judge, follow the neighbour's verdict.
    starts_with_impostor: bool = False
    ends_with_impostor: bool = False
    unjudged_tail: np.ndarray | None = None  # labels


class Suppressor:
    """Takes successive blocks and gives each back one block later, once it knows whether a burst in it ends."""

    def __init__(self, sf: int) -> None:
        self._sf = sf
        self._carrier_until: int | None = None  # a block's index
        self._held: _Block | None = None
        self._before: Envelope | None = None  # of the block before the held one

    def push(self, index: int, received: Version) -> np.ndarray | None:
        """Take a block with its margins. Return the one before, without margins; other SFs may hold the same array."""
        block = self._cancel(index, received)
        held, self._held = self._held, block
        if not held:
            return None
        version = held.version
        if block.starts_with_impostor and held.unjudged_tail is not None:
            version = version.without_chirps(held.unjudged_tail) or version
        before, self._before = self._before or survey(np.zeros_like(version.samples)), version.envelope
        if self._sf <= UNLABELLED_SF:
            return version.samples[WINDOW:-WINDOW]
        return weigh_bursts(version, before, block.version.envelope, self._sf)[WINDOW:-WINDOW]

    def _cancel(self, index: int, received: Version) -> _Block:
        carriers = self._expects_carriers(index, received)
        block = _Block(received.without_carriers if carriers else received)
        for _ in range(CHIRP_ROUNDS):
            if not block.version.envelope.steady:
                break
            if not (cleaner := block.version.without_chirps(self._foreign_slopes(block), carriers)):
                break
            block.version = cleaner
        return block

    def _foreign_slopes(self, block: _Block) -> np.ndarray:
        samples, envelope = block.version.samples, block.version.envelope
        labels = block.version.labels(envelope.powers > 0, self._sf)
        block.unjudged_tail = None
        for run in own_runs(labels, self._sf):
            first, last = run.start == 0, run.stop == len(labels)
            if can_judge(run, self._sf):
                foreign = is_impostor(samples, envelope.unit_scale, labels, run, self._sf)
                block.starts_with_impostor |= foreign and first
                block.ends_with_impostor |= foreign and last
            else:
                foreign = first and self._held is not None and self._held.ends_with_impostor
                if last:
                    block.unjudged_tail = np.where(np.arange(len(labels)) >= run.start, labels, NO_SLOPE)
            if not foreign:
                labels[run] = NO_SLOPE
        return labels

    def _expects_carriers(self, index: int, received: Version) -> bool:
        due = self._carrier_until is None or index % PROBE_BLOCKS == 0 or received.envelope.steady
        if due and received.has_carrier:
            self._carrier_until = index + HOLD_BLOCKS
        elif self._carrier_until is None:
            self._carrier_until = index
        return index < self._carrier_until
