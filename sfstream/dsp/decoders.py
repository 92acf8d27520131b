"""Block decoders: from each column's log-likelihood per chirp value to ranked codewords."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from sfstream.dsp import list_decoder
from sfstream.phy.blocks import DATA_COLUMNS, add_parity, column_masks, decode_block, word_to_value
from sfstream.protocols.frame import Block

LIST_SIZE = 16
CLEAR_DOUBT = 1e-6
DISTANCES = {1: 1, 5: 2, 6: 2, 7: 3, 8: 4}  # the fewest columns in which two codewords differ
# Column masks in the list decoder's order. The first pair is pilot and header; at 4/6 the erased columns pair up.
_CUBE = (0b0001, 0b0010, 0b0100, 0b0111, 0b1000, 0b1011, 0b1101, 0b1110)
_CUBE_4_6 = (0b0001, 0b0111, 0b0010, 0b0100, 0b1000, 0b1110, 0b1011, 0b1101)


class Decoded(NamedTuple):
    values: np.ndarray  # (codewords, columns), best first
    shares: np.ndarray  # each codeword's posterior probability
    unlisted: float  # that of all the others
    evidence: float  # ln of the mean likelihood over every codeword

    @property
    def doubt(self) -> float:
        """The chance that the best is wrong."""
        return float(self.shares[1:].sum()) + self.unlisted


Decoder = Callable[[np.ndarray, Block, int], Decoded]


@cache
def _values_by_word(columns: int, rows: int, sf: int) -> np.ndarray:
    words = np.arange(2**rows)
    return np.array([word_to_value(words, column, rows, sf) for column in range(columns)])  # type: ignore[arg-type]


def _by_word(soft: np.ndarray, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Undo Gray code and interleaver, so that parity is an XOR, and rule out what the frame rules out."""
    values = _values_by_word(block.columns, block.rows, soft.shape[1].bit_length() - 1)
    scores = soft[np.arange(block.columns)[:, None], values].astype(float)
    for column, (mask, bits) in enumerate(block.fixed):
        if mask:
            scores[column, values[column] & mask != bits] = -np.inf
    if block.known_rows:
        low_bits = np.arange(2**block.rows) % 2 ** len(block.known_rows)
        for column, mask in enumerate(column_masks(block.columns)):
            word = sum((nibble & mask).bit_count() % 2 << row for row, nibble in enumerate(block.known_rows))
            scores[column, low_bits != word] = -np.inf
    return values, scores


def _search(likelihoods: np.ndarray, size: int) -> tuple[np.ndarray, float]:
    columns = len(likelihoods)
    if columns == 1:
        order = np.argsort(-likelihoods[0])
        return order[:size, None], likelihoods[0, order[size:]].sum()
    if columns == 5:
        return list_decoder.parity_check(likelihoods, size)
    places = [(_CUBE_4_6 if columns == 6 else _CUBE).index(mask) for mask in column_masks(columns)]
    cube = np.ones((len(_CUBE), likelihoods.shape[1]))
    cube[places] = likelihoods
    words, left_out = list_decoder.reed_muller(cube, size)
    return words[:, places], left_out


def _clear(soft: np.ndarray, block: Block) -> Decoded | None:
    """Each column's best value, if together they are a codeword that no other can rival."""
    sf, distance = soft.shape[1].bit_length() - 1, DISTANCES[block.columns]
    best, total, margin = list_decoder.peaks(np.ascontiguousarray(soft, np.float32), 2 ** (sf - block.rows))
    # A codeword that differs in one more column costs another margin, and there are 2^rows times as many of those.
    spare = 2**block.rows * math.exp(-margin)
    rivals = (
        math.comb(block.columns, distance) * spare * math.exp(-margin * (distance - 1)) * (1 + spare) ** block.columns
    )
    if rivals > CLEAR_DOUBT:
        return None
    values = best.tolist()
    if block.columns > 1 and add_parity(values, block.columns, block.rows, sf) != values:
        return None
    if any(value & mask != bits for value, (mask, bits) in zip(values, block.fixed, strict=False)):
        return None
    if block.known_rows and tuple(decode_block(values, block.rows, sf)[: len(block.known_rows)]) != block.known_rows:
        return None
    return Decoded(best[None], np.array([1 - rivals]), rivals, total)


