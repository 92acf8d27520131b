"""The decoders against exhaustive search, at four bits a word."""

from functools import cache
from itertools import product

import numpy as np
import pytest

from sfstream.phy.blocks import add_parity
from sfstream.protocols.frame import Block
from sfstream.rx.decoding.decoders import decoder_for, list_decode
from sfstream.rx.statistics import log_sum

ROWS = 4


@cache
def codewords(columns):
    return np.array([add_parity(data, columns, ROWS, ROWS) for data in product(range(2**ROWS), repeat=4)])


def trial(columns, power, rng):
    """What was sent, its log-likelihoods, and every codeword's score."""
    sent = codewords(columns)[rng.integers(2 ** (4 * ROWS))]
    heard = rng.normal(size=(columns, 2**ROWS)) * np.sqrt(2 * power)
    heard[np.arange(columns), sent] += 2 * power
    soft = heard.astype(np.float32)
    return sent, soft, soft[np.arange(columns), codewords(columns)].sum(axis=1, dtype=float)


@pytest.mark.parametrize(("columns", "power"), [(5, 2.5), (6, 2.0), (7, 1.6), (8, 1.4)])
def test_list_decoding_is_near_maximum_likelihood(columns, power):
    rng, agreed, best_was_wrong, misjudged = np.random.default_rng(columns), 0, 0, []
    for _ in range(150):
        sent, soft, scores = trial(columns, power, rng)
        decoded, best = list_decode(soft, Block(0, columns, ROWS)), codewords(columns)[scores.argmax()]
        assert all(add_parity(word, columns, ROWS, ROWS) == word for word in decoded.values.tolist())
        assert decoded.probabilities.sum() + decoded.unlisted == pytest.approx(1)
        agreed += (decoded.values[0] == best).all()
        best_was_wrong += (best != sent).any()
        misjudged.append(abs(decoded.llr - (log_sum(scores) - np.log(len(scores)))))
    assert best_was_wrong > 15  # so the test is run where decoding is hard
    assert agreed >= 149
    assert max(misjudged) < (1e-4 if columns < 7 else 0.1)


@pytest.mark.parametrize("columns", range(5, 9))
def test_a_clear_block_understates_no_rival(columns):
    rng, shortcuts = np.random.default_rng(0), 0
    for _ in range(40):
        _, soft, scores = trial(columns, 20, rng)
        decoded = list_decode(soft, Block(0, columns, ROWS))
        shortcuts += len(decoded.values) == 1
        assert decoded.error_probability >= 0.9 * np.exp(log_sum(np.sort(scores)[:-1]) - log_sum(scores))
    assert shortcuts


def test_known_bits_and_rows_restrict_the_search():
    rng, block = np.random.default_rng(0), Block(0, 8, ROWS, fixed=((0xF, 0x8), (0xC, 0x4)))
    allowed = (codewords(8)[:, 0] == 8) & (codewords(8)[:, 1] & 0xC == 4)
    for _ in range(20):
        _, soft, scores = trial(8, 0.5, rng)
        assert list_decode(soft, block).values[0].tolist() == codewords(8)[allowed][scores[allowed].argmax()].tolist()
        assert len(list_decode(soft, Block(0, 8, ROWS, known_rows=(1, 2, 3, 4))).values) == 1


@pytest.mark.parametrize("columns", [7, 8])
def test_each_decoder_beats_the_simpler_one(columns):
    rng, right = np.random.default_rng(1), np.zeros(3)
    for _ in range(200):
        sent, soft, _ = trial(columns, 2, rng)
        right += [
            (decoder_for(name, 16)(soft, Block(0, columns, ROWS)).values[0] == sent).all()
            for name in ("per-symbol", "opportunistic", "list")
        ]
    assert 0 < right[0] < right[1] < right[2]
