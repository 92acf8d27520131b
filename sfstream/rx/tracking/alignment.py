"""A faint mask leaves two things open that decoding does not need, and that the decided values then show.

Under a wrong integer ambiguity each column has a phase of its own. And repetition lets a frame that starts whole
blocks early or late decode all the same, so that only its check tail fails.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfstream.protocols.frame import Frame
from sfstream.rx.demodulation.combining import SoftChirps
from sfstream.rx.items import DELIMITER_CHIRPS, View
from sfstream.rx.tracking.decisions import Decision, chirps_of, predict_blocks
from sfstream.rx.tracking.known import opening_chirps
from sfstream.rx.tracking.prediction import predict
from sfstream.rx.tracking.track import Chirps, Track

CLEAR_MASK_LLR = 20.0  # noise or data gives the first block's known chirps this much once in 500 million
DOUBT_LLR, MOST_SHIFTS = 7.0, 4  # what is no further behind the best is left for the tracker to judge
SETTLING_LLR = 30.0  # about what four of a block's columns hold where it can be decoded
UNFORESEEN = 0.01  # the chance that sync had no part of the true ambiguity
FEWEST_PREAMBLE_CHIRPS = 4
UNSURE_START_SNR = 12.0  # summed over chirps: noise moves a preamble's start further about once in a hundred times


def has_clear_mask(track: Track, frame: Frame) -> bool:
    heard = np.concatenate([stretch.indices for stretch in track.history])
    opening = (heard >= track.payload) & (heard < track.payload + len(frame.openings[0].values))
    return bool(track.llrs[opening].sum() > CLEAR_MASK_LLR)


def with_ambiguity_settled(view: View, guide: Track, decision: Decision) -> View:
    """By the phases of a block's columns, along a track that has heard its pilots."""
    known, size = chirps_of(guide, [(decision.block, decision.usable)]), guide.filter.size
    prediction = predict_blocks(guide, [decision.block])
    soft, rows = (
        SoftChirps.of(guide.filter, prediction.offsets, prediction.paths),
        known.indices - prediction.chirps.start,
    )
    pulls = np.vecdot(soft.paths.gains[rows], soft.outputs(rows, known.values)) * soft.is_clear[rows]
    by_value = np.zeros(size, complex)
    np.add.at(by_value, known.values, pulls)
    shifts = np.arange(-size // 4, size // 4 + 1)
    llrs = 2 * size * np.abs(np.fft.ifft(by_value))[shifts]
    if llrs.max() < SETTLING_LLR:
        return view
    end = predict(guide, range(guide.preamble - 1, guide.preamble)).offsets
    shifts = shifts + round(end.cfo_bins[0] - view.offsets.cfo_bins[view.preamble - 1])
    # Sync weighed the carrier's tolerance and the down-chirps, but perhaps at another place than theirs.
    odds = np.exp(llrs - llrs.max()) * [view.ambiguity.get(shift, 0) + UNFORESEEN / size for shift in shifts.tolist()]
    likely = np.flatnonzero(odds > odds.max() * math.exp(-DOUBT_LLR))
    return replace(
        view, ambiguity=dict(zip(shifts[likely].tolist(), (odds / odds.sum())[likely].tolist(), strict=True))
    )


def shifted_llrs(llrs: np.ndarray, first: int, known: Chirps, shifts: np.ndarray) -> np.ndarray:
    """The known chirps' summed score under each shift. `llrs` begins at chirp `first`, and earlier ones say nothing."""
    rows = known.indices - first + shifts[:, None]
    return (llrs[np.maximum(rows, 0), known.values] * (rows >= 0)).sum(axis=1)


def likely_shifts(track: Track, frame: Frame, decisions: Sequence[Decision]) -> list[int]:
    """By how many chirps the payload may really start later. The tail has no say, since it is yet to be the judge."""
    reach = frame.blocks[0].copies // 2 * frame.cr
    if not (frame.mode and reach and any(each.usable for each in decisions)) or has_clear_mask(track, frame):
        return [0]
    opening = opening_chirps(track, frame.openings[0])
    known = opening.take(opening.slopes > 0).join(chirps_of(track, [(each.block, each.usable) for each in decisions]))
    prediction = predict(track, range(track.payload, known.indices[-1] + 1 + reach))
    llrs = SoftChirps.of(track.filter, prediction.offsets, prediction.paths).llrs
    shifts = np.arange(-reach, reach + 1, frame.cr)
    shifts = shifts[track.preamble + shifts >= FEWEST_PREAMBLE_CHIRPS]
    totals = shifted_llrs(llrs, track.payload, known, shifts)
    best = np.argsort(-totals)[:MOST_SHIFTS]
    return [int(shift) for shift in shifts[best[totals[best] > totals.max() - DOUBT_LLR]]]


def surplus_chirps(track: Track, frame: Frame, start_chip: float) -> int:
    """By which a preamble seems longer than its mode's own, if noise can explain that."""
    chirps = round((track.chip(track.preamble) - start_chip) / track.filter.size)
    surplus = chirps - frame.mode.preamble if frame.mode else 0
    return surplus if abs(surplus) * track.snr < UNSURE_START_SNR else 0


def moved(view: View, chirps: int) -> View:
    """With a preamble that is longer by so many chirps."""
    size, indices = 2**view.baseband.channel.sf, np.arange(len(view.offsets)) - view.preamble - DELIMITER_CHIRPS
    start_chip = view.offsets.start_chip + (size / 4 - 1) * ((indices >= chirps).astype(int) - (indices >= 0))
    return replace(view, preamble=view.preamble + chirps, offsets=replace(view.offsets, start_chip=start_chip))
