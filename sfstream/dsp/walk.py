"""Carry the tracks through a whole packet, on its own decoded chirps or on its pilots alone."""

from collections.abc import Sequence

import numpy as np

from sfstream.dsp.decide import (
    SETTLED,
    TENTATIVE_LIST,
    TRUSTED,
    by_column,
    column_chirps,
    decide,
    decide_thoroughly,
    known_columns,
)
from sfstream.dsp.decoders import Decoded, list_decode
from sfstream.dsp.reception import Reception, joint_soft
from sfstream.protocols.frame import Block, Frame

USABLE_SHARE = 0.6  # a column this probable is tracked
BLURRED_POWER, MOST_SHIFTED_BLOCKS = 2.0, 5  # this weak, the payload's start may be whole blocks off
KEPT_POWER = 0.75  # a lock that holds keeps this much of the preamble's power through the payload
MAGNITUDE_ENERGY = 10.0  # of one column, over the noise; with less, magnitudes alone are hopeless
GIVE_UP_AFTER = 4  # blocks in a row with nothing usable


def _usable_columns(decoded: Decoded, block: Block, sf: int) -> dict[int, int]:
    shares = decoded.shares @ (decoded.values == decoded.values[0])
    likely = {int(column): int(decoded.values[0, column]) for column in np.flatnonzero(shares > USABLE_SHARE)}
    return likely | known_columns(block, sf)


def _easy_run(receptions: Sequence[Reception], blocks: Sequence[Block]) -> list[Decoded]:
    """The leading blocks that the present tracks already settle."""
    middles = [block.first + (len(block.chirps) - 1) * 0.75 for block in blocks]
    beyond = np.any([r.unsure(r.chirps(middles).times, phase=False) for r in receptions], axis=0)
    near, settled = blocks[: int(np.append(beyond, True).argmax())], []
    if near:
        indices = range(near[0].first, near[-1].chirps.stop)
        soft = joint_soft(receptions, indices)
        for block in near:
            per_chirp = soft[block.first - indices.start : block.chirps.stop - indices.start]
            decoded = list_decode(by_column(per_chirp, block.columns), block, TENTATIVE_LIST)
            if decoded.doubt > SETTLED:
                break
            settled.append(decoded)
    return settled


def _absorb(
    receptions: Sequence[Reception],
    guides: Sequence[Reception],
    decided: Sequence[tuple[Block, Decoded]],
    spans: Sequence[float],
) -> list[Reception]:
    columns = [(block, _usable_columns(decoded, block, guides[0].capture.sf)) for block, decoded in decided]
    followed = []
    for reception, guide in zip(receptions, guides, strict=True):
        parts = [column_chirps(reception, block, values) for block, values in columns]
        chirps = parts[0].join(*parts[1:])
        settled = reception.unslipped(chirps, guide) if decided[0][1].doubt < TRUSTED else reception
        followed.append(settled.follow(chirps, spans))
    return followed


def walk(receptions: Sequence[Reception], frame: Frame, spans: Sequence[float]) -> Sequence[Reception]:
    """Fit the tracks to the whole packet. If a phase lock led astray, try again without."""
    walked, settled = _walk(receptions, frame, spans)
    kept_power = all(after.fit.power > KEPT_POWER * r.fit.power for r, after in zip(receptions, walked, strict=True))
    could_unlock = (
        any(r.fit.locked for r in receptions)
        and sum(r.fit.power for r in receptions) * frame.blocks[0].copies > MAGNITUDE_ENERGY
    )
    if (settled and kept_power) or not could_unlock:
        return walked
    loose, _ = _walk([reception.unlocked(spans[0]) for reception in receptions], frame, spans[:2])
    return max(walked, loose, key=lambda option: sum(reception.fit.evidence for reception in option))


def _walk(receptions: Sequence[Reception], frame: Frame, spans: Sequence[float]) -> tuple[Sequence[Reception], bool]:
    """Decide each block in turn and fit to it; then go back to the doubtful ones, with the track known either side."""
    todo, doubtful, misses = frame.blocks, [], 0
    while todo and misses < GIVE_UP_AFTER:
        decisions, guides = _easy_run(receptions, todo), receptions
        if not decisions:
            decoded, guides, _ = decide_thoroughly(receptions, todo[0], spans)
            decisions = [decoded]
            if decoded.doubt > SETTLED:
                doubtful.append(todo[0])
        misses = misses + 1 if decisions[0].doubt > 0.9 else 0
        receptions = _absorb(receptions, guides, list(zip(todo, decisions, strict=False)), spans)
        todo = todo[len(decisions) :]
    if len(doubtful) < len(frame.blocks) and not todo:
        again, doubtful = doubtful[:GIVE_UP_AFTER], doubtful[GIVE_UP_AFTER:]
        for block in again:
            receptions = [reception.without(block.chirps) for reception in receptions]
            decoded, guides, _ = decide(receptions, block, spans)
            receptions = _absorb(receptions, guides, [(block, decoded)], spans)
            doubtful += [block] * bool(decoded.doubt > TRUSTED)
    reach = min(MOST_SHIFTED_BLOCKS, frame.blocks[0].copies // 4)
    shifts = [blocks * frame.cr for blocks in sorted(range(-reach, reach + 1), key=abs)]
    return [r.realigned(shifts) if reach and r.fit.power < BLURRED_POWER else r for r in receptions], not doubtful


def follow_pilots(receptions: Sequence[Reception], frame: Frame, spans: Sequence[float]) -> Sequence[Reception]:
    """The paper's estimate: preamble, pilots and header alone."""
    for block in frame.blocks:
        receptions = [r.follow(column_chirps(r, block, known_columns(block, frame.sf)), spans) for r in receptions]
    return receptions
