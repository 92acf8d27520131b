"""From a reading's values to codewords, and to a packet that passes its own check."""

from collections.abc import Sequence
from itertools import takewhile
from statistics import median

import numpy as np

from sfstream.kernels.soft import MISSING_LLR
from sfstream.phy.blocks import is_whole_block
from sfstream.protocols.frame import Block, Frame
from sfstream.protocols.senders import senders
from sfstream.rx.decoding.decoders import Decoder
from sfstream.rx.demodulation.combining import SoftChirps, by_column
from sfstream.rx.items import DELIMITER_CHIRPS
from sfstream.rx.tracking.priors import UNMODELLED_BINS
from sfstream.rx.tracking.reading import Reader, Reading

MENDED_DOUBT = 1e-3  # a block that needs the decoder counts as read if it is less likely than this to be wrong


def _place_of(block: Block) -> slice:
    """Among the chirps behind the preamble."""
    return slice(DELIMITER_CHIRPS + block.first, DELIMITER_CHIRPS + block.chirps.stop)


def is_codeword(values: Sequence[int], block: Block, sf: int) -> bool:
    fits = all(value & mask == bits for value, (mask, bits) in zip(values, block.fixed, strict=False))
    return fits and is_whole_block(tuple(values), block.rows, sf)


def as_heard(values: np.ndarray, block: Block, sf: int) -> list[int] | None:
    """A block's values, if every copy is the same codeword."""
    heard = values[_place_of(block)].tolist()
    first = heard[: block.columns]
    return first if heard == first * block.copies and is_codeword(first, block, sf) else None


def _with_next_values(llrs: np.ndarray, reading: Reading, block: Block) -> np.ndarray:
    """A reading centres each peak on the nearest value that can be sent. Echoes can move one half-way to the next.

    That value scores the same, less the odds of the further move, for peaks that scatter by an unknown amount.
    """
    (count, size), place = llrs.shape, _place_of(block)
    if (stride := size >> block.rows) == 1:
        return llrs
    pulses = reading.offsets.start_chip - reading.offsets.cfo_bins
    chirps, values = np.arange(count), reading.values[place]
    moves = pulses[place] - np.median(np.diff(pulses[DELIMITER_CHIRPS:])) * chirps
    moves -= np.median(moves)
    scatter = np.sum(moves**2) + count * UNMODELLED_BINS**2
    costs = count / 2 * np.log1p(np.maximum(stride * (stride - 2 * np.abs(moves)), 0) / scatter)
    nexts = (values - stride * np.where(moves < 0, -1, 1)) % size
    llrs[chirps, nexts] = np.maximum(llrs[chirps, nexts], llrs[chirps, values] - costs)
    return llrs


def codeword(
    reader: Reader, reading: Reading, block: Block, decoder: Decoder, is_checked: bool = False
) -> list[int] | None:
    """None if it is in doubt. Where a check will tell, it is enough that half of its chirps are there."""
    if values := as_heard(reading.values, block, reader.baseband.channel.sf):
        return values
    own = Reading(reading.rows[_place_of(block)])
    soft = SoftChirps.of(reader.around(own.offsets), own.offsets, reader.foreseen(own, median(reading.snrs.tolist())))
    may_stray = is_checked or block.first == 0  # elsewhere, this may be a trial of how far apart the values lie
    llrs = _with_next_values(soft.llrs, reading, block) if may_stray else soft.llrs
    codewords = decoder(by_column(llrs, block.columns), block)
    is_read = codewords.error_probability < MENDED_DOUBT and codewords.llr > 0
    return (
        codewords.values[0].tolist()
        if is_read or (is_checked and codewords.llr > MISSING_LLR * block.columns / 2)
        else None
    )


def is_sound(frame: Frame, codewords: Sequence[list[int] | None], values: np.ndarray) -> bool:
    """Most of a check tail must be as some sender would have sent it."""
    if not all(codewords) or not (sound := senders(frame, [each for each in codewords if each])).nodes:
        return False
    tail = values[DELIMITER_CHIRPS + frame.tail.start :]
    return not frame.tail or 2 * (sound.tails == tail).sum(axis=1).max() > len(tail)


def sound_values(reader: Reader, reading: Reading, frame: Frame, decoder: Decoder) -> np.ndarray | None:
    """Those that were read, as the code mends them. None unless the packet then passes its check."""
    values, found = reading.values, (codeword(reader, reading, block, decoder, frame.checked) for block in frame.blocks)
    codewords = list(takewhile(bool, found))
    if len(codewords) < len(frame.blocks) or not is_sound(frame, codewords, values):
        return None
    for block, mended in zip(frame.blocks, codewords, strict=True):
        values[_place_of(block)] = (mended or []) * block.copies
    return values
