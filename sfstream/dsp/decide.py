"""A tentative decision on one block that lies beyond the known track."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfstream.dsp.decoders import Decoded, list_decode
from sfstream.dsp.fit import TURN
from sfstream.dsp.particles import Cloud
from sfstream.dsp.reception import PARTICLES, Reception
from sfstream.dsp.track import Chirps
from sfstream.protocols.frame import Block

SETTLED = 1e-3  # doubt below which a block needs no more work
TRUSTED = 0.02  # and below which it may settle the slip
TENTATIVE_LIST = 8
BLIND_BELOW_POWER = 5.0  # stronger chirps gain too little from a search over tracks
BLIND_TRACKS, BLIND_FINALISTS = 128, 2
LONG_BLOCK_COPIES = 16
LARGER_CLOUDS = (3000, 4000, 5000)  # each size draws other random numbers
BLIND_SHARE = 0.15  # of each column's values, the loudest, by which tracks are judged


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


def _searchable(reception: Reception) -> bool:
    return reception.fit.locked and reception.fit.power < BLIND_BELOW_POWER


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


def decide(
    receptions: Sequence[Reception],
    block: Block,
    spans: Sequence[float],
    stop: int | None = None,
    particles: int = PARTICLES,
) -> Decision:
    """Decode a block that lies beyond the known track, from its chirps before `stop`."""
    indices = range(block.first, min(block.chirps.stop, stop or block.chirps.stop))
    known, clouds, guides = known_columns(block, receptions[0].capture.sf), [], []
    for reception in receptions:
        pilots = column_chirps(reception, block, known, indices.stop)
        clouds.append(reception.explore(pilots, particles) if known else None)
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
    searchable = [_searchable(reception) for reception in receptions]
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
        and block.copies >= LONG_BLOCK_COPIES
        and shorter < indices.stop
        and all(cloud is None or cloud.evidence > 0 for cloud in clouds)
    ):
        # The track may be right at first and astray later.
        return max(best, decide(receptions, block, spans, shorter, particles), key=lambda option: option.evidence)
    return best


def decide_thoroughly(receptions: Sequence[Reception], block: Block, spans: Sequence[float]) -> Decision:
    """Over a long, faint block the particles can all miss the true track, so a doubtful one gets larger clouds."""
    best = decide(receptions, block, spans)
    if block.copies >= LONG_BLOCK_COPIES and any(map(_searchable, receptions)):
        for particles in LARGER_CLOUDS:
            if best.decoded.doubt <= SETTLED:
                break
            best = max(best, decide(receptions, block, spans, particles=particles), key=lambda option: option.evidence)
    return best
