"""Offsets and paths for a whole packet, from its known chirps and from tentative decisions on the rest."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfstream.phy.chirps import sync_values
from sfstream.protocols.frame import Block, Frame
from sfstream.protocols.senders import Senders, senders
from sfstream.rx.decoding.decoders import Decoder
from sfstream.rx.decoding.verification import AMPLE_TAIL_LLR
from sfstream.rx.demodulation.combining import SoftChirps
from sfstream.rx.demodulation.matched_filter import MatchedFilter
from sfstream.rx.items import Burst, Offsets, Paths, Preamble, View
from sfstream.rx.statistics import log_sum
from sfstream.rx.tracking.alignment import has_clear_mask, likely_shifts, moved, surplus_chirps, with_ambiguity_settled
from sfstream.rx.tracking.decisions import (
    SETTLED,
    USABLE,
    Columns,
    Decision,
    decode_along,
    known_columns,
    predict_blocks,
)
from sfstream.rx.tracking.jumps.blocks import across_a_jump, may_hide_a_jump
from sfstream.rx.tracking.jumps.following import follow_jumping
from sfstream.rx.tracking.known import follow_delimiter, guided, opening_chirps
from sfstream.rx.tracking.prediction import Prediction, predict
from sfstream.rx.tracking.priors import LOUD_SNR
from sfstream.rx.tracking.start import hint_chirps
from sfstream.rx.tracking.track import STRETCH_CHIRPS, Chirps, Track

LOST_AFTER = 4  # blocks in a row without a usable column; a track does not come back from so long a guess


def resumed(view: View, coherent: bool, filter: MatchedFilter | None = None) -> Track:
    """A track through the preamble that the view's coarse offsets describe."""
    offsets = view.offsets[: view.preamble]
    filter = filter or MatchedFilter(view.baseband).calibrated(offsets)
    noise = filter.typical_noise(offsets)
    power = float(view.paths[: view.preamble].powers.sum(axis=1).mean())
    noise = noise if noise < math.inf else power or 1.0  # only a step of the user's puts a whole preamble in a gap
    snr = max(power / noise, 1e-3)
    count = min(hint_chirps(snr), view.preamble, *(jump for jump in view.jumps if jump > 1))
    bins, steps = offsets.cfo_bins[:count], np.arange(count) - (count - 1) / 2
    pulses = offsets.start_chip[:count] - bins - np.arange(count) * filter.size
    slope, drift = (float(values @ steps / (steps @ steps)) for values in (pulses, bins))
    hint = Preamble(
        float(pulses.mean() + slope * steps[0]),
        count,
        snr,
        slope=slope,
        doppler=float(np.average(bins, weights=(count / 2) ** 2 - steps**2)),
        drift=drift,
        coherence_chirps=round(min(count / 2, view.paths.coherence_chirps)),
    )
    track = Track.start(filter, hint, 0, math.sqrt(noise), coherent).follow(
        Chirps.at(np.arange(view.preamble)), view.jumps
    )
    shifts, probabilities = np.array(list(view.ambiguity.items())).T
    return track.framed(offsets.cfo_bins[-1] + shifts, np.log(probabilities))


def through_first_block(view: View, burst: Burst, coherent: bool) -> Track:
    """Where the air has two forms of a chirp, the louder is taken."""
    track, sf = resumed(view, coherent), burst.frame.sf

    def louder(options: Sequence[Chirps]) -> Chirps:
        def power(chirps: Chirps) -> float:
            return track.filter.responses(view.offsets[chirps.indices], *chirps[1:], track.unit)[1].sum()

        return max(options, key=power) if len(options) > 1 else options[0]

    high, low = (
        louder([Chirps.at([track.preamble + i], value) for value in sync_values(nibble, sf)])
        for i, nibble in enumerate(divmod(burst.sync_word, 16))
    )
    opening = louder([opening_chirps(track, opening) for opening in burst.frame.openings])
    return follow_delimiter(
        track, (high.values[0], low.values[0]), opening, [i for i in view.jumps if i >= view.preamble]
    )


def _pilots(blocks: Sequence[Block], sf: int) -> list[tuple[Block, Columns]]:
    return [(block, known_columns(block, sf)) for block in blocks]


def _decided(decisions: Sequence[Decision], sf: int) -> list[tuple[Block, Columns]]:
    return [(each.block, {**each.usable, **known_columns(each.block, sf)}) for each in decisions]


