"""From chirps' spectra to quasi-SF symbols: the log-likelihood of each value, from all of a column's copies."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from sfstream.kernels.soft import CROWDED_CREDIT, MISSING_LLR, WRONG_PHASE_LLR, soft_values
from sfstream.protocols.frame import Block
from sfstream.rx.demodulation.matched_filter import MatchedFilter
from sfstream.rx.items import Offsets, Paths, View

BATCH_CHIRPS = 64  # bounds the spectra that are held at once
WEAKEST_MODE = 0.1  # SNR below which a way in which the copies may differ is not worth a pass over them


@cache
def path_turns(delays: tuple[int, ...], size: int) -> np.ndarray:
    """A path d chips late shows value z in bin z - d, and these factors take out the phase that it adds there."""
    return np.exp(2j * np.pi * np.outer(delays, np.arange(size) / size - 0.5)).astype(np.complex64)


def without_phase(paths: Paths) -> Paths:
    return Paths(paths.delays_chips, np.zeros_like(paths.gains), paths.powers, paths.coherence_chirps)


class SoftChirps(NamedTuple):
    """Some chirps, each scored alone. Amplitudes are in units of each chirp's own noise."""

    spectra: np.ndarray
    paths: Paths
    units: np.ndarray
    llrs: np.ndarray  # (chirps, values)
    ceilings: np.ndarray  # taken off each chirp's scores, to make them odds against noise or any chirp
    noises: np.ndarray  # above 1 where a chirp is loud enough to be its own noise
    crowded_ceilings: np.ndarray  # taken off instead where another packet's peaks show; elsewhere zero

    @classmethod
    def of(cls, filter: MatchedFilter, offsets: Offsets, paths: Paths, slopes: int = 1) -> "SoftChirps":
        units, delays = np.sqrt(filter.noise(offsets)), tuple(paths.delays_chips)
        gains = np.ascontiguousarray(paths.gains / units[:, None], complex)
        variances = np.ascontiguousarray(paths.variances / units[:, None] ** 2, float)
        return cls._scored(filter.spectra(offsets, slopes, units), Paths(delays, gains, variances), units)

    @classmethod
    def _scored(cls, spectra: np.ndarray, paths: Paths, units: np.ndarray) -> "SoftChirps":
        delays, turns = np.array(paths.delays_chips), path_turns(paths.delays_chips, spectra.shape[1])
        return cls(spectra, paths, units, *soft_values(spectra, paths.gains, paths.variances, delays, turns))

    def without_phase(self) -> "SoftChirps":
        return self._scored(self.spectra, without_phase(self.paths), self.units)

    def outputs(self, rows: np.ndarray, values: np.ndarray, delays: tuple[int, ...] = ()) -> np.ndarray:
        """What each path, or each of these delays, holds of these values in these up-chirps, as a last axis."""
        size, delays = self.spectra.shape[1], delays or self.paths.delays_chips
        return self.spectra[rows[..., None], (values[..., None] - delays) % size] * path_turns(delays, size).T[values]

    @property
    def is_clear(self) -> np.ndarray:
        """Of each chirp. A peak far above ours is another signal's, and would outweigh every other copy."""
        return self.ceilings < 2 * (self.paths.powers.sum(axis=1) - MISSING_LLR)

    def llr(self, rows: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The scores that the chirps in `rows` would get for these outputs, whose last axes are options and paths."""
        gains, variances, noise = self.paths.gains[rows], self.paths.variances[rows], self.noises[rows][..., None]
        heard, known = outputs.real**2 + outputs.imag**2, gains.real**2 + gains.imag**2
        unsure, power, pull = noise + variances, noise + variances + known, 2 * gains.conj() / (noise + variances)
        in_phase = _over_paths(heard, 1 / noise - 1 / unsure) + _over_paths(outputs, pull).real
        in_phase -= (known / unsure + np.log(unsure / noise)).sum(axis=-1)
        any_phase = _over_paths(heard, 1 / noise - 1 / power) - np.log(power / noise).sum(axis=-1)
        llr = np.maximum(in_phase, any_phase + WRONG_PHASE_LLR)
        ceilings, most = self.ceilings[rows], math.log(self.spectra.shape[1])
        if (crowded := self.crowded_ceilings[rows]).any():
            llr -= np.maximum(heard / noise - most - CROWDED_CREDIT, 0).sum(axis=-1) * (crowded > 0)
            ceilings = np.where(crowded > 0, crowded, ceilings)
        return np.clip(llr - ceilings, MISSING_LLR, most)


def _over_paths(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For weights that are the same along the last axis but one."""
    return (values @ weights.swapaxes(-1, -2))[..., 0]


def by_column(per_chirp: np.ndarray, columns: int) -> np.ndarray:
    """Add up the copies of each column. The last copy may be cut short."""
    if len(per_chirp) == columns:
        return per_chirp
    whole = len(per_chirp) // columns * columns
    combined = per_chirp[:whole].reshape(-1, columns, per_chirp.shape[1]).sum(axis=0)
    combined[: len(per_chirp) - whole] += per_chirp[whole:]
    return combined


def gain_modes(covariances: np.ndarray, weakest: float = WEAKEST_MODE) -> tuple[np.ndarray, np.ndarray]:
    """Filters F and ln det(I + C), for a stack of C: a zero-mean gain of that covariance scores |F y|² - ln det."""
    strengths, modes = np.linalg.eigh(covariances)
    kept = max(1, int((strengths > weakest).sum(axis=1).max()))
    strengths, modes = np.maximum(strengths[:, -kept:], 0), modes[:, :, -kept:]
    return modes.conj().swapaxes(1, 2) * np.sqrt(strengths / (1 + strengths))[:, :, None], np.log1p(strengths).sum(
        axis=1
    )


def jointly(soft: SoftChirps, means: np.ndarray, covariances: np.ndarray, turns: np.ndarray) -> Iterator[np.ndarray]:
    """Score each column's copies together, as a Gaussian vector of gains, under each row of `turns` for their phases.

    With a sure track that is coherent combining, and with none it is a sum of powers. In between, it adds the copies
    in phase in each of the few ways in which the track can be wrong.
    """
    _, columns, copies, _ = covariances.shape
    size, count, delays = soft.spectra.shape[1], columns * copies, soft.paths.delays_chips

    def arranged(values: np.ndarray) -> np.ndarray:
        return values[:count].reshape(copies, columns, *values.shape[1:]).swapaxes(0, 1)

    clear, by_path = arranged(soft.is_clear), []
    scales, spectra = clear / arranged(soft.units), arranged(soft.spectra)
    costs = (arranged(soft.ceilings) * clear).sum(axis=1)
    for path in range(len(delays)):
        filters, log_determinants = gain_modes(covariances[path] * scales[:, :, None] * scales[:, None])
        gains = arranged(means[:, path]) * scales
        pulls = gains.conj()[:, None] - (filters @ gains[:, :, None]).conj().swapaxes(1, 2) @ filters
        by_path.append(np.concatenate([2 * pulls, filters], axis=1).astype(np.complex64))
        costs += (pulls[:, 0] * gains).real.sum(axis=1) + log_determinants
    for turn in turns:
        total = np.repeat(-costs.astype(np.float32)[:, None], size, axis=1)
        for weights, delay, by_value in zip(by_path, delays, path_turns(delays, size), strict=True):
            outputs = (weights * arranged(turn).conj()[:, None]) @ spectra
            outputs = np.roll(outputs, delay, axis=2) if delay else outputs
            powers = (outputs[:, 1:].view(np.float32) ** 2).sum(axis=1)
            total += (outputs[:, 0] * by_value).real + powers[:, ::2] + powers[:, 1::2]
        yield np.maximum(total, copies * MISSING_LLR)


def magnitudes(soft: SoftChirps) -> np.ndarray:
    """The paper's metric, |Y|, scaled to touch the true log-likelihood where a chirp is expected."""
    snr = min(max(float(np.mean(soft.paths.powers.sum(axis=1))), 1e-3), 100.0)
    expected = np.sqrt(snr + 1)
    low, high = np.log(np.i0(2 * np.sqrt(snr) * (expected + np.array([-0.01, 0.01])))) - snr
    values = np.float32((low + high) / 2) + np.float32((high - low) / 0.02) * (
        np.abs(soft.spectra) - np.float32(expected)
    )
    return values - np.maximum(values.max(axis=1, keepdims=True) - np.float32(np.log(values.shape[1])), 0)


METRICS: dict[str, Callable[[MatchedFilter, Offsets, Paths], np.ndarray]] = {
    "coherent": lambda filter, offsets, paths: SoftChirps.of(filter, offsets, paths).llrs,
    "power": lambda filter, offsets, paths: SoftChirps.of(filter, offsets, without_phase(paths)).llrs,
    "magnitude": lambda filter, offsets, paths: magnitudes(SoftChirps.of(filter, offsets, paths)),
}


def plain_symbols(values: np.ndarray, blocks: Sequence[Block], size: int) -> Iterator[np.ndarray]:
    """For payload chirps that were read beyond doubt. Their spectra would only give each score its limit."""
    for block in blocks:
        llrs = np.full((len(block.chirps), size), MISSING_LLR, np.float32)
        llrs[np.arange(len(llrs)), values[block.first : block.chirps.stop]] = math.log(size)
        yield by_column(llrs, block.columns)


def quasi_sf_symbols(view: View, blocks: Sequence[Block], metric: str) -> Iterator[np.ndarray]:
    """One gateway's log-likelihoods for each block, as (columns, 2^sf)."""
    filter, done = MatchedFilter(view.baseband).calibrated(view.offsets[: view.preamble]), 0
    while done < len(blocks):
        first = blocks[done].first
        batch = [block for block in blocks[done : done + BATCH_CHIRPS] if block.first < first + BATCH_CHIRPS]
        part = view.of_payload(range(first, batch[-1].chirps.stop))
        llrs = METRICS[metric](filter, view.offsets[part], view.paths[part])
        yield from (by_column(llrs[block.first - first : block.chirps.stop - first], block.columns) for block in batch)
        done += len(batch)
