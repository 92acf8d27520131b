"""A quick score for pilot and header, for every mode and every end of the preamble, without tracking any."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sfstream.phy.modem import FIRST_BLOCK_CHIRPS
from sfstream.rx import work
from sfstream.rx.demodulation.combining import SoftChirps, gain_modes, without_phase
from sfstream.rx.tracking.decisions import JOINT_BELOW_SNR
from sfstream.rx.tracking.jumps.scores import llrs_after_a_jump, on_half_bins
from sfstream.rx.tracking.prediction import predict
from sfstream.rx.tracking.track import Track


class ColumnScorer:
    """Reads the first `heard` payload chirps of frames whose preamble is any of `shifts` longer than the track's."""

    def __init__(self, track: Track, shifts: range, heard: int) -> None:
        self._first, self._is_faint = track.payload + FIRST_BLOCK_CHIRPS, track.snr < JOINT_BELOW_SNR
        # Before the track's own payload, chirps lie on another grid and are left out.
        chirps = range(max(track.payload, self._first + shifts.start), track.payload + heard + shifts[-1])
        self._track, self._prediction = track, predict(track, chirps)
        self._soft = SoftChirps.of(track.filter, self._prediction.offsets, without_phase(self._prediction.paths))
        self._modes: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

    def llrs(self, shifts: Sequence[int], columns: int, copies: int, values: np.ndarray) -> np.ndarray:
        """For each shift: that the first column holds the first value, and that the second holds each of the others."""
        rows, inside = self._rows(shifts, columns, copies, values)
        work.spend(bins=8 * rows.size)
        if copies == 1 or not self._is_faint:
            return (self._soft.llrs[rows, values] * inside).sum(axis=1)
        inside &= self._soft.is_clear[rows]
        outputs = (self._soft.outputs(rows, values) * inside[..., None]).transpose(0, 3, 1, 2)
        filters, log_determinants = self._gain_modes(columns, copies)
        llrs = (np.abs(filters @ outputs) ** 2).sum(axis=(1, 2)) - log_determinants.sum()
        return llrs - (self._soft.ceilings[rows] * inside).sum(axis=1)

    def jumped_llrs(self, shifts: Sequence[int], columns: int, copies: int, values: np.ndarray) -> np.ndarray:
        """Like `llrs`, by power alone, for each size of a jump that comes before most of the copies."""
        rows, inside = self._rows(shifts, columns, copies, values)
        return (llrs_after_a_jump(self._halves, rows, values, self._track.channel) * inside).sum(axis=2)

    @cached_property
    def _halves(self) -> list[SoftChirps]:
        return on_half_bins(self._track.filter, self._prediction.offsets, self._prediction.paths)

    def _rows(self, shifts: Sequence[int], columns: int, copies: int, values: np.ndarray) -> tuple[np.ndarray, ...]:
        starts = np.array(shifts) + (self._first - self._prediction.chirps.start)
        rows = starts[:, None, None] + columns * np.arange(copies)[:, None] + (np.arange(len(values)) > 0)
        return np.maximum(rows, 0), rows >= 0

    def _gain_modes(self, columns: int, copies: int) -> tuple[np.ndarray, np.ndarray]:
        """A column's phase is left open, and its copies add as coherently as the track foresees."""
        if (columns, copies) not in self._modes:
            chirps = range(self._first, self._first + columns * copies)
            moments = self._prediction.moments(chirps, columns, 1)[:, 0]
            unit = self._soft.units[self._prediction.within(chirps)].mean()
            self._modes[columns, copies] = gain_modes(moments / unit**2)
        return self._modes[columns, copies]
