"""Choose a payload from the blocks' lists, and work out the odds that it is wrong."""

import heapq
import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from sfstream.dsp.decoders import Decoded
from sfstream.dsp.fit import MISS_NATS, PHASE_JITTER, TURN, likelihood
from sfstream.dsp.reception import Reception
from sfstream.dsp.soft import ceilings
from sfstream.dsp.statistics import log_sum
from sfstream.protocols.frame import Frame

MOST_CANDIDATES = 256
TAIL_TRACKS = 64
VERIFIED_DOUBT = 1e-5
UNCHECKED_DOUBT = 1e-3
# However sure the decoder is, this share of belief stays with payloads it never listed: the check must earn the rest.
LEAST_UNLISTED = 1e-2
BROKEN_MODEL = 1e-4  # the prior chance that a block's chirps are not the block at all


class Verdict(NamedTuple):
    payload: bytes
    doubt: float  # the posterior chance that the payload is wrong


class Tail:
    """One gateway's check tail, as a likelihood ratio for any predicted values.

    The track was fitted without these chirps, so for a wrong payload, which predicts random bins, the ratio has a
    mean of at most one. It is averaged over the tracks that the fit leaves plausible.
    """

    def __init__(self, reception: Reception, indices: range, trust: float) -> None:
        self._spectra = reception.spectra(indices)
        gains = [reception.predict(indices, trust), reception.predict(indices, 0)]
        self._means, self._variances = map(np.array, zip(*gains, strict=True))
        self._priors = np.log([0.5, 0.5])
        tops = [ceilings(self._spectra, *gain) for gain in gains]
        if reception.fit.locked and trust:
            power, fit = gains[1][1], reception.fit
            cycles = (
                fit.draw(TAIL_TRACKS, np.random.default_rng(0))
                @ fit.track.jacobian(reception.chirps(indices).times)[0].T
            )
            amplitude = np.sqrt(power) * math.exp(-PHASE_JITTER)
            self._means = np.concatenate([self._means, amplitude * np.exp(1j * TURN * cycles)])
            self._variances = np.concatenate([self._variances, np.tile(power - amplitude**2, (TAIL_TRACKS, 1))])
            self._priors = np.log([0.4, 0.1, *[0.5 / TAIL_TRACKS] * TAIL_TRACKS])
            tops += [ceilings(self._spectra, amplitude + 0j, power - amplitude**2)] * TAIL_TRACKS
        self._tops = np.array(tops)

    def evidence(self, values: Sequence[int]) -> float:
        nats = likelihood(self._spectra[np.arange(len(values)), values], self._means, self._variances) - self._tops
        return log_sum(np.maximum(nats, MISS_NATS).sum(axis=1) + self._priors)


def _combinations(blocks: Sequence[Decoded]) -> Iterator[tuple[float, tuple[int, ...]]]:
    """One list position per block, with its probability, likeliest first."""
    costs = [-np.log(np.maximum(block.shares, 1e-300)) for block in blocks]
    heap = [(float(sum(cost[0] for cost in costs)), (0,) * len(blocks), 0)]
    while heap:
        total, picks, pivot = heapq.heappop(heap)
        yield math.exp(-total), picks
        for at in range(pivot, len(blocks)):  # only blocks from the last changed one on, so none comes twice
            if picks[at] + 1 < len(costs[at]):
                worse = total + costs[at][picks[at] + 1] - costs[at][picks[at]]
                heapq.heappush(heap, (worse, (*picks[:at], picks[at] + 1, *picks[at + 1 :]), at))


def _unexamined(frame: Frame, blocks: Sequence[Decoded], rest: float) -> float:
    """The weight of payloads that were never tried, after the check has thinned them."""
    if not frame.checked:
        return rest + sum(BROKEN_MODEL * math.exp(-min(max(block.evidence, -50), 50)) for block in blocks)
    weight = max(rest, LEAST_UNLISTED) * 2.0**-frame.check_bits
    for block, decoded in zip(frame.blocks, blocks, strict=True):
        if block.check_bits is not None:
            weight += min(rest, decoded.doubt) * 2.0**-block.check_bits
    return weight


def choose(frame: Frame, blocks: Sequence[Decoded], tails: Sequence[Tail]) -> Verdict:
    weights: dict[bytes, float] = {}
    rest, verdict = 1.0, None
    for share, picks in islice(_combinations(blocks), MOST_CANDIDATES):
        reading = frame.read([block.values[pick].tolist() for block, pick in zip(blocks, picks, strict=True)])
        rest, verdict = max(0.0, rest - share), verdict or Verdict(reading.payload, 1.0)
        if reading.sound:
            nats = sum(tail.evidence(reading.tail) for tail in tails)
            weights[reading.payload] = weights.get(reading.payload, 0) + share * math.exp(min(nats, 500))
        if weights:
            payload = max(weights, key=weights.__getitem__)
            wrong = sum(w for other, w in weights.items() if other != payload) + _unexamined(frame, blocks, rest)
            verdict = Verdict(payload, wrong / (wrong + weights[payload]) if wrong else 0.0)
            if verdict.doubt < VERIFIED_DOUBT / 10:
                break
    assert verdict
    return verdict
