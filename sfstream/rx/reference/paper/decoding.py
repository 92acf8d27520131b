"""Opportunistic signal combining across the symbols of a block (Section 5.4, Eq. 11)."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations

import numpy as np

from sfstream.phy.blocks import DATA_COLUMNS, column_masks, word_to_value


@cache
def _values(column: int, sf: int) -> np.ndarray:
    """The chirp value of each word. The code's XORs hold between words, which interleaver and Gray code disguise."""
    return np.array([word_to_value(word, column, sf, sf) for word in range(2**sf)])


def _tried(symbols: np.ndarray, order: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The codewords that hold the peaks of the first three symbols in this order, as rows of values, and their sums."""
    columns, size = symbols.shape
    masks, tables = column_masks(columns), [_values(column, size.bit_length() - 1) for column in range(columns)]
    words = {0: np.zeros(size, int)}  # for each XOR of data words that is fixed so far: its word, for each H2
    for column in order:
        if masks[column] not in words:
            is_h2 = len(words) == 2 ** (DATA_COLUMNS - 1)
            word = np.arange(size) if is_h2 else symbols[column][tables[column]].argmax()
            words |= {mask ^ masks[column]: known ^ word for mask, known in words.items()}
    values = np.array([table[words[mask]] for table, mask in zip(tables, masks, strict=True)])
    return values.T, np.take_along_axis(symbols, values, axis=1).sum(axis=0)


def _strongest(symbols: np.ndarray) -> list[int]:
    return np.argsort(-symbols.max(axis=1), kind="stable").tolist()


def opportunistic_decode(symbols: np.ndarray) -> list[int]:
    """The block's values, from its symbols' magnitudes: shape (columns, 2^sf).

    H1 is the three strongest symbols, H2 one more that is independent of them, and every value of H2 is tried.
    Any three symbols of LoRa's codes are independent.
    """
    codewords, sums = _tried(symbols, _strongest(symbols))
    return codewords[sums.argmax()].tolist()


def is_outdone(symbols: np.ndarray, values: Sequence[int]) -> bool:
    """Our addition: whether another choice of H1 leads to a higher sum, as it does when one of the three was noise."""
    order = _strongest(symbols)
    for trusted in combinations(order, DATA_COLUMNS - 1):
        codewords, sums = _tried(symbols, [*trusted, *order])
        if (sums[(codewords != values).any(axis=1)] > symbols[np.arange(len(symbols)), values].sum()).any():
            return True
    return False
