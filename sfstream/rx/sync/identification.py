"""Blind identification of m, coding rate and length: a best-first search over the frames that could follow the mask.

A lead is first scored by its pilot and header chirps one by one, then by a track through them, and last by decoding
its first block. Only the most promising lead ever moves on, so a loud packet costs one of each.
"""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfstream.phy.blocks import DATA_COLUMNS
from sfstream.protocols.frame import Frame, Mode
from sfstream.rx import work
from sfstream.rx.decoding.decoders import Decoder
from sfstream.rx.statistics import log_sum
from sfstream.rx.sync.frame_candidates import Lead, Leads
from sfstream.rx.sync.frame_sync import FrameHypothesis
from sfstream.rx.tracking.decisions import Decision, decode_along
from sfstream.rx.tracking.jumps.blocks import across_a_jump, may_hide_a_jump
from sfstream.rx.tracking.known import guided
from sfstream.rx.tracking.priors import LOUD_SNR, may_jump
from sfstream.rx.tracking.track import Track

DECISIVE_LLR = 9.0  # one wrong frame in 8000
HEADER_LIST = 32  # the check bits pick from the list, so a long one pays
HEADERS_TRIED, BLOCKS_TRIED = 3, 3
TRACKING_EFFORT = 0.5  # of the tracker's full beam
COPIES_PER_LEAD = 8  # decoding so many copies of a block costs as much as tracking a lead
LEADS_BEFORE_JUMPS = 4  # two tracks and two decodings; scoring every jump costs about as much
JUMPING_SHARE = 4  # they get one part in so many on top
LEAST_JUMPING_SNR = 0.8  # with less, a block's pilots cannot pay for a jump
DAMAGED_LLR = -3.0  # one block in twenty is spoilt by a fade, a jump or another signal, and says nothing of its frame


class Guess(NamedTuple):
    hypothesis: FrameHypothesis
    frame: Frame | None  # None stands for all the frames that fell off a list
    llr: float
    first: Decision | None = None  # on its first block


def winner(guesses: Sequence[Guess]) -> tuple[Guess | None, float]:
    """The likeliest frame, and ln of its odds against all others and no frame at all."""
    ascending = sorted(guesses, key=lambda guess: guess.llr)
    distinct = {(g.hypothesis.end, g.frame or index): g for index, g in enumerate(ascending)}.values()
    best = max((guess for guess in distinct if guess.frame), key=lambda guess: guess.llr, default=None)
    if best is None:
        return None, -math.inf
    return best, best.llr - log_sum([0.0, *(guess.llr for guess in distinct if guess is not best)])


