"""The frames that could follow a mask, each with a quick score that says how soon it deserves a closer look."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sfstream.phy.blocks import DATA_COLUMNS
from sfstream.phy.modem import FIRST_BLOCK_CHIRPS
from sfstream.protocols.frame import Block, Frame, Mode
from sfstream.rx import work
from sfstream.rx.statistics import log_sum, log_sums
from sfstream.rx.sync.column_scores import ColumnScorer
from sfstream.rx.sync.frame_sync import FrameHypothesis
from sfstream.rx.tracking.decisions import Columns
from sfstream.rx.tracking.priors import JUMP_LLR
from sfstream.rx.tracking.track import Track

NEGLIGIBLE_LLR = 9.0  # leads that together are this far behind hold one packet in 8000
# Of a whole superblock, for each of its data bits. The list decoder needs 1 or more, and a preamble's SNR may read low.
DECODABLE_SNR = 0.6
TRACKED_HEADER_M = 4  # from this m on, a track needs the header's chirps too, and few lengths are possible
MOST_KIN = 3  # the check tail needs the very end, but `estimate_offsets` can still mend that
FEW_HISTORIES_CYCLES = 1.5  # with a surer phase, each end can afford a score of its own
LEAD_HYPOTHESES = 12  # making and sorting a lead takes as long as following so many
OWN_PREAMBLE = 0.75  # the prior that a packet has its mode's own preamble; any other is received too


@dataclass(order=True)
class Lead:
    cost: float  # minus its promise, for the heap
    hypothesis: FrameHypothesis = field(compare=False)
    mode: Mode | None = field(default=None, compare=False)
    prior: float = field(default=0.0, compare=False)
    pilots: Columns = field(default_factory=dict, compare=False)
    jumping: bool = field(default=False, compare=False)  # its score assumes a jump of the carrier
    # Other ends of the preamble, whole blocks away: how far each is behind, and its prior.
    kin: Sequence[tuple[float, FrameHypothesis, float]] = field(default=(), compare=False)
    guides: Sequence[Track] = field(default=(), compare=False)
    frame: Frame | None = field(default=None, compare=False)  # with neither this nor a mode, its kind's header tells

    @property
    def first_block(self) -> Block:
        if self.mode:
            return self.mode.header_block
        if self.frame:
            return self.frame.blocks[0]
        assert self.hypothesis.kind.header
        return self.hypothesis.kind.header.block


def _promising(leads: list[Lead]) -> list[Lead]:
    """Best first, without those that together hold next to none of the probability."""
    work.spend(hypotheses=LEAD_HYPOTHESES * len(leads))
    leads.sort()
    rest = np.logaddexp.accumulate([-lead.cost for lead in reversed(leads)])[::-1]
    return leads[: np.count_nonzero(rest > rest[0] - NEGLIGIBLE_LLR)] if leads else leads


def _mode_priors(hypotheses: Sequence[FrameHypothesis], mode: Mode) -> np.ndarray:
    """Of one length in this mode, given how long the preamble seemed. A faint one's start is a few chirps unsure."""
    sharpness = 0.4 * min(hypotheses[0].fit.snr, 3)
    misfits = np.abs(np.array([each.end for each in hypotheses]) - mode.preamble)
    preamble = 1 - OWN_PREAMBLE + OWN_PREAMBLE * 32 * sharpness * np.exp(-sharpness * misfits)
    return np.log(preamble / (len(hypotheses[0].kind.modes) * mode.capacity))


