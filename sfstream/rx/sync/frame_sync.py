"""The paper's mask synchronisation: slide the sync word, down-chirps and first block along the preamble's end.

Each place is tried with every integer ambiguity, since the down-chirps are what separates delay from carrier offset.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from sfstream.phy.chirps import sync_values
from sfstream.phy.modem import FIRST_BLOCK_CHIRPS
from sfstream.protocols.frame import Kind, Opening
from sfstream.rx.channel import chips_per_cycle
from sfstream.rx.demodulation.combining import SoftChirps
from sfstream.rx.items import DELIMITER_CHIRPS, Offsets
from sfstream.rx.statistics import log_sum, log_sums
from sfstream.rx.sync.mask_correlation import Strips
from sfstream.rx.sync.preamble_fit import END_LLR, PreambleFit
from sfstream.rx.tracking import priors
from sfstream.rx.tracking.jumps.scores import llrs_across_a_jump
from sfstream.rx.tracking.known import follow_delimiter, opening_chirps
from sfstream.rx.tracking.track import Track

KEPT_LLR = 12.0  # hypotheses this far behind the best are dropped: together, about one packet in ten thousand
MOST_MASKS = 128
# Faint down-chirps rule out few ambiguities. More than the usual are then tried, until the rest have this probability.
USUAL_AMBIGUITIES, MOST_AMBIGUITIES, LEFT_AMBIGUITIES = 96, 320, 0.01
WITHIN_TOLERANCE = 0.9  # the chance that a crystal is; otherwise any offset up to a quarter of the bandwidth will do
SHARED_SNR, MOST_SHARED = 8.0, 16  # ends share one prediction while the chirps between them add up to this SNR
LEAST_PLAIN_SNR = 1.5  # no number of gateways is worth trying on weaker standard LoRa
ALIAS_RATIO = 2.0  # of the 4 by which a whole chirp outweighs half of one
FOREIGN_WORD_LLR = 10.0  # another sync word this much likelier means another network's packet


@dataclass(frozen=True, eq=False)
class FrameHypothesis:
    """Where a preamble ends, and what kind of packet follows it."""

    fit: PreambleFit
    end: int  # chirps in the preamble
    kind: Kind
    opening: Opening
    sync_chirps: tuple[int, int]
    is_foreign: bool  # the sync word is clearly not one of those asked for
    cfo_bins: np.ndarray  # the possible carrier offsets at the preamble's end, likeliest first
    cfo_llrs: np.ndarray  # each one's prior and the evidence of the down-chirps, with the priors of end and kind
    cfo_probabilities: np.ndarray  # by the whole mask
    llr: float  # ln of the odds against a preamble that nothing follows

    @property
    def sync_word(self) -> int:
        high, low = (value // 8 % 16 for value in self.sync_chirps)
        return high << 4 | low

    def track(self) -> Track:
        """Through the mask. Its `llr` weighs the mask's chirps together, where this one's takes them one by one."""
        track = self.fit.track.until(self.end)
        llr = log_sum(self.cfo_llrs + track.skew_llr(self.cfo_bins))
        track = replace(track.framed(self.cfo_bins, self.cfo_llrs), llr=llr)
        return follow_delimiter(track, self.sync_chirps, opening_chirps(track, self.opening))


@cache
def _sync_forms(sf: int) -> np.ndarray:
    return np.array([(sync_values(nibble, sf) * 2)[:2] for nibble in range(16)])


def _sync_words(
    soft: SoftChirps, sf: int, wanted: Sequence[int] | None
) -> Iterator[tuple[tuple[int, int], bool, float]]:
    """For each end: the likeliest sync chirps, whether they are foreign, and ln of their share of the evidence."""
    forms = _sync_forms(sf)
    by_form, words = soft.llrs[:, forms], np.arange(256) if wanted is None else np.array(wanted)
    by_nibble = by_form.max(axis=2)
    for end in range(len(by_nibble) - 1):
        of_all = np.add.outer(by_nibble[end], by_nibble[end + 1]).ravel()
        is_foreign = bool(of_all.max() - of_all[words].max() > FOREIGN_WORD_LLR)
        among = np.arange(256) if is_foreign else words
        word = int(among[of_all[among].argmax()])
        high, low = (int(forms[n, by_form[end + i, n].argmax()]) for i, n in enumerate(divmod(word, 16)))
        yield (high, low), is_foreign, log_sum(of_all[among]) - float(of_all[word]) - math.log(len(among))


def _ambiguities(track: Track, strips: Strips, flipped: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Those worth trying; the carrier offset that each means; and ln of its prior, without the clock's say."""
    size, channel, bins = track.filter.size, track.channel, strips.prediction.offsets.cfo_bins[0]
    shifts = np.arange(-size // 4, size // 4 + 1)
    prior = np.full(len(shifts), 1 / len(shifts))
    if chips_per_cycle(channel):
        sd = priors.crystal_sd_bins(channel)
        bell = np.exp(-np.minimum(((bins + shifts + priors.offset_bins(channel)) / sd) ** 2, 100) / 2) / (
            math.sqrt(2 * np.pi) * sd
        )
        prior = WITHIN_TOLERANCE * bell + (1 - WITHIN_TOLERANCE) * prior
    delimiter = strips.down_chirp_llrs(2, shifts)
    llrs = delimiter[1:] + delimiter[:-1]
    if flipped:  # a first block of down-chirps says more than the delimiter does
        totals = np.cumsum(strips.down_chirp_llrs(DELIMITER_CHIRPS, shifts), axis=0)
        llrs = llrs + np.maximum(totals[FIRST_BLOCK_CHIRPS - 1 :] - totals[: len(llrs)], 0)
    promise = llrs.max(axis=0) + np.log(prior) + track.skew_llr(bins + shifts)
    best = np.argsort(-promise)[:MOST_AMBIGUITIES]
    left = 1 - np.cumsum(np.exp(promise[best] - log_sum(promise)))
    best = best[: max(USUAL_AMBIGUITIES, np.count_nonzero(left > LEFT_AMBIGUITIES))]
    best = best[promise[best] > promise[best[0]] - 2 * KEPT_LLR]
    return shifts[best], bins + shifts[best], np.log(prior[best])


def _hypotheses(
    fit: PreambleFit, ends: range, kinds: Sequence[Kind], sync_words: Sequence[int] | None
) -> Iterator[FrameHypothesis]:
    track = fit.track.until(ends.start)
    strips, flipped = Strips(track, len(ends)), any(each.inverted for kind in kinds for each in kind.openings)
    words = list(_sync_words(strips.strip(0, 1).without_phase(), track.channel.sf, sync_words))
    shifts, cfo_bins, prior = _ambiguities(track, strips, flipped)
    priors_llr = (fit.ends[ends.start : ends.stop] + [llr for *_, llr in words])[:, None] + prior
    word = strips.piece(0, 1, [0, 1], np.array([chirps for chirps, *_ in words]), shifts)
    delimiter, skew = strips.piece(2, -1, [0, 1], 0, shifts), track.skew_llr(cfo_bins)
    drifted = strips.prediction.offsets.cfo_bins - strips.prediction.offsets.cfo_bins[0]
    for kind in kinds:
        if kind.is_plain and fit.snr < LEAST_PLAIN_SNR and len(kinds) > 1:
            continue
        for opening in kind.openings:
            ups, downs = [word], [delimiter]
            for pieces, slope in ((ups, 1), (downs, -1)):
                if places := [i for i in range(len(opening.values)) if (i in opening.inverted) == (slope < 0)]:
                    pieces.append(
                        strips.piece(DELIMITER_CHIRPS, slope, places, np.array(opening.values)[places], shifts)
                    )
            before = priors_llr - math.log(len(kinds) * len(kind.openings))
            of_all, of_ups = strips.llrs(ups + downs, len(ups))
            total = before + of_all
            untracked = total - of_ups  # the track will hear the rest for itself
            jumped = llrs_across_a_jump(((each.soft, each.rows, each.values) for each in ups), track.channel)
            if jumped is not None and jumped.max() > 0:
                jumped, jumped_untracked = jumped[:, None], before + strips.llrs(downs)[0]
                is_likelier = (jumped_untracked + jumped).max(axis=1, keepdims=True) > total.max(axis=1, keepdims=True)
                total = np.where(is_likelier, jumped_untracked + jumped, total)
                untracked = np.where(is_likelier, jumped_untracked, untracked)
            llrs = log_sums(total := total + skew)
            for i in np.flatnonzero(llrs > llrs.max() - KEPT_LLR):
                likely = np.argsort(-total[i])[: np.count_nonzero(total[i] > llrs[i] - KEPT_LLR)]
                cfos = cfo_bins[likely] + drifted[i], untracked[i, likely], np.exp(total[i, likely] - llrs[i])
                yield FrameHypothesis(fit, ends[i], kind, opening, *words[i][:2], *cfos, float(llrs[i]))


def slide_mask(fit: PreambleFit, kinds: Sequence[Kind], sync_words: Sequence[int] | None) -> list[FrameHypothesis]:
    """The plausible ends and kinds of packet, likeliest first."""
    shared, found = min(MOST_SHARED, max(3, math.ceil(SHARED_SNR / fit.snr))), list[FrameHypothesis]()
    ends = fit.likely_ends
    after = ends - fit.ends.argmax() + shared // 2
    # Past the likeliest end, chirps add next to nothing to a prediction.
    places = np.where(after < shared, after // shared, 1 + (after - shared) // MOST_SHARED)
    groups = [ends[places == place] for place in np.unique(places)]
    best_llr = -math.inf
    for group in sorted(groups, key=lambda group: -fit.ends[group].max()):
        # If the mask were in this group, one of odds R would have turned up elsewhere at most once in R times.
        if best_llr - max(fit.ends[group].max(), -END_LLR / 2) < KEPT_LLR:
            found += _hypotheses(fit, range(group[0], group[-1] + 1), kinds, sync_words)
            best_llr = max(each.llr for each in found)
    # Variants of one kind of first block lead to the same frames, so only the likeliest is kept.
    distinct = {(each.end, each.kind): each for each in sorted(found, key=lambda each: each.llr)}
    ranked = sorted(distinct.values(), key=lambda each: -each.llr)
    return [each for each in ranked[:MOST_MASKS] if each.llr > ranked[0].llr - KEPT_LLR]


def unaliased_cfo(hypothesis: FrameHypothesis) -> float:
    """A carrier half a bandwidth further off, and half a chirp earlier or later, puts every peak in the same bin.

    Each chirp then fills only half of its window, so the stronger down-chirps tell which it is.
    """
    track, size, cfo_bins = (
        hypothesis.fit.track.until(hypothesis.end),
        hypothesis.fit.track.filter.size,
        hypothesis.cfo_bins[0],
    )
    chips, bins = np.repeat(np.array([[0, -1, 1, -1, 1], [0, -1, -1, 1, 1]]) * size / 2, 2, axis=1)
    chips += track.chip(hypothesis.end + 2) + cfo_bins - track.cfo_bins + size * (np.arange(len(chips)) % 2)
    peaks = (
        track.filter.responses(Offsets(chips, cfo_bins + bins, 0 * bins), 0, -1, track.unit)[1]
        .reshape(-1, 2)
        .sum(axis=1)
    )
    return float(cfo_bins + (bins[2 * peaks.argmax()] if peaks.max() > ALIAS_RATIO * peaks[0] else 0))
