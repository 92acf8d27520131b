"""One coding block: Hamming code, diagonal interleaver and Gray code, both ways.

A block is a bit matrix. Each row is the Hamming codeword of one nibble; each column is a *word*, which the
interleaver rotates and the Gray decoder turns into a chirp's value. The first four columns are data and the rest are
XORs of them, so the code acts on whole words.
"""

from collections.abc import Sequence

_HAMMING = (0b0001, 0b0010, 0b0100, 0b1000, 0b0111, 0b1110, 0b1011, 0b1101)
DATA_COLUMNS = 4


def column_masks(columns: int) -> tuple[int, ...]:
    """For each column, which of the four data words it is the XOR of."""
    return (*_HAMMING[:DATA_COLUMNS], 0b1111) if columns == 5 else _HAMMING[:columns]


def _rotate_left(word: int, places: int, rows: int) -> int:
    places %= rows
    return (word << places | word >> (rows - places)) & (1 << rows) - 1


def value_to_word(value: int, column: int, rows: int, sf: int) -> int:
    """A block of fewer rows than `sf` runs at reduced rate: its values' low bits are zero."""
    value >>= sf - rows
    return _rotate_left(value ^ value >> 1, column, rows)


def word_to_value(word: int, column: int, rows: int, sf: int) -> int:
    value = _rotate_left(word, -column, rows)
    for shift in (1, 2, 4, 8):
        value = value ^ value >> shift
    return value << (sf - rows)


def _encode_words(words: Sequence[int], columns: int, rows: int, sf: int) -> list[int]:
    values = []
    for column, mask in enumerate(column_masks(columns)):
        mixed = 0
        for position, word in enumerate(words):
            mixed ^= word * (mask >> position & 1)
        values.append(word_to_value(mixed, column, rows, sf))
    return values


def _data_words(values: Sequence[int], rows: int, sf: int) -> list[int]:
    return [value_to_word(values[column], column, rows, sf) for column in range(DATA_COLUMNS)]


def encode_block(nibbles: Sequence[int], columns: int, sf: int) -> list[int]:
    """The chirp values of a block with one nibble per row."""
    words = [sum((nibble >> bit & 1) << row for row, nibble in enumerate(nibbles)) for bit in range(DATA_COLUMNS)]
    return _encode_words(words, columns, len(nibbles), sf)


def decode_block(values: Sequence[int], rows: int, sf: int) -> list[int]:
    """The nibbles that give a block these first four chirp values."""
    a, b, c, d = _data_words(values, rows, sf)
    return [a >> row & 1 | (b >> row & 1) << 1 | (c >> row & 1) << 2 | (d >> row & 1) << 3 for row in range(rows)]


def add_parity(values: Sequence[int], columns: int, rows: int, sf: int) -> list[int]:
    """The whole block that starts with these four chirp values."""
    return _encode_words(_data_words(values, rows, sf), columns, rows, sf)