class Leads:
    """All are scored along the likeliest hypothesis's `tracks`, since the others' differ by whole chirps."""

    def __init__(self, hypotheses: Sequence[FrameHypothesis], tracks: Sequence[Track], heard: int) -> None:
        self._hypotheses, self._tracks, self._heard = hypotheses, tracks, heard
        self._headed = [each for each in hypotheses if each.kind.modes and each.kind.frames is None]

    def plain(self) -> list[Lead]:
        leads = self._with_pilots(jumping=False)
        for each in self._hypotheses:
            if each.kind.frames is not None:
                leads += [Lead(-each.llr, each, frame=frame) for frame in each.kind.frames]
            elif each.kind.header:
                leads.append(Lead(-each.llr, each))
        return _promising(leads)

    def jumping(self) -> list[Lead]:
        return _promising(self._with_pilots(jumping=True))

    @cached_property
    def _scorers(self) -> list[ColumnScorer]:
        shifts = [0, *(each.end - self._hypotheses[0].end for each in self._headed)]
        return [ColumnScorer(track, range(min(shifts), max(shifts) + 1), self._heard) for track in self._tracks]

    def _with_pilots(self, jumping: bool) -> list[Lead]:
        """The likeliest modes first, for as long as that leaves half of the work to follow them up."""
        snr, options, leads = sum(track.snr for track in self._tracks), [], list[Lead]()
        for kind in dict.fromkeys(each.kind for each in self._headed):
            alike = [each for each in self._headed if each.kind == kind]
            llrs = np.array([each.llr for each in alike])
            for mode in kind.modes:
                copies = min(mode.copies, (self._heard - FIRST_BLOCK_CHIRPS) // mode.cr)
                if copies * mode.cr * snr >= DECODABLE_SNR * DATA_COLUMNS * mode.sf:
                    priors = _mode_priors(alike, mode)
                    options.append((log_sum(llrs + priors) + math.log(mode.capacity), alike, mode, priors, copies))
        options.sort(key=lambda option: (-round(option[0], 6), -option[2].cr))  # of equals, the strongest code
        with work.allowance(work.left_s() / 2):
            for _, alike, mode, priors, copies in options:
                if leads and not work.is_allowed():
                    break
                leads += self._of_mode(alike, mode, priors, copies, jumping)
        return leads

    def _of_mode(
        self, alike: Sequence[FrameHypothesis], mode: Mode, priors: np.ndarray, copies: int, jumping: bool
    ) -> Iterator[Lead]:
        (_, pilot), (_, header) = mode.header_block.fixed[:2]
        values = np.array([pilot, *range(header + 1, header + 1 + mode.capacity)])
        before, is_tracked = priors + [each.llr for each in alike], mode.m >= TRACKED_HEADER_M
        families: dict[int, list[int]] = {}  # of ends that lie whole blocks apart, the likeliest first
        for i in np.argsort(-before, kind="stable").tolist():
            families.setdefault(alike[i].end % mode.cr if is_tracked else i, []).append(i)
        is_costly = max(scorer.phase_sd(mode.cr, copies) for scorer in self._scorers) > FEW_HISTORIES_CYCLES
        stand_ins = {i: family[0] if is_costly else i for family in families.values() for i in family}
        scored, rows = np.unique([stand_ins[i] for i in range(len(alike))], return_inverse=True)
        shifts = [alike[i].end - self._hypotheses[0].end for i in scored]
        score = ColumnScorer.jumped_llrs if jumping else ColumnScorer.llrs
        promise = np.sum([score(scorer, shifts, mode.cr, copies, values) for scorer in self._scorers], axis=0)
        if jumping:
            promise = np.logaddexp.reduce(promise, axis=0) + JUMP_LLR + math.log(mode.cr / len(promise))
        promise = promise[rows] + before[:, None]
        if not is_tracked:
            for each, prior, llr in zip(alike, priors.tolist(), log_sums(promise).tolist(), strict=True):
                yield Lead(-llr, each, mode, prior, {0: pilot}, jumping)
            return
        for family in families.values():  # one lead stands for it, until that has been tracked
            for llrs, value in zip(promise[family].T.tolist(), values[1:].tolist(), strict=True):
                (best, first), *others = sorted(zip(llrs, family, strict=True), reverse=True)
                kin = [(best - llr, alike[i], float(priors[i])) for llr, i in others[:MOST_KIN]]
                total = best + math.log(sum(math.exp(llr - best) for llr in llrs))
                yield Lead(-total, alike[first], mode, float(priors[first]), {0: pilot, 1: value}, jumping, kin)
