"""Where a packet starts at one gateway, once its first block is known from others."""

import math
from dataclasses import replace

import numpy as np

from sfstream.protocols.frame import Block, Kind
from sfstream.rx.demodulation.combining import SoftChirps, without_phase
from sfstream.rx.gateways.joint import ASTRAY_LLR, Member
from sfstream.rx.sync.identification import DECISIVE_LLR, TRACKING_EFFORT
from sfstream.rx.sync.tracked_sync import FrameSync, MaskTracks
from sfstream.rx.tracking.alignment import shifted_llrs
from sfstream.rx.tracking.decisions import Columns, chirps_of
from sfstream.rx.tracking.known import guided
from sfstream.rx.tracking.prediction import predict
from sfstream.rx.tracking.track import Track

TRACKED_PLACES = 5


def placed(member: Member, kind: Kind, block: Block, columns: Columns) -> FrameSync | None:
    """Under the mask that best suits these columns. Its LLR counts them too."""
    sync, expected = member.sync, member.expected
    if not (places := member.masks([kind])):
        return None
    masks, slack = list(places.values()), expected.tolerance / expected.size + 0.5
    priors = np.array([ASTRAY_LLR * (abs(chirps) > slack) for chirps, _ in places])
    shifts = np.array([mask.end - sync.hypothesis.end for mask in masks])
    heard = block.chirps.stop + max(shifts.max(), 0)
    filter, tracks = sync.filter_for(member.buffer, heard), MaskTracks(sync)
    by_power = _by_power(replace(sync.track, filter=filter).before_mask(), block, columns, shifts, heard)
    promises, best, best_llr = priors + [mask.llr for mask in masks] + by_power, None, -math.inf
    for rank in np.argsort(-promises)[:TRACKED_PLACES]:
        if best_llr > DECISIVE_LLR and promises[rank] < promises.max() - DECISIVE_LLR / 2:
            break
        track = tracks[masks[rank]]
        (guide,) = guided([replace(track, filter=filter)], [(block, columns)], effort=TRACKING_EFFORT, jumping=False)
        if (llr := guide.llr + priors[rank]) > best_llr:
            best, best_llr = replace(sync, hypothesis=masks[rank], track=track, llr=guide.llr), llr
    return best


def _by_power(track: Track, block: Block, columns: Columns, shifts: np.ndarray, heard: int) -> np.ndarray:
    """The columns' LLR for each of these shifts from the track's own payload."""
    prediction = predict(track, range(track.payload, track.payload + heard))
    llrs = SoftChirps.of(track.filter, prediction.offsets, without_phase(prediction.paths)).llrs
    return shifted_llrs(llrs, track.payload, chirps_of(track, [(block, columns)]), shifts)