def list_decode(soft: np.ndarray, block: Block, size: int = LIST_SIZE) -> Decoded:
    """Near maximum likelihood."""
    free_bits = min(block.columns, DATA_COLUMNS) * (block.rows - len(block.known_rows))
    free_bits -= sum(mask.bit_count() for mask, _ in block.fixed)
    if clear := _clear(soft, block):
        return clear._replace(evidence=clear.evidence - free_bits * math.log(2))
    values, scores = _by_word(soft, block)
    peaks, columns = scores.max(axis=1, keepdims=True), np.arange(block.columns)
    likelihoods = np.exp(np.maximum(scores - peaks, -80)) * (scores > -np.inf)
    words, left_out = _search(likelihoods, size)
    masses = likelihoods[columns, words].prod(axis=1)
    if not masses.any():  # even the best codeword is lost in the transforms' rounding
        return Decoded(values[None, :, 0], np.zeros(1), 1.0, -math.inf)
    order, total = np.argsort(-masses, kind="stable"), masses.sum() + left_out
    evidence = math.log(total) + peaks.sum() - free_bits * math.log(2)
    return Decoded(values[columns, words[order]], masses[order] / total, left_out / total, evidence)


def _judged(words: np.ndarray, soft: np.ndarray, block: Block, size: int) -> Decoded:
    """One codeword, however chosen, with the posterior that the list decoder gives it."""
    chosen = _by_word(soft, block)[0][np.arange(block.columns), words]
    listed = list_decode(soft, block, size)
    same = (listed.values == chosen).all(axis=1)
    others = listed.shares[~same].sum() + listed.unlisted
    return Decoded(chosen[None], np.array([listed.shares[same].sum()]), others, listed.evidence)


def _spanned(masks: list[int]) -> dict[int, int]:
    """For every XOR of these masks, which of them it takes."""
    table = {0: 0}
    for index, mask in enumerate(masks):
        table |= {known ^ mask: used | 1 << index for known, used in table.items()}
    return table


def opportunistic(soft: np.ndarray, block: Block, size: int = LIST_SIZE) -> Decoded:
    """The paper's search: trust the three strongest chirps, and try every value of a fourth."""
    if block.columns == 1:
        return list_decode(soft, block, size)
    scores, masks = _by_word(soft, block)[1], column_masks(block.columns)
    strongest = [int(column) for column in np.argsort(-scores.max(axis=1))]
    trusted = strongest[:3]
    fourth = next(column for column in strongest if masks[column] not in _spanned([masks[c] for c in trusted]))
    free = [*(np.full(scores.shape[1], scores[column].argmax()) for column in trusted), np.arange(scores.shape[1])]
    recipes = _spanned([masks[column] for column in (*trusted, fourth)])
    words = np.array([np.bitwise_xor.reduce([w for i, w in enumerate(free) if recipes[m] >> i & 1]) for m in masks])
    return _judged(words[:, np.take_along_axis(scores, words, 1).sum(axis=0).argmax()], soft, block, size)


def per_symbol(soft: np.ndarray, block: Block, size: int = LIST_SIZE) -> Decoded:
    """A stock receiver's way: decide each chirp alone, then correct each row's Hamming codeword."""
    if block.columns == 1:
        return list_decode(soft, block, size)
    rows = np.arange(block.rows)
    heard = _by_word(soft, block)[1].argmax(axis=1) >> rows[:, None] & 1
    code = np.bitwise_count(np.arange(16)[:, None] & np.array(column_masks(block.columns))) & 1
    # On a tie, the data bits stand as heard.
    costs = (heard[:, None] != code) @ np.where(np.arange(block.columns) < DATA_COLUMNS, 1.01, 1)
    return _judged((code[costs.argmin(axis=1)].astype(int) << rows[:, None]).sum(axis=0), soft, block, size)


DECODERS: dict[str, Decoder] = {"list": list_decode, "opportunistic": opportunistic, "per-symbol": per_symbol}
