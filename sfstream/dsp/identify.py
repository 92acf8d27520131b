"""Blind (m, coding rate, length): compare the likelihoods of every frame that the first blocks could begin."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from sfstream.dsp.decide import by_column, column_chirps, decide, known_columns
from sfstream.dsp.decoders import list_decode
from sfstream.dsp.mask import Sighting
from sfstream.dsp.reception import Reception, joint_soft
from sfstream.dsp.repertoire import Repertoire, either_ldro
from sfstream.dsp.statistics import log_sum
from sfstream.phy.blocks import decode_block
from sfstream.phy.coding import Header
from sfstream.phy.modem import CODING_RATES, FIRST_BLOCK_CHIRPS
from sfstream.protocols import lora, sfusion
from sfstream.protocols.frame import Block, Frame

DECISIVE_NATS = 9.0
HEADER_LIST, HEADERS_TRIED, HEADER_CHECK_BITS = 32, 3, 9
DECODED_MODES, DECODED_WITHIN_NATS = 6, 15.0
EXPLORED_FRAMES, EXPLORED_AT_ONCE, EXPLORING_PARTICLES, DECIDED_FRAMES = 112, 8, 300, 12
DECODABLE_ENERGY = 5.0  # of one column, over the noise; with less, no search can help
AMPLE_ENERGY = 12.0  # and with less than this it seldom does, so other frames come first
USUAL_PREAMBLE = 0.75  # the prior that a packet has its mode's own preamble; any other is received too


class Guess(NamedTuple):
    sighting: Sighting
    frame: Frame | None  # None stands for all the frames that fell off a list
    evidence: float


def winner(guesses: Sequence[Guess]) -> tuple[Guess | None, float]:
    """The likeliest frame, and by how many nats it leads all others and no frame at all."""
    ascending = sorted(guesses, key=lambda guess: guess.evidence)
    distinct = {(g.sighting.sync_time, g.frame or index): g for index, g in enumerate(ascending)}.values()
    best = max((guess for guess in distinct if guess.frame), key=lambda guess: guess.evidence, default=None)
    if best is None:
        return None, -math.inf
    return best, best.evidence - log_sum([0.0, *(guess.evidence for guess in distinct if guess is not best)])


@cache
def _modes(sf: int, paper: bool) -> list[sfusion.Mode]:
    return [sfusion.Mode(sf, m, cr, paper) for m in sfusion.M_VALUES for cr in CODING_RATES]


def _prior(sighting: Sighting, mode: sfusion.Mode) -> float:
    """Of one length in this mode, given the mask and how long the preamble seemed."""
    sharpness = 0.4 * min(sighting.fit.power, 3)
    misfit = abs(sighting.sync_time - sighting.fit.chirps.times[0] - mode.preamble)
    preamble = 1 - USUAL_PREAMBLE + USUAL_PREAMBLE * 32 * sharpness * math.exp(-sharpness * misfit)
    return sighting.evidence + math.log(preamble / (len(sfusion.M_VALUES) * len(CODING_RATES) * mode.capacity))


class Identifier:
    """Judges frames on the first `heard` payload chirps. `receive` gives the receptions that lie on a sighting."""

    def __init__(
        self,
        repertoire: Repertoire,
        sightings: Sequence[Sighting],
        receive: Callable[[Sighting], Sequence[Reception]],
        heard: int,
    ) -> None:
        self._sightings, self._receive, self._heard = sightings, receive, heard
        self._receptions = receive(sightings[0])
        self._model = self._receptions[0].fit.track.model
        shifts = [sighting.sync_time - sightings[0].sync_time for sighting in sightings]
        self._first = min(shifts) + FIRST_BLOCK_CHIRPS * all(sighting.kind != "lora" for sighting in sightings)
        trust = math.exp(sightings[0].evidence - log_sum([sighting.evidence for sighting in sightings]))
        self._soft = joint_soft(self._receptions, range(self._first, max(shifts) + heard), trust)
        self._given = [(s, frame) for s in sightings for frame in repertoire.frames.get(s.kind, ())]
        self._headed = [sighting for sighting in sightings if sighting.kind not in repertoire.frames]
        self._by_length = [
            (sighting, mode, self._length_evidence(sighting, mode))
            for sighting in self._headed
            if sighting.kind != "lora"
            for mode in _modes(self._model.sf, sighting.kind == "paper")
            if mode.copies * self.power >= DECODABLE_ENERGY / 2
        ]

    @property
    def power(self) -> float:
        return sum(reception.fit.power for reception in self._receptions)

    def _per_chirp(self, sighting: Sighting, block: Block) -> np.ndarray:
        shift = sighting.sync_time - self._sightings[0].sync_time - self._first
        return self._soft[shift + block.first : shift + min(block.chirps.stop, self._heard)]

    def _block_evidence(self, sighting: Sighting, blocks: Sequence[Block]) -> float:
        heard = [block for block in blocks if block.first + block.columns <= self._heard]
        return sum(list_decode(by_column(self._per_chirp(sighting, b), b.columns), b, 4).evidence for b in heard)

    def _length_evidence(self, sighting: Sighting, mode: sfusion.Mode) -> np.ndarray:
        """What pilot and header chirps alone say for lengths 1 to the capacity, priors included."""
        soft, ((_, pilot), (_, header)) = self._per_chirp(sighting, mode.header_block), mode.header_block.fixed[:2]
        nats = soft[:: mode.cr, pilot].sum() + soft[1 :: mode.cr, header + 1 : header + 1 + mode.capacity].sum(axis=0)
        return nats + _prior(sighting, mode)

    def guesses(self) -> list[Guess]:
        """From decoding along the tracks as they stand."""
        found: list[Guess] = []
        ranked = sorted(((log_sum(nats), i) for i, (*_, nats) in enumerate(self._by_length)), reverse=True)
        for nats, index in ranked[:DECODED_MODES]:
            if nats > ranked[0][0] - DECODED_WITHIN_NATS:
                found += self._sfusion_guesses(*self._by_length[index][:2])
        for sighting in [s for s in self._headed if s.kind == "lora"][:DECODED_MODES]:
            found += self._lora_guesses(sighting)
        for sighting, frame in self._given[:DECODED_MODES]:
            found.append(Guess(sighting, frame, sighting.evidence + self._block_evidence(sighting, frame.blocks[:3])))
        return found

    def _sfusion_guesses(self, sighting: Sighting, mode: sfusion.Mode) -> Iterator[Guess]:
        soft = by_column(self._per_chirp(sighting, mode.header_block), mode.cr)
        lengths = np.arange(soft.shape[1]) & sfusion.LENGTH_MASK
        soft[1, (lengths < 1) | (lengths > mode.capacity)] = -np.inf
        decoded = list_decode(soft, mode.header_block)
        evidence = decoded.evidence + math.log(sfusion.LENGTH_MASK + 1) + _prior(sighting, mode)
        shares = np.bincount(decoded.values[:, 1] & sfusion.LENGTH_MASK, decoded.shares)
        for length in np.flatnonzero(shares):
            yield Guess(sighting, sfusion.SfusionFrame(mode, int(length)), evidence + math.log(shares[length]))
        yield Guess(sighting, None, evidence + math.log(decoded.unlisted + 1e-30))

    def _lora_guesses(self, sighting: Sighting) -> Iterator[Guess]:
        sf, block = self._model.sf, lora.header_block(self._model.sf)
        decoded = list_decode(self._per_chirp(sighting, block), block, HEADER_LIST)
        evidence = sighting.evidence + decoded.evidence
        yield Guess(sighting, None, evidence + math.log(decoded.unlisted + 1e-30))
        headers: dict[Header, float] = {}
        for values, share in zip(decoded.values.tolist(), decoded.shares, strict=True):
            if share > 0 and (header := Header.parse(decode_block(values, block.rows, sf))):
                headers[header] = headers.get(header, 0) + share * 2**HEADER_CHECK_BITS
        for header, share in list(headers.items())[:HEADERS_TRIED]:
            frames = either_ldro(lora.LoraFrame(sf, header.cr, header.length, header.crc), self._model.chirp_s)
            for frame, prior in frames.items():
                later = self._block_evidence(sighting, frame.blocks[1:3])
                yield Guess(sighting, frame, evidence + math.log(share * prior) + later)
                if later > 2 * DECISIVE_NATS:
                    break

    def _worth_exploring(self) -> list[list[Guess]]:
        """The likeliest frames, with their priors, in groups: starts that are whole blocks apart look alike."""
        options = [(s.evidence, Guess(s, frame, s.evidence)) for s, frame in self._given]
        for sighting, mode, nats in self._by_length:
            if self.power * min(mode.copies, (self._heard - FIRST_BLOCK_CHIRPS) // mode.cr) >= DECODABLE_ENERGY:
                prior, hopeless = _prior(sighting, mode), max(0, AMPLE_ENERGY - self.power * mode.copies)
                for index in np.argsort(-nats)[:4]:
                    frame = sfusion.SfusionFrame(mode, int(index) + 1)
                    options.append((nats[index] - hopeless, Guess(sighting, frame, prior)))
        alike: dict[object, list[tuple[float, Guess]]] = {}
        for promise, guess in options:
            assert guess.frame
            time = guess.sighting.sync_time
            alike.setdefault((time % guess.frame.cr if guess.frame.m >= 4 else time, guess.frame), []).append(
                (promise, guess)
            )
        ranked = sorted(alike.values(), key=lambda group: -log_sum([nats for nats, _ in group]))
        most = max(EXPLORED_AT_ONCE, round(EXPLORED_FRAMES / max(1, self.power)))  # louder chirps rank them better
        return [sorted((guess for _, guess in group), key=lambda guess: -guess.evidence) for group in ranked[:most]]

    def _explored(self, guess: Guess) -> float:
        """A guess's prior, and the evidence of its pilot and header, over all the tracks that they could follow."""
        assert guess.frame
        block = guess.frame.blocks[0]
        known = known_columns(block, guess.frame.sf)
        receptions = self._receive(guess.sighting) if known else []
        return guess.evidence + sum(
            r.explore(column_chirps(r, block, known, self._heard), EXPLORING_PARTICLES).evidence for r in receptions
        )

    def _decided(self, guess: Guess, spans: Sequence[float]) -> Guess:
        assert guess.frame
        decision = decide(self._receive(guess.sighting), guess.frame.blocks[0], spans, self._heard)
        return guess._replace(evidence=guess.evidence + decision.evidence)

    def deep_guesses(self, spans: Sequence[float]) -> list[Guess]:
        """From following each likely frame's pilots and header, where the tracks do not reach far enough."""
        waiting, most = self._worth_exploring(), DECIDED_FRAMES / max(1, min(4, 1.5 * self.power))
        explored: list[tuple[float, list[Guess]]] = []
        found: list[Guess] = []
        while (waiting or explored) and len(found) < most and winner(found)[1] < 2 * DECISIVE_NATS:
            explored += [(self._explored(group[0]), group) for group in waiting[:EXPLORED_AT_ONCE]]
            explored.sort(key=lambda option: option[0])
            waiting = waiting[EXPLORED_AT_ONCE:]
            if explored[-1][0] > 0 or not waiting:
                nats, (first, *others) = explored.pop()
                if nats > -DECISIVE_NATS / 3:  # promising enough to see whether another start of the group does better
                    first = max([(nats, first), *((self._explored(g), g) for g in others)], key=lambda o: o[0])[1]
                found.append(self._decided(first, spans))
        return found