def _opened(burst: Burst, decoder: Decoder, coherent: bool) -> tuple[Burst, list[Track], list[Decision]]:
    """The tracks through the masks. Where one is faint, a first superblock is decided, and settles the ambiguity."""
    frame, starts = burst.frame, [through_first_block(view, burst, coherent) for view in burst.views]
    if not frame.m or not frame.mode or all(has_clear_mask(start, frame) for start in starts):
        return burst, starts, []
    guides = guided(starts, pilots := _pilots(frame.blocks[:1], frame.sf))
    (first,) = decode_along(guides, pilots, decoder)
    if len(first.usable) < frame.cr or may_hide_a_jump(first, starts[0]):
        return burst, starts, []
    # A wrong ambiguity puts pilot and header out of phase. A jump that explained it would hide the right one.
    pilot = [(first.block, {0: first.usable[0]})]
    guides = [
        guided([start], pilot)[0] if predict_blocks(guide, [first.block]).jumps else guide
        for start, guide in zip(starts, guides, strict=True)
    ]
    burst = replace(
        burst, views=[with_ambiguity_settled(*each, first) for each in zip(burst.views, guides, strict=True)]
    )
    return burst, [through_first_block(view, burst, coherent) for view in burst.views], [first]


def _placed(burst: Burst, view: View, track: Track, decisions: list[Decision], coherent: bool) -> tuple[View, Track]:
    """Moved by the whole blocks under which a track makes most of all that is known."""

    def retraced(shift: int) -> tuple[View, Track]:
        if not shift:
            return view, track
        start = through_first_block(other := moved(view, shift), burst, coherent)
        return other, guided([start], _decided(decisions, burst.frame.sf))[0]

    shifts = likely_shifts(track, burst.frame, decisions)
    return max((retraced(shift) for shift in shifts), key=lambda each: each[1].weight)


