from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sfstream.phy import blocks

seeded = settings(derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize("sf", range(7, 13))
def test_words_and_values_map_one_to_one(sf):
    for rows in (sf, sf - 2):
        values = range(0, 2**sf, 2 ** (sf - rows))
        for column in range(8):
            words = [blocks.value_to_word(value, column, rows, sf) for value in values]
            assert [blocks.word_to_value(word, column, rows, sf) for word in words] == [*values]
            assert all((a ^ b).bit_count() == 1 for a, b in zip(words, words[1:] + words[:1], strict=True))


@seeded
@given(st.integers(7, 12), st.integers(5, 8), st.booleans(), st.lists(st.integers(0, 15), min_size=12, max_size=12))
def test_a_block_both_ways(sf, columns, reduced, nibbles):
    rows = sf - 2 * reduced
    values = blocks.encode_block(nibbles[:rows], columns, sf)
    assert len(values) == columns
    assert all(0 <= value < 2**sf and value % 2 ** (sf - rows) == 0 for value in values)
    assert blocks.decode_block(values, rows, sf) == nibbles[:rows]
    assert blocks.add_parity(values[:4], columns, rows, sf) == values


@seeded
@given(st.integers(7, 12), st.integers(5, 8), st.lists(st.integers(0, 4095), min_size=4, max_size=4))
def test_any_four_data_chirps_can_be_sent(sf, columns, values):
    values = [value % 2**sf for value in values]
    assert blocks.encode_block(blocks.decode_block(values, sf, sf), columns, sf)[:4] == values


@pytest.mark.parametrize(("columns", "distance"), [(5, 2), (6, 2), (7, 3), (8, 4)])
def test_the_codes_distance_in_chirps(columns, distance):
    codewords = [blocks.encode_block([nibble, 0, 0, 0, 0, 0, 0], columns, 7) for nibble in range(16)]
    differences = (sum(x != y for x, y in zip(a, b, strict=True)) for a, b in combinations(codewords, 2))
    assert min(differences) == distance
