"""Block decoders: from each column's log-likelihood per chirp value to ranked codewords."""

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from typing import Any, Literal

import numpy as np

from sfstream.kernels import list_decoder
from sfstream.phy.blocks import DATA_COLUMNS, column_masks, decode_block, is_whole_block, word_to_value
from sfstream.protocols.frame import Block
from sfstream.rx import work
from sfstream.rx.items import Codewords
from sfstream.support.errors import require

LIST_SIZE = 16
CLEAR = 1e-6  # a block whose rivals are together less likely than this needs no list
DISTANCES = {1: 1, 5: 2, 6: 2, 7: 3, 8: 4}  # the fewest columns in which two codewords differ
# Column masks in the list decoder's order. The first pair is pilot and header; at 4/6 the erased columns pair up.
_CUBE = (0b0001, 0b0010, 0b0100, 0b0111, 0b1000, 0b1011, 0b1101, 0b1110)
_CUBE_4_6 = (0b0001, 0b0111, 0b0010, 0b0100, 0b1000, 0b1110, 0b1011, 0b1101)


Decoder = Callable[[np.ndarray, Block], Codewords]
DecoderChoice = (
    Literal["list", "opportunistic", "per-symbol"] | Callable[[np.ndarray, Block], Codewords | Sequence[int]]
)


@cache
def _values_by_word(columns: int, rows: int, sf: int) -> np.ndarray:
    words = np.arange(2**rows)
    return np.array([word_to_value(words, column, rows, sf) for column in range(columns)])  # type: ignore[arg-type]


@lru_cache(maxsize=32)
def _ruled_out(block: Block, sf: int) -> np.ndarray:
    """For each column and word: minus infinity where the frame rules it out, and otherwise zero."""
    values = _values_by_word(block.columns, block.rows, sf)
    scores = np.zeros(values.shape)
    for column, (mask, bits) in enumerate(block.fixed):
        scores[column, values[column] & mask != bits] = -np.inf
    if block.known_rows:
        low_bits = np.arange(2**block.rows) % 2 ** len(block.known_rows)
        for column, mask in enumerate(column_masks(block.columns)):
            word = sum((nibble & mask).bit_count() % 2 << row for row, nibble in enumerate(block.known_rows))
            scores[column, low_bits != word] = -np.inf
    return scores


