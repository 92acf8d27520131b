"""Choose a payload from the blocks' lists, and work out the odds that it is wrong."""

import heapq
import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from sfstream.dsp.decoders import Decoded
from sfstream.dsp.tail import Tail
from sfstream.protocols.frame import Frame, Reading

MOST_CANDIDATES = 256
VERIFIED_DOUBT = 1e-5
UNCHECKED_DOUBT = 1e-3
# However sure the decoder is, this share of belief stays with payloads it never tried: the check must earn the rest.
LEAST_UNEXAMINED = 1e-3
BROKEN_MODEL = 1e-4  # the prior chance that a block's chirps are not the block at all


Picks = tuple[int, ...]


class Verdict(NamedTuple):
    payload: bytes
    doubt: float  # the posterior chance that the payload is wrong


def _combinations(blocks: Sequence[Decoded]) -> Iterator[Picks]:
    """One list position per block, likeliest first."""
    costs = [-np.log(np.maximum(block.shares, 1e-300)) for block in blocks]
    heap = [(0.0, (0,) * len(blocks), 0)]
    while heap:
        total, picks, pivot = heapq.heappop(heap)
        yield picks
        for at in range(pivot, len(blocks)):  # only blocks from the last changed one on, so none comes twice
            if picks[at] + 1 < len(costs[at]):
                worse = total + costs[at][picks[at] + 1] - costs[at][picks[at]]
                heapq.heappush(heap, (worse, (*picks[:at], picks[at] + 1, *picks[at + 1 :]), at))


class _Ballot:
    """The posterior weight of every payload examined so far, and a bound on that of all others."""

    def __init__(self, frame: Frame, blocks: Sequence[Decoded], tails: Sequence[Tail]) -> None:
        self._frame, self._blocks, self._tails = frame, blocks, tails
        self._weak = [(at, block.check_bits) for at, block in enumerate(frame.blocks) if block.check_bits is not None]
        self._examined: set[Picks] = set()
        self._weights: dict[bytes, float] = {}
        self._unexamined, self._unlisted_twins = 1.0, 0.0

    def read(self, picks: Picks) -> Reading:
        return self._frame.read([block.values[pick].tolist() for block, pick in zip(self._blocks, picks, strict=True)])

    def examine(self, picks: Picks) -> None:
        if picks in self._examined:
            return
        self._examined.add(picks)
        shares = [float(block.shares[pick]) for block, pick in zip(self._blocks, picks, strict=True)]
        self._unexamined, reading = max(0.0, self._unexamined - math.prod(shares)), self.read(picks)
        if not reading.sound:
            return
        first, nats = not self._weights, sum(tail.evidence(reading.tail) for tail in self._tails)
        weight = math.prod(shares) * math.exp(min(nats, 500))
        self._weights[reading.payload] = self._weights.get(reading.payload, 0) + weight
        for at, bits in self._weak * first:
            # Where the check is weak, a sound payload has sound twins. Try those listed, and allow for the rest.
            block, others = self._blocks[at], math.prod(shares[:at] + shares[at + 1 :])
            self._unlisted_twins += others * block.unlisted * 2.0**-bits
            for pick in np.flatnonzero(block.shares > shares[at] * VERIFIED_DOUBT / 100):
                self.examine((*picks[:at], int(pick), *picks[at + 1 :]))

    def verdict(self) -> Verdict | None:
        if not self._weights:
            return None
        payload = max(self._weights, key=self._weights.__getitem__)
        wrong = sum(weight for other, weight in self._weights.items() if other != payload) + self._unlisted_twins
        if self._frame.checked:
            wrong += max(self._unexamined, LEAST_UNEXAMINED) * 2.0**-self._frame.check_bits
        else:
            wrong += self._unexamined + sum(BROKEN_MODEL * math.exp(-max(b.evidence, -50)) for b in self._blocks)
        return Verdict(payload, wrong / (wrong + self._weights[payload]) if wrong else 0.0)


def choose(frame: Frame, blocks: Sequence[Decoded], tails: Sequence[Tail]) -> Verdict:
    ballot, enough = _Ballot(frame, blocks, tails), (VERIFIED_DOUBT if frame.checked else UNCHECKED_DOUBT) / 10
    for picks in islice(_combinations(blocks), MOST_CANDIDATES):
        ballot.examine(picks)
        if (verdict := ballot.verdict()) and verdict.doubt < enough:
            break
    return verdict or Verdict(ballot.read((0,) * len(blocks)).payload, 1.0)
