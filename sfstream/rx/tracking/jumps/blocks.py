"""A jump within a block of faint, unknown chirps."""

import math
from collections.abc import Sequence

import numpy as np

from sfstream.kernels.soft import SELF_NOISE
from sfstream.protocols.frame import Block
from sfstream.rx import work
from sfstream.rx.decoding.decoders import Decoder
from sfstream.rx.demodulation.combining import by_column
from sfstream.rx.tracking.decisions import Columns, Decision, decided, predict_blocks
from sfstream.rx.tracking.jumps.scores import on_half_bins
from sfstream.rx.tracking.priors import JUMP_LLR, jump_steps
from sfstream.rx.tracking.track import Track

MISFIT_LLR = 12.0  # a sound block's codeword seldom trails its columns' own best values by more than one chirp's worth
SHOWING_SNR = 2.0  # of a column, above ln(2^sf). With less, only a track in phase decodes, and a jump has ended that.
MOST_PLACES = 8  # tried within a block; the tracker finds the very chirp afterwards
DECODED_LLR = 8.0  # a jump that explains the chirps' power this much worse than the best is not decoded


def may_hide_a_jump(decision: Decision, track: Track) -> bool:
    """One of under half a bin leaves every peak on its value, and is for the tracker to find."""
    is_found_by_power = decision.block.copies * track.snr > math.log(track.filter.size) + SHOWING_SNR
    return (
        len(jump_steps(track.channel)) > 2 and is_found_by_power and (decision.llr < 0 or decision.misfit > MISFIT_LLR)
    )


def _shifted(by_half: np.ndarray, step: int) -> np.ndarray:
    return np.roll(by_half[step % 2], -(step // 2), axis=-1)


def across_a_jump(
    guides: Sequence[Track],
    plain: Decision,
    pilots: Columns,
    following: Block | None,
    decoder: Decoder,
    stop: int | None = None,
) -> Decision:
    """The better of the plain decision and that under the likeliest jump.

    Power shows a jump's place and its fraction of a bin. Only the code tells whole bins, so the block that follows,
    which lies wholly after the jump, is asked first.
    """
    if not work.is_allowed():
        return plain
    block, steps, llrs, powers = plain.block, jump_steps(guides[0].channel).tolist(), np.float32(0), np.float32(0)
    for guide in guides:
        prediction = predict_blocks(guide, [block, following or block], stop)
        halves = on_half_bins(guide.filter, prediction.offsets, prediction.paths)
        weight = np.float32(guide.snr / (1 + guide.snr) / (1 + SELF_NOISE * guide.snr))
        llrs = llrs + np.array([soft.llrs for soft in halves])
        powers = powers + weight * np.array([np.abs(soft.spectra[: len(block.chirps)]) ** 2 for soft in halves])
    assert isinstance(llrs, np.ndarray) and isinstance(powers, np.ndarray)
    count, stride = powers.shape[1], powers.shape[2] >> block.rows

    def split(values: np.ndarray, place: int) -> tuple[np.ndarray, np.ndarray]:
        """The columns' sums before a place, and on both grids after it."""
        after = (np.arange(count) >= place)[:, None]
        before = by_column(values[0, :count] * ~after, block.columns)
        return before, np.array([by_column(half[:count] * after, block.columns) for half in values])

    places, options = range(0, count, -(-count // MOST_PLACES)), []
    for place in places:
        before, after = split(powers, place)
        options += [((before + _shifted(after, s))[:, ::stride].max(axis=1).sum(), s, place) for s in steps]
    options = [option for option in sorted(options, reverse=True) if option[0] > max(options)[0] - DECODED_LLR]
    later = dict.fromkeys([0, *(step for _, step, _ in options)], 0.0)
    if following:
        symbols = np.array([by_column(half[following.first - block.first :], following.columns) for half in llrs])
        later = {step: max(decoder(_shifted(symbols, step), following).llr, JUMP_LLR) for step in later}
    best, best_llr = plain, plain.llr + later[0]
    parts, prior = (
        {place: split(llrs, place) for place in places},
        JUMP_LLR + math.log(count / len(places) / len(steps)),
    )
    for _, step, place in [each for each in options if later[each[1]] > max(later.values()) - DECODED_LLR]:
        if not work.is_allowed():
            break
        decision = decided(parts[place][0] + _shifted(parts[place][1], step), block, pilots, decoder)
        if decision.llr + prior + later[step] > best_llr:
            best, best_llr = (
                decision._replace(llr=decision.llr + prior, has_jump=True),
                decision.llr + prior + later[step],
            )
    return best
