"""Blind (m, coding rate, length): compare the likelihoods of every frame that the first blocks could begin."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from sfstream.dsp.decide import by_column, column_chirps, decide, known_columns
from sfstream.dsp.decoders import list_decode
from sfstream.dsp.mask import Sighting
from sfstream.dsp.reception import Reception
from sfstream.dsp.statistics import log_sum
from sfstream.phy.blocks import decode_block
from sfstream.phy.coding import Header
from sfstream.phy.modem import CODING_RATES, FIRST_BLOCK_CHIRPS, LDRO_ABOVE_S
from sfstream.protocols import lora, sfusion
from sfstream.protocols.frame import Block, Frame, Opening
from sfstream.protocols.ostinato import OstinatoFrame
from sfstream.records import Channel

LDRO_FOLLOWS_RULE = 0.8
HEADER_LIST, HEADERS_TRIED, HEADER_CHECK_BITS = 32, 3, 9
DECODED_MODES, DECODED_WITHIN_NATS = 6, 15.0
EXPLORED_FRAMES, EXPLORING_PARTICLES, DECIDED_FRAMES = 48, 300, 3
DECODABLE_ENERGY = 4.0  # of one column, over the noise; with less, no search can help


class Guess(NamedTuple):
    sighting: Sighting
    frame: Frame | None  # None stands for all the frames that fell off a list
    evidence: float


@cache
def opening_kinds(channel: Channel) -> dict[str, tuple[Opening, ...]]:
    """The kinds of packet that a channel listens for, and the first blocks that each may have."""
    implicit, kinds = channel.implicit, {}
    if "ostinato" in channel.protocols and implicit and implicit.m is not None:
        kinds["ostinato"] = (OstinatoFrame(channel.sf, implicit.m, implicit.cr, implicit.length).opening,)
    if "sfusion" in channel.protocols:
        kinds["sfusion"] = (sfusion.default_opening(channel.sf),)
        kinds["paper"] = (sfusion.paper_opening(), sfusion.paper_opening(missed=2))
    if "lora" in channel.protocols:
        kinds["lora"] = (Opening(),)
    return kinds


@cache
def _modes(sf: int, paper: bool) -> list[sfusion.Mode]:
    return [sfusion.Mode(sf, m, cr, paper) for m in sfusion.M_VALUES for cr in CODING_RATES]


def _configured(channel: Channel, kind: str) -> list[Frame] | None:
    """The SFusion or Ostinato frame that both ends agreed on; None if there is a header to read."""
    implicit = channel.implicit
    if kind == "lora" or implicit is None or implicit.m is None:
        return None
    if kind == "ostinato":
        return [OstinatoFrame(channel.sf, implicit.m, implicit.cr, implicit.length)]
    mode = sfusion.Mode(channel.sf, implicit.m, implicit.cr, kind == "paper", implicit=True)
    return [sfusion.SfusionFrame(mode, implicit.length)] if implicit.length <= mode.capacity else []


class Identifier:
    """Judges frames on the first `heard` payload chirps. `receptions[0]` must lie on the first sighting."""

    def __init__(
        self, channel: Channel, receptions: Sequence[Reception], sightings: Sequence[Sighting], heard: int
    ) -> None:
        self._channel, self._receptions, self._sightings, self._heard = channel, receptions, sightings, heard
        shifts = [sighting.sync_time - sightings[0].sync_time for sighting in sightings]
        self._first = min(shifts) + FIRST_BLOCK_CHIRPS * all(sighting.kind != "lora" for sighting in sightings)
        indices = range(self._first, max(shifts) + heard)
        self._soft = sum((reception.soft(indices) for reception in receptions[1:]), receptions[0].soft(indices))
        self._by_length = [
            (sighting, mode, self._length_evidence(sighting, mode))
            for sighting in sightings
            if sighting.kind != "lora" and _configured(channel, sighting.kind) is None
            for mode in _modes(channel.sf, sighting.kind == "paper")
        ]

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
        for sighting in [s for s in self._sightings if s.kind == "lora"][:DECODED_MODES]:
            found += self._lora_guesses(sighting)
        for sighting, frame in self._configured_frames()[:DECODED_MODES]:
            found.append(Guess(sighting, frame, sighting.evidence + self._block_evidence(sighting, frame.blocks[:2])))
        return found

    def _configured_frames(self) -> list[tuple[Sighting, Frame]]:
        return [(s, frame) for s in self._sightings for frame in _configured(self._channel, s.kind) or ()]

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
        sf, implicit, block = self._channel.sf, self._channel.implicit, lora.header_block(self._channel.sf)
        decoded = list_decode(self._per_chirp(sighting, block), block, HEADER_LIST)
        evidence, headers = sighting.evidence + decoded.evidence, {}
        if configured := implicit is not None and implicit.m is None:
            headers[Header(implicit.length, implicit.cr, implicit.crc)] = 1.0
        else:
            yield Guess(sighting, None, evidence + math.log(decoded.unlisted + 1e-30))
            for values, share in zip(decoded.values.tolist(), decoded.shares, strict=True):
                if share > 0 and (header := Header.parse(decode_block(values, block.rows, sf))):
                    headers[header] = headers.get(header, 0) + share * 2**HEADER_CHECK_BITS
        for header, share in list(headers.items())[:HEADERS_TRIED]:
            by_rule = lora.LoraFrame(
                sf, header.cr, header.length, header.crc, self._channel.chirp_s > LDRO_ABOVE_S, configured
            )
            if len(by_rule.blocks) == 1:
                yield Guess(sighting, by_rule, evidence + math.log(share))
                continue
            against_rule = replace(by_rule, ldro=not by_rule.ldro)
            for frame, prior in ((by_rule, LDRO_FOLLOWS_RULE), (against_rule, 1 - LDRO_FOLLOWS_RULE)):
                later = self._block_evidence(sighting, frame.blocks[1:3])
                yield Guess(sighting, frame, evidence + math.log(share * prior) + later)

    def deep_guesses(self, receptions_at: dict[int, Sequence[Reception]], spans: Sequence[float]) -> list[Guess]:
        """From following each likely frame's pilots and header, for packets too weak for `guesses`.

        `receptions_at` maps each sighting's `id` to the receptions moved onto it.
        """
        power = sum(reception.fit.power for reception in self._receptions)
        options = [
            (nats[index], sighting, mode, int(index) + 1)
            for sighting, mode, nats in self._by_length
            if power * min(mode.copies, (self._heard - FIRST_BLOCK_CHIRPS) // mode.cr) >= DECODABLE_ENERGY
            for index in np.argsort(-nats)[:8]
        ]
        explored = [
            (sighting.evidence, sighting.evidence, sighting, frame) for sighting, frame in self._configured_frames()
        ]
        for _, sighting, mode, length in sorted(options, key=lambda option: -option[0])[:EXPLORED_FRAMES]:
            frame, prior = sfusion.SfusionFrame(mode, length), _prior(sighting, mode)
            known, nats = known_columns(frame.blocks[0], mode.sf), prior
            for reception in receptions_at[id(sighting)]:
                if reception.fit.locked:
                    pilots = column_chirps(reception, frame.blocks[0], known, self._heard)
                    nats += reception.explore(pilots, EXPLORING_PARTICLES).evidence
            explored.append((nats, prior, sighting, frame))
        return [
            Guess(
                sighting,
                frame,
                prior + decide(receptions_at[id(sighting)], frame.blocks[0], spans, self._heard).evidence,
            )
            for _, prior, sighting, frame in sorted(explored, key=lambda option: -option[0])[:DECIDED_FRAMES]
        ]


def _prior(sighting: Sighting, mode: sfusion.Mode) -> float:
    """Of one length in this mode."""
    return sighting.evidence - math.log(len(sfusion.M_VALUES) * len(CODING_RATES) * mode.capacity)