class Identifier:
    """Judges frames on the first `heard` payload chirps. `tracks` gives each gateway's track through a mask."""

    def __init__(
        self,
        hypotheses: Sequence[FrameHypothesis],
        tracks: Callable[[FrameHypothesis], Sequence[Track]],
        heard: int,
        decoder: Decoder,
    ) -> None:
        self._hypotheses, self._tracks = hypotheses, tracks
        self._heard, self._decoder, self._channel = heard, decoder, hypotheses[0].fit.track.channel

    def guesses(self, budget: int) -> list[Guess]:
        """`budget` is the work allowed, in leads tracked."""
        best = self._hypotheses[0]
        leads = Leads(self._hypotheses, self._tracks(best), self._heard)
        queue, fit = leads.plain(), best.fit
        if not (may_jump(self._channel) and fit.snr > LEAST_JUMPING_SNR and fit.significance > 2 * DECISIVE_LLR):
            return self._search(queue, budget, [])
        found = self._search(queue, LEADS_BEFORE_JUMPS, [])
        guess, _ = winner(found)
        if not (guess and guess.first and guess.llr > DECISIVE_LLR) or may_hide_a_jump(guess.first, fit.track):
            heapq.heapify(queue := queue + leads.jumping())
        return self._search(queue, budget - LEADS_BEFORE_JUMPS, found, max(budget // JUMPING_SHARE, LEADS_BEFORE_JUMPS))

    def _search(self, leads: list[Lead], budget: int, found: list[Guess], jumping_budget: int = 0) -> list[Guess]:
        """Leads that assume a jump have a budget of their own, so that they take nothing from a steady packet."""
        best_llr = max((guess.llr for guess in found if guess.frame), default=-math.inf)
        # A frame that is nearly right can earn up to its parity bits, so a winner must lead by more than those.
        margin = DATA_COLUMNS * self._channel.sf * math.log(2)
        left = {False: budget, True: jumping_budget}
        while leads and max(left.values()) > 0 and work.is_allowed() and best_llr < margin - leads[0].cost:
            if left[(lead := heapq.heappop(leads)).jumping] <= 0:
                continue
            if lead.guides:
                found = found + (guesses := list(self._decode(lead)))
                best_llr = max([best_llr, *(guess.llr for guess in guesses if guess.frame)])
            else:
                heapq.heappush(leads, tracked := self._track(lead))
                for behind, hypothesis, prior in lead.kin:
                    heapq.heappush(
                        leads, replace(lead, cost=tracked.cost + behind, hypothesis=hypothesis, prior=prior, kin=())
                    )
            left[lead.jumping] -= 1 + bool(lead.guides) * lead.first_block.copies // COPIES_PER_LEAD
        return found

    def _track(self, lead: Lead) -> Lead:
        guides = guided(
            self._tracks(lead.hypothesis),
            [(lead.first_block, lead.pilots)],
            self._heard,
            TRACKING_EFFORT,
            lead.jumping,
        )
        llr = lead.prior + sum(guide.llr for guide in guides)
        # Where the header was not followed, its chirps' promise is not in the tracks.
        return replace(lead, cost=-llr if len(lead.pilots) > 1 else min(-llr, lead.cost), guides=guides)

    def _decode(self, lead: Lead) -> Iterator[Guess]:
        block = lead.first_block
        (first,) = decode_along(lead.guides, [(block, lead.pilots)], self._decoder, self._heard, splitting=False)
        is_unguided = block.copies == 1 and lead.hypothesis is self._hypotheses[0] and lead.hypothesis.llr > 0
        if is_unguided and (lead.jumping or not lead.pilots) and may_hide_a_jump(first, lead.guides[0]):
            first = across_a_jump(lead.guides, first, lead.pilots, None, self._decoder, self._heard)
        llr = lead.prior + sum(guide.llr for guide in lead.guides) + first.llr
        if lead.mode:
            frames, unlisted = _lengths(first, lead.mode), math.log(lead.mode.length_mask + 1)
        elif lead.frame:
            frames, unlisted = iter([(lead.frame, self._later_llr(lead, first, lead.frame))]), -math.inf
        else:
            frames, unlisted = self._named_frames(lead, first), 0.0
        yield from (Guess(lead.hypothesis, frame, llr + more, first) for frame, more in frames)
        yield Guess(lead.hypothesis, None, llr + unlisted + math.log(first.codewords.unlisted + 1e-30))

    def _later_llr(self, lead: Lead, first: Decision, frame: Frame) -> float:
        """For the next few blocks, where they have been heard."""
        blocks = [block for block in frame.blocks[1:BLOCKS_TRIED] if block.chirps.stop <= self._heard]
        if not blocks:
            return 0.0
        # A loud track reaches these blocks as it is, unless the carrier jumped.
        guides = (
            lead.guides
            if lead.guides[0].snr > LOUD_SNR and not first.has_jump
            else guided(lead.guides, [(first.block, first.usable)])
        )
        return sum(
            max(each.llr, DAMAGED_LLR)
            for each in decode_along(guides, [(block, {}) for block in blocks], self._decoder)
        )

    def _named_frames(self, lead: Lead, first: Decision) -> Iterator[tuple[Frame, float]]:
        header, readings = lead.hypothesis.kind.header, dict[tuple[tuple[Frame, float], ...], float]()
        assert header
        for values, probability in zip(first.codewords.values.tolist(), first.codewords.probabilities, strict=True):
            if probability > 0 and (options := tuple(header.frames(values).items())):
                readings[options] = readings.get(options, 0) + probability * 2**header.check_bits
        for options, odds in list(readings.items())[:HEADERS_TRIED]:
            if odds < max(readings.values()) * math.exp(-2 * DECISIVE_LLR):
                continue
            for option, prior in options:
                later = self._later_llr(lead, first, option)
                yield option, math.log(odds * prior) + later
                if later > DECISIVE_LLR:
                    break


def _lengths(decision: Decision, mode: Mode) -> Iterator[tuple[Frame, float]]:
    """The decoder took all values of the length field as equally likely, and the prior is that of one length."""
    codewords = decision.codewords
    probabilities = np.bincount(codewords.values[:, 1] & mode.length_mask, codewords.probabilities)
    for length in np.flatnonzero(probabilities > math.exp(-2 * DECISIVE_LLR)):
        if 1 <= length <= mode.capacity:
            yield mode.frame(int(length)), math.log(probabilities[length] * (mode.length_mask + 1))