def _by_word(soft: np.ndarray, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Undo Gray code and interleaver, so that parity is an XOR."""
    sf = soft.shape[1].bit_length() - 1
    values = _values_by_word(block.columns, block.rows, sf)
    scores = soft.take(values + soft.shape[1] * np.arange(block.columns)[:, None]).astype(float)
    return values, scores + _ruled_out(block, sf) if block.fixed or block.known_rows else scores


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


def _clear(soft: np.ndarray, block: Block) -> Codewords | None:
    """Each column's best value, if together they are a codeword that no other can rival."""
    sf, distance = soft.shape[1].bit_length() - 1, DISTANCES[block.columns]
    best, total, margin = list_decoder.peaks(np.ascontiguousarray(soft, np.float32), 2 ** (sf - block.rows))
    # A codeword that differs in one more column costs another margin, and there are 2^rows times as many of those.
    spare = 2**block.rows * math.exp(-margin)
    rivals = (
        math.comb(block.columns, distance) * spare * math.exp(-margin * (distance - 1)) * (1 + spare) ** block.columns
    )
    if rivals > CLEAR:
        return None
    values = best.tolist()
    if block.columns > 1 and not is_whole_block(tuple(values), block.rows, sf):
        return None
    if any(value & mask != bits for value, (mask, bits) in zip(values, block.fixed, strict=False)):
        return None
    if block.known_rows and tuple(decode_block(values, block.rows, sf)[: len(block.known_rows)]) != block.known_rows:
        return None
    return Codewords(best[None], np.array([1 - rivals]), rivals, total)


def list_decode(soft: np.ndarray, block: Block, size: int = LIST_SIZE) -> Codewords:
    """Near maximum likelihood."""
    if clear := _clear(soft, block):
        return clear._replace(llr=clear.llr - block.free_bits * math.log(2))
    values, scores = _by_word(soft, block)
    peaks, columns = scores.max(axis=1, keepdims=True), np.arange(block.columns)
    likelihoods = np.exp(np.maximum(scores - peaks, -80)) * (scores > -np.inf)
    words, left_out = _search(likelihoods, size)
    work.spend(bins=likelihoods.size * (1 + len(words) / 4))
    masses = likelihoods[columns, words].prod(axis=1)
    if not masses.any():  # even the best codeword is lost in the transforms' rounding
        return Codewords(values[None, :, 0], np.zeros(1), 1.0, -math.inf)
    order, total = np.argsort(-masses, kind="stable"), masses.sum() + left_out
    llr = math.log(total) + peaks.sum() - block.free_bits * math.log(2)
    return Codewords(values[columns, words[order]], masses[order] / total, left_out / total, llr)


def _as_values(words: np.ndarray, soft: np.ndarray, block: Block) -> np.ndarray:
    return _by_word(soft, block)[0][np.arange(block.columns), words]


def _judged(chosen: np.ndarray, soft: np.ndarray, block: Block, size: int) -> Codewords:
    """One codeword, however chosen, with the posterior that the list decoder gives it."""
    listed = list_decode(soft, block, size)
    same = (listed.values == chosen).all(axis=1)
    others = listed.probabilities[~same].sum() + listed.unlisted
    return Codewords(chosen[None], np.array([listed.probabilities[same].sum()]), others, listed.llr)


def _spanned(masks: list[int]) -> dict[int, int]:
    """For every XOR of these masks, which of them it takes."""
    table = {0: 0}
    for index, mask in enumerate(masks):
        table |= {known ^ mask: used | 1 << index for known, used in table.items()}
    return table


def opportunistic(soft: np.ndarray, block: Block) -> np.ndarray:
    """The paper's search: trust the three strongest chirps, and try every value of a fourth."""
    if block.columns == 1:
        return list_decode(soft, block).values[0]
    scores, masks = _by_word(soft, block)[1], column_masks(block.columns)
    strongest = [int(column) for column in np.argsort(-scores.max(axis=1))]
    trusted = strongest[:3]
    fourth = next(column for column in strongest if masks[column] not in _spanned([masks[c] for c in trusted]))
    free = [*(np.full(scores.shape[1], scores[column].argmax()) for column in trusted), np.arange(scores.shape[1])]
    recipes = _spanned([masks[column] for column in (*trusted, fourth)])
    words = np.array([np.bitwise_xor.reduce([w for i, w in enumerate(free) if recipes[m] >> i & 1]) for m in masks])
    return _as_values(words[:, np.take_along_axis(scores, words, 1).sum(axis=0).argmax()], soft, block)


def per_symbol(soft: np.ndarray, block: Block) -> np.ndarray:
    """A stock receiver's way: decide each chirp alone, then correct each row's Hamming codeword."""
    if block.columns == 1:
        return list_decode(soft, block).values[0]
    rows = np.arange(block.rows)
    heard = _by_word(soft, block)[1].argmax(axis=1) >> rows[:, None] & 1
    code = np.bitwise_count(np.arange(16)[:, None] & np.array(column_masks(block.columns))) & 1
    # On a tie, the data bits stand as heard.
    costs = (heard[:, None] != code) @ np.where(np.arange(block.columns) < DATA_COLUMNS, 1.01, 1)
    return _as_values((code[costs.argmin(axis=1)].astype(int) << rows[:, None]).sum(axis=0), soft, block)


def decoder_for(choice: DecoderChoice, list_size: int) -> Decoder:
    """A decoder that names one codeword gets its probability from the list decoder, so `verified` stays as strict."""
    named = {"list": partial(list_decode, size=list_size), "opportunistic": opportunistic, "per-symbol": per_symbol}
    require(
        callable(choice) or choice in named, f"decoder must be a function or one of {', '.join(named)}, not {choice!r}"
    )
    decode: Callable[[np.ndarray, Block], Any] = choice if callable(choice) else named[choice]  # type: ignore[assignment]

    def decoder(soft: np.ndarray, block: Block) -> Codewords:
        result = decode(soft, block)
        if isinstance(result, Codewords):
            return result
        values = np.asarray(result)
        require(
            values.shape == (block.columns,)
            and values.dtype.kind in "iu"
            and ((values >= 0) & (values < soft.shape[1])).all(),
            f"a decoder must return Codewords, or {block.columns} chirp values from 0 to {soft.shape[1] - 1}, "
            f"not {result!r:.80}",
        )
        return _judged(values, soft, block, list_size)

    return decoder
