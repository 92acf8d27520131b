"""Weighting bursts down in time, each stretch by the noise floor over its own power."""

import numpy as np

from sfstream.kernels.bursts import LOUD_WINDOW, LOWEST_LEVEL_BIAS, find_floors, raise_floors, weigh
from sfstream.rx.frontend.interference.envelope import Envelope
from sfstream.rx.frontend.interference.slopes import is_own
from sfstream.rx.frontend.interference.versions import Version


def is_rising(before: Envelope, own: Envelope) -> bool:
    """Whether a block ends well above the floor, so that only what follows can tell a burst from a step."""
    return own.last_level > LOUD_WINDOW * min(before.lowest_level, own.lowest_level) / LOWEST_LEVEL_BIAS


def weigh_bursts(block: Version, before: Envelope | None, after: Envelope | None, sf: int) -> np.ndarray:
    """A block's samples, weighed. The envelopes are its neighbours', each with a window of margin either side.

    A neighbour that is not known is taken to mirror the block.
    """
    own = block.envelope
    lowest = min((before or own).lowest_level, own.lowest_level, (after or own).lowest_level)
    if not own.spiky and own.highest_power <= LOUD_WINDOW * lowest / LOWEST_LEVEL_BIAS:
        return block.samples
    earlier, later = (each.levels if each else own.levels[::-1] for each in (before, after))
    floors, suspects = block.once(("floors", earlier.tobytes(), later.tobytes()), lambda: _floors(earlier, own, later))
    if suspects is not None:
        floors = floors.copy()
        raise_floors(floors, own.levels, is_own(block.labels(sf, suspects), sf))
    return block.once(("weighed", floors.tobytes()), lambda: _weighed(block, floors))


def _floors(before: np.ndarray, own: Envelope, after: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The floor under each window, and the windows that may hold a packet, if any."""
    floors, suspects = np.empty(len(own.levels)), np.empty(len(own.levels), bool)
    may_hold_packet = find_floors(np.concatenate([before[1:-1], own.levels[1:-1], after[1:-1]]), floors, suspects)
    return floors, suspects if may_hold_packet else None


def _weighed(block: Version, floors: np.ndarray) -> np.ndarray:
    own = block.envelope
    if not (loud := (own.powers > LOUD_WINDOW * floors) | (own.levels < own.powers)).any():
        return block.samples
    weigh(samples := block.samples.copy(), floors, loud)
    return samples
