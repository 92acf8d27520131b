"""Tentative decisions, which let the track walk through a packet on its own data."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfstream.dsp.decoders import Decoded, list_decode
from sfstream.dsp.fit import TURN
from sfstream.dsp.particles import Cloud
from sfstream.dsp.reception import Reception, joint_soft
from sfstream.dsp.track import Chirps
from sfstream.protocols.frame import Block, Frame

SETTLED = 1e-3  # doubt below which a block needs no more work
TRUSTED = 0.02  # and below which it may settle the slip
USABLE_SHARE = 0.6  # a column this probable is tracked
TENTATIVE_LIST = 8
BLIND_BELOW_POWER = 5.0  # stronger chirps gain too little from a search over tracks
BLIND_TRACKS, BLIND_FINALISTS = 128, 2
BLIND_SHARE = 0.15  # of each column's values, the loudest, by which tracks are judged
BLURRED_POWER, MOST_SHIFTED_BLOCKS = 2.0, 5  # this weak, the payload's start may be whole blocks off
KEPT_POWER = 0.75  # a lock that holds keeps this much of the preamble's power through the payload
MAGNITUDE_ENERGY = 10.0  # of one column, over the noise; with less, magnitudes alone are hopeless
GIVE_UP_AFTER = 4  # blocks in a row with nothing usable


class Decision(NamedTuple):
    decoded: Decoded
    guides: Sequence[Reception]  # tracks that follow the block's frequency
    evidence: float


def by_column(per_chirp: np.ndarray, columns: int) -> np.ndarray:
    """Combine the copies of each column into one quasi-SF symbol. The last copy may be cut short."""
    whole = len(per_chirp) // columns * columns
    combined = per_chirp[:whole].reshape(-1, columns, per_chirp.shape[1]).sum(axis=0)
    combined[: len(per_chirp) - whole] += per_chirp[whole:]
    return combined


def known_columns(block: Block, sf: int) -> dict[int, int]:
    """Pilot and header."""
    return {column: bits for column, (mask, bits) in enumerate(block.fixed) if mask == 2**sf - 1}


def column_chirps(reception: Reception, block: Block, values: dict[int, int], stop: int | None = None) -> Chirps:
    indices = [i for i in block.chirps if (i - block.first) % block.columns in values and (stop is None or i < stop)]
    return reception.chirps(indices, np.array([values[(i - block.first) % block.columns] for i in indices], int))


def _blind(guide: Reception, cloud: Cloud | None, block: Block, spectra: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Soft values along the few plausible tracks that best add the copies in phase, whatever their values."""
    steps = guide.fit.draw(BLIND_TRACKS, np.random.default_rng(0))
    steps[0] = 0
    if cloud:
        rivals = cloud.steps[np.linspace(0, len(cloud.steps) - 1, BLIND_TRACKS * 3 // 4).astype(int)]
        steps[-len(rivals) :] = rivals - cloud.steps[0]
    indices = block.chirps[: len(spectra)]
    mean, variance = guide.predict(indices)
    amplitudes = np.sqrt(np.abs(mean) ** 2 + variance)
    cycles = steps @ guide.fit.track.jacobian(guide.chirps(indices).times)[0].T
    weights = (2 * amplitudes * np.exp(-1j * TURN * cycles)).astype(np.complex64)
    energies = [float((amplitudes[column :: block.columns] ** 2).sum()) for column in range(block.columns)]

    def soft(tracks: np.ndarray | slice, column: int, values: np.ndarray | slice) -> np.ndarray:
        """ln I0 of the copies' sum, near where a chirp would put it: each column's own phase stays unknown."""
        total = weights[tracks, column :: block.columns] @ spectra[column :: block.columns, values]
        return np.abs(total) - np.float32(energies[column] + math.log1p(2 * TURN * energies[column]) / 2)

    merits, known = np.zeros(len(steps)), known_columns(block, guide.capture.sf)
    loudness, kept = by_column(np.abs(spectra) ** 2, block.columns), round(BLIND_SHARE * spectra.shape[1])
    for column in range(block.columns):
        values = np.array([known[column]]) if column in known else np.argpartition(-loudness[column], kept)[:kept]
        joint = soft(slice(None), column, values) + others[column, values]
        joint -= (peak := joint.max())
        merits += peak + np.log(np.exp(joint, out=joint).sum(axis=1) + 1e-30)
    finalists = np.argsort(-merits)[:BLIND_FINALISTS]
    return np.stack([soft(finalists, column, slice(None)) for column in range(block.columns)], axis=1)


def decide(receptions: Sequence[Reception], block: Block, spans: Sequence[float], stop: int | None = None) -> Decision:
    """Decode a block that lies beyond the known track, from its chirps before `stop`."""
    indices = range(block.first, min(block.chirps.stop, stop or block.chirps.stop))
    known, clouds, guides = known_columns(block, receptions[0].capture.sf), [], []
    for reception in receptions:
        pilots = column_chirps(reception, block, known, indices.stop)
        clouds.append(reception.explore(pilots) if known else None)
        guides.append(reception.follow(pilots, spans, clouds[-1]))
    spectra = [guide.spectra(indices) for guide in guides]
    softs = [by_column(g.soft(indices, spectra=s), block.columns) for g, s in zip(guides, spectra, strict=True)]

    def judge(soft: np.ndarray, cost: float) -> Decision:
        decoded = list_decode(soft, block, TENTATIVE_LIST)
        evidence = decoded.evidence - cost
        if all(clouds):  # the tracks were fitted to the known columns, so the particles' evidence stands for those
            evidence += sum(cloud.evidence for cloud in clouds if cloud) - sum(soft[c, v] for c, v in known.items())
        return Decision(decoded, guides, evidence)

    total = np.sum(softs, axis=0)
    options = [judge(total, 0)]
    searchable = [r.fit.locked and r.fit.power < BLIND_BELOW_POWER for r in receptions]
    if options[0].decoded.doubt > SETTLED and block.copies > 2 and any(searchable):
        finalists = sum(
            _blind(guide, cloud, block, heard, total - soft) if search else soft
            for guide, cloud, heard, soft, search in zip(guides, clouds, spectra, softs, searchable, strict=True)
        )
        options += [judge(soft, sum(searchable) * math.log(BLIND_TRACKS) / 2) for soft in np.asarray(finalists)]
    best = max(options, key=lambda option: option.evidence)
    shorter = block.first + len(block.chirps) * 5 // 8
    if (
        best.decoded.doubt > TRUSTED
        and block.copies >= 16
        and shorter < indices.stop
        and all(cloud is None or cloud.evidence > 0 for cloud in clouds)
    ):
        # The track may be right at first and astray later.
        return max(best, decide(receptions, block, spans, shorter), key=lambda option: option.evidence)
    return best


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
            decoded, guides, _ = decide(receptions, todo[0], spans)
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