def _forwards(
    tracks: Sequence[Track], frame: Frame, decisions: list[Decision], decoder: Decoder
) -> tuple[Sequence[Track], list[Decision]]:
    """Decide each block on the track so far, and follow it. While blocks are clear, more are taken at a time."""
    tracks = guided(tracks, _decided(decisions, frame.sf))
    batch = max(1, STRETCH_CHIRPS // len(frame.blocks[0].chirps) * (tracks[0].snr > LOUD_SNR))
    while len(decisions) < len(frame.blocks):
        if len(decisions) >= LOST_AFTER and not any(each.usable for each in decisions[-LOST_AFTER:]):
            break
        pilots, fresh = _pilots(frame.blocks[len(decisions) :][:batch], frame.sf), list[Decision]()
        guides = guided(tracks, pilots)
        for decision in decode_along(guides, pilots, decoder):
            is_suspect = may_hide_a_jump(decision, tracks[0])
            # Loud chirps leave doubt only where they have outrun the prediction, so they wait for a nearer one.
            most_doubt = SETTLED**2 if fresh and tracks[0].snr > LOUD_SNR else SETTLED
            is_clear = decision.codewords.error_probability < most_doubt and not is_suspect
            # A block that ends in a gap fits no codeword either, and needs no jump to explain it.
            last = decision.block.chirps[-1]
            if is_suspect and not fresh and any(guide.has_samples(guide.payload + last) for guide in guides):
                following = next(iter(frame.blocks[len(decisions) + 1 :]), None)
                decision = across_a_jump(guides, decision, pilots[0][1], following, decoder)
            fresh += [decision] * (is_clear or not fresh)
            if not is_clear:
                break
        tracks, decisions = guided(tracks, _decided(fresh, frame.sf)), decisions + fresh
        batch = max(1, min(4 * len(fresh), STRETCH_CHIRPS // len(fresh[-1].block.chirps)) * is_clear)
    return tracks, decisions


def _reconsidered(
    starts: Sequence[Track], tracks: Sequence[Track], decisions: list[Decision], decoder: Decoder
) -> tuple[Sequence[Track], list[Decision]]:
    """Decide the doubtful blocks again, now that the tracks are known on both sides of them."""
    sf = starts[0].channel.sf
    doubtful: list[tuple[Block, Columns]] = [
        (each.block, {})
        for each in decisions
        if each.codewords.error_probability >= SETTLED or may_hide_a_jump(each, tracks[0])
    ]
    again = {each.block: each for each in decode_along(tracks, doubtful, decoder)} if doubtful else {}
    before, decisions = decisions, [again.get(each.block, each) for each in decisions]
    is_unchanged = _decided(before, sf) == _decided(decisions, sf)
    return tracks if is_unchanged else guided(starts, _decided(decisions, sf)), decisions


def _tail(track: Track, frame: Frame, sound: Senders | None) -> list[Prediction]:
    """Each block of the check tail, as predicted from the blocks before it if the likeliest sender's values hold.

    No block is heard before it is predicted, so a wrong payload or node cannot bend the track to its own tail.
    """
    predictions: list[Prediction] = []
    start, first, stop = track, track.payload + frame.tail.start, track.payload + frame.tail.stop
    llrs, sender = sound.prior_llrs.copy() if sound else np.zeros(0), 0
    for done in range(0, len(frame.tail), frame.cr):
        if not (sound and sound.nodes) or track.snr > LOUD_SNR or track.llr > start.llr + AMPLE_TAIL_LLR:
            return [*predictions, predict(track, range(first + done, stop))]
        predictions.append(block := predict(track, range(first + done, first + done + frame.cr)))
        own = slice(done, done + frame.cr)
        if len(llrs) > 1:
            soft = SoftChirps.of(track.filter, block.offsets, block.paths)
            llrs += soft.llrs[np.arange(frame.cr), sound.tails[:, own]].sum(axis=1)
        if llrs.argmax() != sender and llrs.max() > log_sum([0, *llrs]) + math.log(USABLE):  # against noise too
            track, sender, own = start, int(llrs.argmax()), slice(0, own.stop)
        track = follow_jumping(track, Chirps.at(first + np.arange(own.start, own.stop), sound.tails[sender, own]))
    return predictions


def in_turn(parts: Sequence[Offsets]) -> Offsets:
    return Offsets(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def _all_paths(predictions: Sequence[Prediction]) -> Paths:
    count = predictions[-1].chirps.stop
    delays = tuple(dict.fromkeys(delay for each in predictions for delay in each.paths.delays_chips))
    gains, variances = np.zeros((count, len(delays)), complex), np.zeros((count, len(delays)))
    for each in predictions:
        where = slice(each.chirps.start, each.chirps.stop), [delays.index(delay) for delay in each.paths.delays_chips]
        gains[where], variances[where] = each.paths.gains, each.paths.variances
    return Paths(delays, gains, variances, predictions[0].paths.coherence_chirps)


def estimate(burst: Burst, decoder: Decoder | None, coherent: bool) -> Burst:
    """Without a decoder, only the preamble, the first block, pilots and header are followed."""
    frame, sound = burst.frame, None
    tracks: Sequence[Track]
    if decoder is None:
        tracks = guided(
            [through_first_block(view, burst, coherent) for view in burst.views], _pilots(frame.blocks, frame.sf)
        )
    else:
        burst, starts, decisions = _opened(burst, decoder, coherent)
        tracks, decisions = _reconsidered(starts, *_forwards(starts, frame, decisions, decoder), decoder)
        placed = [_placed(burst, *each, decisions, coherent) for each in zip(burst.views, tracks, strict=True)]
        if any(view is not before for (view, _), before in zip(placed, burst.views, strict=True)):
            burst = replace(burst, views=[view for view, _ in placed])
            starts = [through_first_block(view, burst, coherent) for view in burst.views]
            tracks, decisions = _reconsidered(starts, [track for _, track in placed], decisions, decoder)
        if frame.tail and len(decisions) == len(frame.blocks):
            sound = senders(frame, [each.codewords.values[0].tolist() for each in decisions])
    views = []
    for view, track in zip(burst.views, tracks, strict=True):
        whole = predict(track, range(track.payload + frame.chirp_count - len(frame.tail)))
        parts = [whole, *_tail(track, frame, sound)]
        offsets, sds = in_turn([part.offsets for part in parts]), in_turn([part.offset_sds for part in parts])
        start_chip = view.start_chip + offsets.start_chip[0] - view.offsets.start_chip[0]
        start_chip += surplus_chirps(track, frame, start_chip) * track.filter.size
        views.append(
            View(view.baseband, start_chip, view.preamble, offsets, _all_paths(parts), {0: 1.0}, whole.jumps, sds)
        )
    return replace(burst, views=views)
