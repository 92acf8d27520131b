"""Weighting bursts down in time, each stretch by the noise floor over its own power."""

import numpy as np

from sfstream.kernels.bursts import lasting_levels, weigh
from sfstream.rx.frontend.interference.envelope import Envelope, spread
from sfstream.rx.frontend.interference.slopes import is_own
from sfstream.rx.frontend.interference.versions import Version

LOWEST_LEVEL_BIAS = 0.92  # the quietest of some dozens of windows of noise, over their mean
LOUD_WINDOW = 1.3  # over the floor, by seven standard deviations of a window of white noise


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
    if suspects is not None and (wanted := is_own(block.labels(suspects, sf), sf)).any():
        floors = np.maximum(floors, spread(own.levels * wanted))
    return block.once(("weighed", floors.tobytes()), lambda: _weighed(block, floors))


def _floors(before: np.ndarray, own: Envelope, after: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The floor under each window, and the windows that may hold a packet, if any."""
    width = len(own.levels) - 2
    levels = np.concatenate([before[1:-1], own.levels[1:-1], after[1:-1]])
    floors = spread(lasting_levels(levels, width))[width - 1 : 2 * width + 1] / LOWEST_LEVEL_BIAS
    loud = own.levels > LOUD_WINDOW * floors
    # A short or fading packet is a burst too, but a wanted one. It lasts three windows, or leaves the block.
    return floors, spread(loud) if loud[0] or loud[-1] or spread(loud, np.minimum).any() else None


def _weighed(block: Version, floors: np.ndarray) -> np.ndarray:
    own = block.envelope
    if not (loud := (own.powers > LOUD_WINDOW * floors) | (own.levels < own.powers)).any():
        return block.samples
    weigh(samples := block.samples.copy(), floors, spread(loud))
    return samples
