"""A quick score for pilot and header, for every mode and every end of the preamble, without tracking any."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sfstream.kernels.hypothesis import TAP_DELAYS
from sfstream.phy.modem import FIRST_BLOCK_CHIRPS
from sfstream.rx import work
from sfstream.rx.demodulation.combining import SoftChirps, gain_modes, without_phase
from sfstream.rx.statistics import log_sums
from sfstream.rx.tracking.decisions import JOINT_BELOW_SNR
from sfstream.rx.tracking.histories import Histories, normal_grid, split
from sfstream.rx.tracking.jumps.scores import llrs_after_a_jump, on_half_bins
from sfstream.rx.tracking.prediction import predict
from sfstream.rx.tracking.track import Track

PILOT_HISTORIES, MOST_WALKS = 256, 7
# Later copies are left out where their phase is less sure than this: twice the copies take thirty times the histories.
MOST_MATCHED_CYCLES, FEWEST_MATCHED_COPIES = 4.0, 16
WALK_LLR = 24.0  # what a faint pilot and header lose, roughly, if the last of them lies a chip from where it is read
TELLING_MASK_SNR = 1.2  # a fainter mask is often noise, and has then misled its track about phase and clock
FEWEST_SPLIT_COPIES = 8  # over fewer, a preamble foretells the phase well enough


class _Matched(NamedTuple):
    turns: np.ndarray  # (histories, chirps): what takes each history out of the chirps
    prior_llrs: np.ndarray
    filters: np.ndarray  # (paths, modes, copies), as `gain_modes` gives them
    cost: float  # for each column


class ColumnScorer:
    """Reads the first `heard` payload chirps of frames whose preamble is any of `shifts` longer than the track's."""

    def __init__(self, track: Track, shifts: range, heard: int) -> None:
        track = track.before_mask() if track.snr < TELLING_MASK_SNR else track
        self._first, self._is_faint = track.payload + FIRST_BLOCK_CHIRPS, track.snr < JOINT_BELOW_SNR
        # Before the track's own payload, chirps lie on another grid and are left out.
        chirps = range(max(track.payload, self._first + shifts.start), track.payload + heard + shifts[-1])
        self._track, self._prediction = track, predict(track, chirps)
        self._soft = SoftChirps.of(track.filter, self._prediction.offsets, without_phase(self._prediction.paths))
        self._matched: dict[tuple[int, ...], _Matched] = {}

    def phase_sd(self, columns: int, copies: int) -> float:
        """In cycles, at the end of such a first block."""
        last = self._first + columns * copies - 1 - self._prediction.chirps.start
        return float(self._prediction.offset_sds.phase_cycles[last])

    def llrs(self, shifts: Sequence[int], columns: int, copies: int, values: np.ndarray) -> np.ndarray:
        """For each shift and each value but the first: that the second column holds it, and the first the first."""
        while (
            self._is_faint and copies > FEWEST_MATCHED_COPIES and self.phase_sd(columns, copies) > MOST_MATCHED_CYCLES
        ):
            copies //= 2
        rows, inside = self._rows(shifts, columns, copies, values)
        work.spend(bins=8 * rows.size)
        if copies == 1 or not self._is_faint:
            return _with_pilot((self._soft.llrs[rows, values] * inside).sum(axis=1))
        inside &= self._soft.is_clear[rows]
        outputs, walk_priors = self._along_walks(rows, values, copies >= FEWEST_SPLIT_COPIES)
        outputs = (outputs * inside[..., None, None]).transpose(4, 0, 1, 3, 2)
        turns, priors, filters, cost = self._histories(columns, copies, min(0, *shifts), max(0, *shifts))

        def powers(column: int, own: slice) -> np.ndarray:
            """As (shifts, histories, walks, values)."""
            weights = turns[:, rows[:, :, column]].swapaxes(0, 1)[:, None] * filters[:, None, :, None]
            batches = outputs.shape[:2]
            heard = weights.reshape(*batches, -1, copies) @ outputs[..., own].reshape(*batches, copies, -1)
            work.spend(bins=(weights.size + heard.size) / 5)
            return (np.abs(heard) ** 2).reshape(*weights.shape[:4], len(walk_priors), -1).sum(axis=(0, 2))

        llrs = powers(0, slice(1)) + powers(1, slice(1, None)) + np.add.outer(priors, walk_priors)[..., None]
        costs = _with_pilot(cost + (self._soft.ceilings[rows] * inside).sum(axis=1))
        return log_sums(llrs.reshape(len(shifts), -1, len(values) - 1)) - costs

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

    def _histories(self, columns: int, copies: int, earliest: int, latest: int) -> _Matched:
        """A column's phase is left open. Its copies add as coherently as each history of the phase foresees."""
        if (key := (columns, copies, earliest, latest)) not in self._matched:
            block = range(self._first, self._first + columns * copies)
            turns, priors, rest = Histories.of(self._prediction)
            unit = self._soft.units[rest.within(block)].mean()
            if copies >= FEWEST_SPLIT_COPIES:
                chirps = range(max(rest.chirps.start, block.start + earliest), block.stop + latest)
                own, priors, rest = split(
                    rest, chirps, 2 / columns * self._track.snr, PILOT_HISTORIES, is_relative=True
                )
                turns = turns.repeat(len(own), axis=0)
                turns[:, self._prediction.within(chirps)] = own.conj()
            filters, log_determinants = gain_modes(rest.moments(block, columns, 1)[:, 0] / unit**2)
            self._matched[key] = _Matched(turns, priors, filters.astype(np.complex64), log_determinants.sum())
        return self._matched[key]


def _with_pilot(llrs: np.ndarray) -> np.ndarray:
    return llrs[..., 1:] + llrs[..., :1]
