"""Opportunistic signal combining across the symbols of a block (Section 5.4, Eq. 11)."""

from functools import cache

import numpy as np

from sfstream.phy.blocks import DATA_COLUMNS, column_masks, word_to_value


@cache
def _values(column: int, sf: int) -> np.ndarray:
    """The chirp value of each word. The code's XORs hold between words, which interleaver and Gray code disguise."""
    return np.array([word_to_value(word, column, sf, sf) for word in range(2**sf)])


def opportunistic_decode(symbols: np.ndarray) -> list[int]:
    """The block's values, from its symbols' magnitudes: shape (columns, 2^sf).

    H1 is the three strongest symbols, H2 one more that is independent of them, and every value of H2 is tried.
    Any three symbols of LoRa's codes are independent.
    """
    columns, size = symbols.shape
    masks, tables = column_masks(columns), [_values(column, size.bit_length() - 1) for column in range(columns)]
    by_word = [symbol[table] for symbol, table in zip(symbols, tables, strict=True)]
    words = {0: np.zeros(size, int)}  # for each XOR of data words that is fixed so far: its word, for each H2
    for column in np.argsort(-symbols.max(axis=1), kind="stable"):
        if masks[column] not in words:
            is_h2 = len(words) == 2 ** (DATA_COLUMNS - 1)
            word = np.arange(size) if is_h2 else by_word[column].argmax()
            words |= {mask ^ masks[column]: known ^ word for mask, known in words.items()}
    best = np.sum([by_word[column][words[mask]] for column, mask in enumerate(masks)], axis=0).argmax()
    return [int(table[words[mask][best]]) for table, mask in zip(tables, masks, strict=True)]
