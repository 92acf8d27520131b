"""Repetition lets a frame that starts whole blocks early or late decode all the same, and only its check tail fails.

A fade over the preamble's end is enough to cause that. Once the values are decided, the superblocks' edges show it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfstream.protocols.frame import Frame
from sfstream.rx.demodulation.combining import SoftChirps
from sfstream.rx.items import DELIMITER_CHIRPS, View
from sfstream.rx.tracking.decisions import Decision, chirps_of
from sfstream.rx.tracking.known import opening_chirps
from sfstream.rx.tracking.prediction import predict
from sfstream.rx.tracking.track import Track

CLEAR_MASK_LLR = 20.0  # noise or data gives the first block's known chirps this much once in 500 million
SHIFT_LLR = -2.0  # sync weighed the mask and the preamble's end, and did not choose another start
FEWEST_PREAMBLE_CHIRPS = 4


def misplacement(track: Track, frame: Frame, decisions: Sequence[Decision]) -> int:
    """By how many chirps the payload really starts later. The tail has no say, since it is yet to be the judge."""
    reach, opening = frame.blocks[0].copies // 2 * frame.cr, opening_chirps(track, frame.openings[0])
    if not (frame.mode and reach):
        return 0
    opening = opening.take(opening.slopes > 0)
    heard = np.concatenate([stretch.indices for stretch in track.history])
    if track.llrs[np.isin(heard, opening.indices)].sum() > CLEAR_MASK_LLR:
        return 0
    known = opening.join(chirps_of(track, [(each.block, each.usable) for each in decisions]))
    if not len(known.indices):
        return 0
    prediction = predict(track, range(track.payload, known.indices[-1] + 1 + reach))
    llrs = SoftChirps.of(track.filter, prediction.offsets, prediction.paths).llrs
    shifts = np.arange(-reach, reach + 1, frame.cr)
    shifts = shifts[track.preamble + shifts >= FEWEST_PREAMBLE_CHIRPS]
    rows = known.indices - track.payload + shifts[:, None]
    totals = (llrs[np.maximum(rows, 0), known.values] * (rows >= 0)).sum(axis=1)
    return int(shifts[(totals + SHIFT_LLR * (shifts != 0)).argmax()])


def moved(view: View, chirps: int) -> View:
    """With a preamble that is longer by so many chirps."""
    size, indices = 2**view.baseband.channel.sf, np.arange(len(view.offsets)) - view.preamble - DELIMITER_CHIRPS
    start_chip = view.offsets.start_chip + (size / 4 - 1) * ((indices >= chirps).astype(int) - (indices >= 0))
    return replace(view, preamble=view.preamble + chirps, offsets=replace(view.offsets, start_chip=start_chip))
