"""Tentative decisions on blocks that lie beyond what has been tracked."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sfstream.protocols.frame import Block
from sfstream.rx import work
from sfstream.rx.decoding.decoders import Decoder
from sfstream.rx.demodulation.combining import BATCH_CHIRPS, SoftChirps, by_column, jointly
from sfstream.rx.items import Codewords
from sfstream.rx.statistics import log_sum
from sfstream.rx.tracking.histories import Histories, split
from sfstream.rx.tracking.prediction import Prediction, predict
from sfstream.rx.tracking.track import Chirps, Track

SETTLED = 1e-3  # an error probability at which a block needs no more work
USABLE = 0.6  # a column this likely to be right helps a track more than it misleads it
JOINT_BELOW_SNR = 10.0  # two copies of a louder chirp decode without phase
FADE = 6.0  # a fading block is this much weaker than the mean one time in six
BLOCK_HISTORIES = 32  # of a block's phase. A second without a pilot needs about twenty.
CONVINCING_LLR = 14.0  # noise gives a block these odds once in a million, so no more histories are tried

Columns = Mapping[int, int]  # the values of some of a block's columns


class Decision(NamedTuple):
    block: Block
    codewords: Codewords
    llr: float  # for the block's chirps, whatever their codeword
    misfit: float  # by how much the best codeword trails the columns' own best values
    has_jump: bool = False

    @property
    def usable(self) -> Columns:
        values = self.codewords.values
        probabilities = self.codewords.probabilities @ (values == values[0])
        return {int(column): int(values[0, column]) for column in np.flatnonzero(probabilities > USABLE)}


def known_columns(block: Block, sf: int) -> dict[int, int]:
    """Pilot and header."""
    return {column: bits for column, (mask, bits) in enumerate(block.fixed) if mask == 2**sf - 1}


def chirps_of(track: Track, blocks: Sequence[tuple[Block, Columns]], stop: int | None = None) -> Chirps:
    """Every copy of these columns, before payload chirp `stop`."""
    pairs = [
        (first + column, value)
        for block, columns in blocks
        for first in block.chirps[:: block.columns]
        for column, value in sorted(columns.items())
        if stop is None or first + column < stop
    ]
    indices, values = np.array(pairs, np.int64).reshape(-1, 2).T
    return Chirps(track.payload + indices, values, np.ones_like(values))


class _Symbols(NamedTuple):
    """One gateway's log-likelihoods for a block's columns."""

    llrs: np.ndarray
    by_history: Callable[[], Iterator[tuple[float, np.ndarray]]] | None = None  # each with ln of its prior


def _by_history(
    soft: SoftChirps, prediction: Prediction, chirps: range, columns: int
) -> Iterator[tuple[float, np.ndarray]]:
    turns, priors, rest = split(prediction, chirps, float(soft.paths.powers.sum(axis=1).mean()), BLOCK_HISTORIES)
    if len(turns) > 1:
        yield from zip(priors, jointly(soft, rest.paths.gains, rest.covariances(chirps, columns), turns), strict=True)


def _symbols(track: Track, blocks: Sequence[Block], stop: int | None) -> Iterator[_Symbols]:
    """From the copies before payload chirp `stop`."""
    prediction, scored = predict_blocks(track, blocks, stop), range(0)
    for block in blocks:
        copies = block.copies if stop is None else min(block.copies, (stop - block.first) // block.columns)
        chirps = range(track.payload + block.first, track.payload + block.first + copies * block.columns)
        is_joint = copies > 1 and track.snr < JOINT_BELOW_SNR * (
            FADE if prediction.paths.coherence_chirps < np.inf else 1
        )
        if is_joint or chirps.stop > scored.stop:  # short blocks are scored several at a time
            scored = (
                chirps
                if is_joint
                else range(chirps.start, max(chirps.stop, min(chirps.start + BATCH_CHIRPS, prediction.chirps.stop)))
            )
            part = prediction.within(scored)
            soft = SoftChirps.of(track.filter, prediction.offsets[part], prediction.paths[part])
        if is_joint:
            gains = prediction.paths.gains[part], prediction.covariances(chirps, block.columns)
            (llrs,) = jointly(soft, *gains, Histories.of(prediction).turns)
            yield _Symbols(llrs, partial(_by_history, soft, prediction, chirps, block.columns))
        else:
            yield _Symbols(
                by_column(soft.llrs[chirps.start - scored.start : chirps.stop - scored.start], block.columns)
            )


def predict_blocks(track: Track, blocks: Sequence[Block], stop: int | None = None) -> Prediction:
    last = blocks[-1].chirps.stop if stop is None else min(stop, blocks[-1].chirps.stop)
    return predict(track, range(track.payload + blocks[0].first, track.payload + last))


def decode_along(
    guides: Sequence[Track],
    pilots: Sequence[tuple[Block, Columns]],
    decoder: Decoder,
    stop: int | None = None,
    splitting: bool = True,
) -> Iterator[Decision]:
    """Decode blocks, one by one as they are asked for, along tracks that have heard the pilots given with each.

    The pilots' own evidence is left out, since it is in the tracks. Gateways' log-likelihoods add.
    """
    by_gateway = [_symbols(guide, [block for block, _ in pilots], stop) for guide in guides]
    for (block, columns), *heard in zip(pilots, *by_gateway, strict=True):
        decide = partial(decided, block=block, pilots=columns, decoder=decoder)
        decision = decide(total := sum((each.llrs for each in heard[1:]), heard[0].llrs))
        for llrs, by_history in heard * splitting:
            if by_history and decision.codewords.error_probability >= SETTLED:
                decision = _over_histories(decision, by_history(), total - llrs, decide)
        yield decision


def _over_histories(
    whole: Decision,
    histories: Iterator[tuple[float, np.ndarray]],
    others: np.ndarray,
    decide: Callable[[np.ndarray], Decision],
) -> Decision:
    """One gateway's histories, each with what the other gateways heard. The `whole` stands for as much as they do."""
    tried = [(0.0, whole)]
    for prior, llrs in histories:
        if not work.is_allowed():
            break
        tried.append((prior, decision := decide(llrs + others)))
        if prior + decision.llr > CONVINCING_LLR and decision.codewords.error_probability < SETTLED:
            break
    llrs = np.array([prior + each.llr for prior, each in tried])
    if len(tried) == 1 or (total := log_sum(llrs)) == -np.inf:
        return whole
    shares, lists = np.exp(llrs - total), [each.codewords for _, each in tried]
    values, places = np.unique(np.concatenate([each.values for each in lists]), axis=0, return_inverse=True)
    masses = np.bincount(
        places.ravel(), np.concatenate([s * each.probabilities for s, each in zip(shares, lists, strict=True)])
    )
    order, best = np.argsort(-masses, kind="stable"), tried[llrs.argmax()][1]
    unlisted, gain = float(shares @ [each.unlisted for each in lists]), total - math.log(2) - best.llr
    return best._replace(
        codewords=Codewords(values[order], masses[order], unlisted, best.codewords.llr + gain), llr=best.llr + gain
    )


def decided(symbols: np.ndarray, block: Block, pilots: Columns, decoder: Decoder) -> Decision:
    codewords = decoder(symbols, block)
    misfit = (symbols.max(axis=1) - symbols[np.arange(block.columns), codewords.values[0]]).sum()
    return Decision(
        block, codewords, codewords.llr - sum(float(symbols[pilot]) for pilot in pilots.items()), float(misfit)
    )
