"""Following chirps that are known: those between preamble and data, and then a block's pilots or decided columns."""

from collections.abc import Collection, Sequence

import numpy as np

from sfstream.protocols.frame import Block, Opening
from sfstream.rx.tracking.decisions import Columns, chirps_of
from sfstream.rx.tracking.jumps.following import LOST_LLR, follow_jumping
from sfstream.rx.tracking.priors import may_jump
from sfstream.rx.tracking.track import Chirps, Track

# An integer ambiguity of d moves a down-chirp by 2d bins, and its response is kept only so far.
DOWN_CHIRP_REACH = 3


def opening_chirps(track: Track, opening: Opening) -> Chirps:
    indices = np.arange(len(opening.values))
    return Chirps.at(track.payload + indices, opening.values, [-1 if i in opening.inverted else 1 for i in indices])


def follow_delimiter(track: Track, sync_chirps: tuple[int, int], opening: Chirps, jumps: Collection[int] = ()) -> Track:
    """Through the sync word, the down-chirps and what is fixed of the first block."""
    chirps = Chirps.at(track.preamble + np.arange(4), [*sync_chirps, 0, 0], [1, 1, -1, -1]).join(opening)
    if not jumps and track.ambiguity_spread <= DOWN_CHIRP_REACH:
        heard = track.follow(chirps)
        if heard.llrs[-len(chirps.indices) :].min() > -LOST_LLR or not may_jump(track.channel):
            return heard
    # A jump before the down-chirps was taken for integer ambiguity, so they are no longer where the track has them.
    return follow_jumping(track, chirps.take(chirps.slopes > 0), jumps)


def guided(
    tracks: Sequence[Track],
    pilots: Sequence[tuple[Block, Columns]],
    stop: int | None = None,
    effort: float = 1.0,
    jumping: bool = True,
) -> list[Track]:
    if not any(columns for _, columns in pilots):
        return list(tracks)
    follow = follow_jumping if jumping else Track.follow
    return [follow(track, chirps_of(track, pilots, stop), (), effort) for track in tracks]
