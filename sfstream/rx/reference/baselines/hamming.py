"""A stock receiver's decoder: each symbol's highest peak, then the Hamming code."""

from collections.abc import Sequence

import numpy as np

from sfstream.phy.blocks import DATA_COLUMNS, column_masks, encode_block, value_to_word

CORRECTING_COLUMNS = 7  # from 4/7 on, the code's distance is at least 3


def hard_decisions(symbols: np.ndarray, rows: int) -> list[int]:
    """A block of fewer rows than the SF runs at reduced rate: its peaks are rounded to multiples of 4."""
    size = symbols.shape[1]
    step = size >> rows
    return [(int(peak) + step // 2) // step * step % size for peak in symbols.argmax(axis=1)]


def hamming_decode(values: Sequence[int], rows: int, sf: int) -> list[int]:
    """The valid block nearest to these values, row by row. At 4/5 and 4/6 the code corrects nothing."""
    if len(values) < DATA_COLUMNS:
        return list(values)
    masks = column_masks(len(values) if len(values) >= CORRECTING_COLUMNS else DATA_COLUMNS)
    words = [value_to_word(value, column, rows, sf) for column, value in enumerate(values[: len(masks)])]
    heard = np.array(words) >> np.arange(rows)[:, None] & 1
    codewords = np.array([[(nibble & mask).bit_count() % 2 for mask in masks] for nibble in range(16)])
    nibbles = (heard[:, None] != codewords).sum(axis=2).argmin(axis=1)
    return encode_block(nibbles.tolist(), len(values), sf)


def corrections(values: Sequence[int], rows: int, sf: int) -> int:
    """How many of these values the code disagrees with."""
    return sum(a != b for a, b in zip(values, hamming_decode(values, rows, sf), strict=True))
