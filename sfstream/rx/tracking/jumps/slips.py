"""A jump among loud, unknown chirps. If it is over half the values' spacing, the reading loop takes it for values."""

from collections.abc import Iterator

import numpy as np

from sfstream.protocols.frame import Block, Frame
from sfstream.rx.channel import Channel
from sfstream.rx.items import DELIMITER_CHIRPS
from sfstream.rx.tracking.priors import jump_steps
from sfstream.rx.tracking.read_values import as_heard, is_sound
from sfstream.rx.tracking.reading import Reading


def _sizes(channel: Channel, block: Block) -> list[int]:
    """The bins by which a jump can leave a block's values off, the smallest first."""
    stride, reach = 2**channel.sf >> block.rows, int(jump_steps(channel).max(initial=0)) // 2
    return [sign * bins for bins in range(stride, reach + stride // 2 + 1, stride) for sign in (1, -1)]


def slipped_codeword(reading: Reading, block: Block, channel: Channel) -> list[int] | None:
    """Of the first block, after a jump among the down-chirps."""
    moved = ((reading.values - bins) % 2**channel.sf for bins in _sizes(channel, block))
    return next(filter(None, (as_heard(values, block, channel.sf) for values in moved)), None)


def without_slip(reading: Reading, frame: Frame, channel: Channel) -> tuple[Reading, list[int]]:
    """With the place of the jump, if just one explains why some blocks are no codewords."""
    heard = reading.values
    bad = next((at for at, block in enumerate(frame.blocks) if not as_heard(heard, block, frame.sf)), None)
    slips = list(_slips(heard, frame, channel, bad)) if bad is not None and frame.checked else []
    return (reading.slipped(*slips[0], 2**frame.sf), [slips[0][0]]) if len(slips) == 1 else (reading, [])


def _slips(heard: np.ndarray, frame: Frame, channel: Channel, first_bad: int) -> Iterator[tuple[int, int]]:
    """Only code and check show where and how far."""
    near = frame.blocks[max(0, first_bad - 1) : first_bad + 2]
    places = range(DELIMITER_CHIRPS + near[0].first, DELIMITER_CHIRPS + frame.blocks[first_bad].chirps.stop)
    for bins in _sizes(channel, near[-1]):
        moved = (heard - bins) % 2**frame.sf
        if first_bad + 1 < len(frame.blocks) and not as_heard(moved, near[-1], frame.sf):
            continue
        for place in places:
            values = np.append(heard[:place], moved[place:])
            fits = all(as_heard(values, block, frame.sf) for block in near)
            if fits and is_sound(frame, [as_heard(values, block, frame.sf) for block in frame.blocks], values):
                yield place, bins
