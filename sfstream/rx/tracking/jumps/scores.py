"""A jump among known chirps that no track has reached yet, scored by their power in other bins."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from sfstream.rx.channel import Channel
from sfstream.rx.demodulation.combining import SoftChirps, without_phase
from sfstream.rx.demodulation.matched_filter import MatchedFilter
from sfstream.rx.items import Offsets, Paths
from sfstream.rx.tracking.priors import JUMP_LLR, jump_steps


def on_half_bins(filter: MatchedFilter, offsets: Offsets, paths: Paths) -> list[SoftChirps]:
    """Without phase, as they are and half a bin higher: after a jump of s steps, value z is at [s % 2][z + s // 2]."""
    higher = replace(offsets, cfo_bins=offsets.cfo_bins + 0.5)
    return [SoftChirps.of(filter, each, without_phase(paths)) for each in (offsets, higher)]


def llrs_after_a_jump(
    halves: Sequence[SoftChirps], rows: np.ndarray, values: np.ndarray, channel: Channel
) -> np.ndarray:
    """Of these values in these rows, for each size of a jump that came before them all."""
    return np.array([halves[s % 2].llrs[rows, (values + s // 2) % 2**channel.sf] for s in jump_steps(channel)])


def llrs_across_a_jump(
    pieces: Iterable[tuple[SoftChirps, np.ndarray, np.ndarray]], channel: Channel
) -> np.ndarray | None:
    """Of runs of chirps, if the carrier jumps by whole bins before one of them. None if it cannot jump so far.

    Each piece has rows and values of shape (runs, chirps), and the pieces follow each other in time.
    """
    steps = jump_steps(channel)
    bins = np.concatenate([[0], steps[steps % 2 == 0] // 2])
    if len(bins) == 1:
        return None
    llrs = [
        soft.without_phase().llrs[rows[..., None], (values[..., None] + bins) % 2**channel.sf]
        for soft, rows, values in pieces
    ]
    by_size = np.concatenate(llrs, axis=1)
    gained = np.cumsum((by_size[..., 1:] - by_size[..., :1])[:, ::-1], axis=1)
    return by_size[..., 0].sum(axis=1) + gained.max(axis=(1, 2)) + JUMP_LLR - math.log(len(bins) - 1)
