"""A jump among known chirps that a track follows."""

import math
from collections.abc import Collection

import numpy as np

from sfstream.rx.tracking.priors import may_jump
from sfstream.rx.tracking.track import Chirps, Track

LOST_LLR = 6.0  # a sound track loses this much from any one peak once in 400 times
UNSURE_SNR = 4.0  # summed over the chirps either side of where the evidence turns, among which the jump may lie
MOST_JUMPS = 3  # sought in one pass over some chirps, which keeps the work linear


def around(indices: np.ndarray, place: int, snr: float) -> list[int]:
    """The chirps before which the carrier may have jumped, if the evidence turns at this place among them."""
    reach = math.ceil(UNSURE_SNR / snr)
    return indices[max(0, place - reach) : place + reach + 1].tolist()


def follow_jumping(track: Track, chirps: Chirps, known: Collection[int] = (), effort: float = 1.0) -> Track:
    """Hear more chirps, and wherever they stop bearing the track out, hear them again with a jump allowed."""
    jumps, heard, settled = set(known), track.follow(chirps, known, effort), 0
    for _ in range(MOST_JUMPS if may_jump(track.channel) and len(chirps.indices) else 0):
        totals = np.concatenate([[0], np.cumsum(heard.llrs[-len(chirps.indices) :])])[settled:]
        lost = np.flatnonzero(np.maximum.accumulate(totals) - totals > LOST_LLR)
        if not len(lost):
            break
        turn = settled + lost[0] - int(totals[lost[0] :: -1].argmax())
        jumps |= set(around(chirps.indices, turn, track.snr))
        again, settled = track.follow(chirps, jumps, effort), settled + lost[0]
        if again.weight < heard.weight + LOST_LLR / 2:
            break
        heard = again
    return heard
