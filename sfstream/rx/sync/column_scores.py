"""A quick score for pilot and header, for every mode and every end of the preamble, without tracking any."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sfstream.kernels.hypothesis import TAP_DELAYS
from sfstream.phy.modem import CODING_RATES, FIRST_BLOCK_CHIRPS
from sfstream.rx import work
from sfstream.rx.demodulation.combining import SoftChirps, gain_modes, without_phase
from sfstream.rx.statistics import log_sums
from sfstream.rx.tracking.decisions import JOINT_BELOW_SNR
from sfstream.rx.tracking.histories import Histories, normal_grid, split
from sfstream.rx.tracking.jumps.scores import llrs_after_a_jump, on_half_bins
from sfstream.rx.tracking.prediction import Prediction, predict
from sfstream.rx.tracking.track import Track

PILOT_HISTORIES, MOST_WALKS = 1024, 5
SHOWING_LLR, FEW_HISTORIES = 8.0, 32  # a column whose powers alone earn this needs no more histories
# Later copies are left out where their phase is less sure than this: twice the copies take thirty times the histories.
MOST_MATCHED_CYCLES, FEWEST_MATCHED_COPIES = 40.0, 16
WEAKEST_SCORED = 0.7  # SNR of a way in which copies may differ from their history; a weaker one earns under 0.2 in LLR
WALK_LLR = 24.0  # what a faint pilot and header lose, roughly, if the last of them lies a chip from where it is read
TELLING_MASK_SNR = 1.2  # a fainter mask is often noise, and has then misled its track about phase and clock
FEWEST_SPLIT_COPIES = 8  # over fewer, a preamble foretells the phase well enough


class _Split(NamedTuple):
    unturns: np.ndarray  # (chirps, histories): what takes each history out of the chirps
    prior_llrs: np.ndarray
    rest: Prediction


class ColumnScorer:
    """Reads the first `heard` payload chirps of frames whose preamble is any of `shifts` longer than the track's."""

    def __init__(self, track: Track, shifts: range, heard: int) -> None:
        track = track.before_mask() if track.snr < TELLING_MASK_SNR else track
        self._first, self._is_faint = track.payload + FIRST_BLOCK_CHIRPS, track.snr < JOINT_BELOW_SNR
        # Before the track's own payload, chirps lie on another grid and are left out.
        chirps = range(max(track.payload, self._first + shifts.start), track.payload + heard + shifts[-1])
        self._track, self._prediction = track, predict(track, chirps)
        self._soft = SoftChirps.of(track.filter, self._prediction.offsets, without_phase(self._prediction.paths))
        self._shifts, self._splits = shifts, dict[int, _Split]()

    def phase_sd(self, columns: int, copies: int) -> float:
        """In cycles, at the end of such a first block."""
        last = self._first + columns * copies - 1 - self._prediction.chirps.start
        return float(self._prediction.offset_sds.phase_cycles[last])

    def llrs(self, shifts: Sequence[int], columns: int, copies: int, values: np.ndarray) -> np.ndarray:
        """For each shift and each value but the first: that the second column holds it, and the first the first."""
        is_too_unsure = copies > FEWEST_MATCHED_COPIES and self.phase_sd(columns, copies) > MOST_MATCHED_CYCLES
        copies //= 2 if is_too_unsure and self._needs_phase(copies) else 1
        rows, inside = self._rows(shifts, columns, copies, values)
        work.spend(bins=8 * rows.size)
        if copies == 1 or not self._is_faint:
            return _with_pilot((self._soft.llrs[rows, values] * inside).sum(axis=1))
        inside &= self._soft.is_clear[rows]
        outputs, walk_priors = self._along_walks(rows, values, copies >= FEWEST_SPLIT_COPIES)
        outputs *= inside[..., None, None]
        unturns, priors, rest = self._split(copies)
        # A column's phase is left open. Its copies add as coherently as each history of the phase foresees.
        block = range(self._first, self._first + columns * copies)
        unit = self._soft.units[self._prediction.within(block)].mean()
        filters, log_determinants = gain_modes(rest.moments(block, columns, 1)[:, 0] / unit**2, WEAKEST_SCORED)
        weighted = np.einsum("pmc,scvwp->spmvwc", filters.astype(np.complex64), outputs)
        llrs, priors = np.empty((len(shifts), len(values) - 1)), np.add.outer(walk_priors, priors)
        for own, series, out in zip(rows[:, :, 0], weighted, llrs, strict=True):
            # A history turns header and pilot alike, since they lie side by side.
            sums = series.reshape(-1, copies) @ unturns.take(own, axis=0, mode="clip")
            work.spend(bins=sums.size * (0.2 + copies / 100))
            powers = (np.abs(sums) ** 2).reshape(-1, len(values), priors.size).sum(axis=0)
            out[:] = log_sums(powers[1:] + (powers[0] + priors.ravel()))
        return llrs - _with_pilot(log_determinants.sum() + (self._soft.ceilings[rows] * inside).sum(axis=1))

    def _needs_phase(self, copies: int) -> bool:
        return copies * (self._track.snr - math.log1p(self._track.snr)) < SHOWING_LLR

    def _along_walks(self, rows: np.ndarray, values: np.ndarray, is_split: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each path's outputs under each clock skew that is likely, as two more axes; and ln of those skews' priors."""
        if not is_split or len(self._soft.paths.delays_chips) > 1:
            return self._soft.outputs(rows, values)[..., None, :], np.zeros(1, np.float32)
        middle, sd = self._track.delay_spread(self._prediction.chirps.start + rows[:, :, 0])
        walks, priors = normal_grid(np.array([WALK_LLR * sd.max() ** 2]), MOST_WALKS)[:2]
        shares = np.sinc((middle[..., None] + sd[..., None] * walks.T)[:, :, None] - np.array(TAP_DELAYS)[:, None])
        taps = self._soft.outputs(rows, values, TAP_DELAYS)
        return (taps @ shares.astype(np.complex64))[..., None], priors

    def jumped_llrs(self, shifts: Sequence[int], columns: int, copies: int, values: np.ndarray) -> np.ndarray:
        """Like `llrs`, by power alone, for each size of a jump that comes before most of the copies."""
        rows, inside = self._rows(shifts, columns, copies, values)
        return _with_pilot((llrs_after_a_jump(self._halves, rows, values, self._track.channel) * inside).sum(axis=2))

    @cached_property
    def _halves(self) -> list[SoftChirps]:
        return on_half_bins(self._track.filter, self._prediction.offsets, self._prediction.paths)

    def _rows(self, shifts: Sequence[int], columns: int, copies: int, values: np.ndarray) -> tuple[np.ndarray, ...]:
        starts = np.array(shifts) + (self._first - self._prediction.chirps.start)
        rows = starts[:, None, None] + columns * np.arange(copies)[:, None] + (np.arange(len(values)) > 0)
        return np.maximum(rows, 0), rows >= 0

    def _split(self, copies: int) -> _Split:
        """For a first block of so many copies, at any coding rate."""
        if copies not in self._splits:
            whole, columns = self._prediction, CODING_RATES[-1]
            turns, priors, rest = Histories.of(whole)
            if copies >= FEWEST_SPLIT_COPIES:
                stop = min(whole.chirps.stop, self._first + columns * copies + self._shifts[-1])
                most = PILOT_HISTORIES if self._needs_phase(copies) else FEW_HISTORIES
                snr = 2 / columns * self._track.snr
                turns, priors, rest = split(whole, range(whole.chirps.start, stop), snr, most, is_relative=True)
            self._splits[copies] = _Split(np.ascontiguousarray(turns.T.conj()), priors, rest)
        return self._splits[copies]


def _with_pilot(llrs: np.ndarray) -> np.ndarray:
    return llrs[..., 1:] + llrs[..., :1]
