"""Jumps of the carrier, as when a digital TCXO corrects itself. They are rare, so they are sought where data asks."""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import cache

import numpy as np

from sfstream.rx.channel import Channel
from sfstream.rx.demodulation.combining import SoftChirps, without_phase
from sfstream.rx.demodulation.matched_filter import MatchedFilter
from sfstream.rx.items import Offsets, Paths
from sfstream.rx.tracking import priors
from sfstream.rx.tracking.track import Chirps, Track

LEAST_JUMP_BINS = 0.1  # a smaller one stays in its bin, and passes for fading
JUMP_SDS = 2.5  # tried on each side
JUMP_LLR = -7.0  # the prior of a jump at any one chirp, for a crystal that may not jump at all
LOST_LLR = 6.0  # a sound track loses this much from any one peak once in 400 times
UNSURE_SNR = 4.0  # summed over the chirps either side of where the evidence turns, among which the jump may lie
MOST_JUMPS = 3  # sought in one pass over some chirps, which keeps the work linear


@cache
def jump_steps(channel: Channel) -> np.ndarray:
    """The sizes worth trying, in half bins. None where jumps are too small to matter."""
    sd = priors.jump_sd_bins(channel)
    reach = math.ceil(2 * JUMP_SDS * sd) if sd >= LEAST_JUMP_BINS else 0
    return np.delete(np.arange(-reach, reach + 1), reach)


def on_half_bins(filter: MatchedFilter, offsets: Offsets, paths: Paths) -> list[SoftChirps]:
    """Without phase, as they are and half a bin higher: after a jump of s steps, value z is at [s % 2][z + s // 2]."""
    higher = replace(offsets, cfo_bins=offsets.cfo_bins + 0.5)
    return [SoftChirps.of(filter, each, without_phase(paths)) for each in (offsets, higher)]


def around(indices: np.ndarray, place: int, snr: float) -> list[int]:
    """The chirps before which the carrier may have jumped, if the evidence turns at this place among them."""
    reach = math.ceil(UNSURE_SNR / snr)
    return indices[max(0, place - reach) : place + reach + 1].tolist()


def follow_jumping(track: Track, chirps: Chirps, known: Collection[int] = (), effort: float = 1.0) -> Track:
    """Hear more chirps, and wherever they stop bearing the track out, hear them again with a jump allowed."""
    jumps, heard, settled = set(known), track.follow(chirps, known, effort), 0
    for _ in range(MOST_JUMPS if len(jump_steps(track.channel)) and len(chirps.indices) else 0):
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
