"""One coding block: Hamming code, diagonal interleaver and Gray code, both ways.

A block is a bit matrix. Each row is the Hamming codeword of one nibble; each column is a *word*, which the
interleaver rotates and the Gray decoder turns into a chirp's value. The first four columns are data and the rest are
XORs of them, so the code acts on whole words.
"""

from collections.abc import Sequence
from functools import lru_cache

_HAMMING = (0b0001, 0b0010, 0b0100, 0b1000, 0b0111, 0b1110, 0b1011, 0b1101)
DATA_COLUMNS = 4
# A word with each of its bits in a byte of its own, so that four words add up to the rows' nibbles.
_SPREAD = [0]
for _row in range(12):
    _SPREAD += [lower | 1 << 8 * _row for lower in _SPREAD]
_GATHERED = {spread: word for word, spread in enumerate(_SPREAD)}


def column_masks(columns: int) -> tuple[int, ...]:
    """For each column, which of the four data words it is the XOR of."""
    return (*_HAMMING[:DATA_COLUMNS], 0b1111) if columns == 5 else _HAMMING[:columns]


def value_to_word(value: int, column: int, rows: int, sf: int) -> int:
    """A block of fewer rows than `sf` runs at reduced rate: its values' low bits are zero."""
    value = value >> sf - rows
    gray = (value ^ value >> 1) << column % rows
    return (gray | gray >> rows) & (1 << rows) - 1


def word_to_value(word: int, column: int, rows: int, sf: int) -> int:
    value = (word | word << rows) >> column % rows & (1 << rows) - 1
    value = value ^ value >> 1
    value = value ^ value >> 2
    value = value ^ value >> 4
    return (value ^ value >> 8) << sf - rows


def _encode_words(words: Sequence[int], columns: int, rows: int, sf: int) -> list[int]:
    a, b, c, d = words
    low, high = (0, a, b, a ^ b), (0, c, d, c ^ d)
    return [
        word_to_value(low[mask & 3] ^ high[mask >> 2], at, rows, sf) for at, mask in enumerate(column_masks(columns))
    ]


def _data_words(values: Sequence[int], rows: int, sf: int) -> list[int]:
    return [value_to_word(values[column], column, rows, sf) for column in range(DATA_COLUMNS)]


def encode_block(nibbles: Sequence[int], columns: int, sf: int) -> list[int]:
    """The chirp values of a block with one nibble per row."""
    packed = int.from_bytes(bytes(nibbles), "little")
    words = [_GATHERED[packed >> bit & _SPREAD[-1]] for bit in range(DATA_COLUMNS)]
    return _encode_words(words, columns, len(nibbles), sf)


def decode_block(values: Sequence[int], rows: int, sf: int) -> list[int]:
    """The nibbles that give a block these first four chirp values."""
    a, b, c, d = _data_words(values, rows, sf)
    return list((_SPREAD[a] | _SPREAD[b] << 1 | _SPREAD[c] << 2 | _SPREAD[d] << 3).to_bytes(rows, "little"))


def add_parity(values: Sequence[int], columns: int, rows: int, sf: int) -> list[int]:
    """The whole block that starts with these four chirp values."""
    return _encode_words(_data_words(values, rows, sf), columns, rows, sf)


@lru_cache(maxsize=256)
def is_whole_block(values: tuple[int, ...], rows: int, sf: int) -> bool:
    """Remembered, since each step of a receiver asks again."""
    return add_parity(values, len(values), rows, sf) == list(values)
