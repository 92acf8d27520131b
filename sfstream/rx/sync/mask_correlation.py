"""The chirps behind a preamble, read so that a mask can be scored at every end and every integer ambiguity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sfstream.phy.chirps import payload_cycles, phasors
from sfstream.phy.modem import FIRST_BLOCK_CHIRPS
from sfstream.rx import work
from sfstream.rx.demodulation.combining import SoftChirps
from sfstream.rx.items import DELIMITER_CHIRPS, Offsets, Paths
from sfstream.rx.scheduling.acquirer import MASK_CHIRPS
from sfstream.rx.statistics import log_sums
from sfstream.rx.tracking.decisions import JOINT_BELOW_SNR
from sfstream.rx.tracking.histories import Histories, split
from sfstream.rx.tracking.prediction import Prediction, predict
from sfstream.rx.tracking.priors import may_jump
from sfstream.rx.tracking.track import Track

LOUDEST_LLR = 12.0  # beyond this a down-chirp's power counts for little, since it may be another packet's
MASK_HISTORIES, SPLIT_BELOW_SNR = 12, 4.0  # the powers of louder chirps show a mask by themselves
NEAR_TAPS = (0, 1, -1, 2, -2)  # a chirp that lies between them has nine tenths of its power there
LEAST_LEAK = 0.05  # of a down-chirp's power into the next bins; less costs under 0.3 dB


@dataclass
class Piece:
    """Some chirps of the mask."""

    soft: SoftChirps
    first: int  # of their strip, in chirps after the earliest end
    rows: np.ndarray  # (ends, chirps) within the strip
    values: np.ndarray  # likewise
    outputs: np.ndarray  # (ends, chirps, ambiguities, paths)

    @cached_property
    def llrs(self) -> np.ndarray:
        """For each end and ambiguity, with each chirp scored alone."""
        work.spend(bins=2 * self.outputs.size)
        return self.soft.llr(self.rows[..., None], self.outputs).sum(axis=1)


class Strips:
    """The chirps that follow a preamble of at least `track.stop`, read as up- and down-chirps on both their grids."""

    def __init__(self, track: Track, ends: int) -> None:
        self._track, self._ends, self._size = track, ends, track.filter.size
        self.prediction: Prediction = predict(track, range(track.stop - 1, track.stop + ends + MASK_CHIRPS))
        self._strips: dict[tuple[int, int], SoftChirps] = {}
        self._shares: dict[int, np.ndarray] = {}

    def strip(self, first: int, slope: int) -> SoftChirps:
        """From this many chirps after the earliest end."""
        if (first, slope) not in self._strips:
            count = self._ends - 1 + (FIRST_BLOCK_CHIRPS if first == DELIMITER_CHIRPS else 2)
            part, all_offsets = slice(1 + first, 1 + first + count), self.prediction.offsets
            offsets, paths = all_offsets[part], self.prediction.paths[part]
            if shift := self._shift(first):
                later = all_offsets[part.start + 1 : part.stop + 1]
                chips, bins, cycles = (
                    a + shift * (b - a) for a, b in zip(vars(offsets).values(), vars(later).values(), strict=True)
                )
                offsets = Offsets(chips, bins, cycles + payload_cycles(self._track.channel.sf))
            if slope < 0:
                # A loud chirp can spare the power, and a jump may have moved it by any fraction of a bin.
                is_unsure = self._track.snr > JOINT_BELOW_SNR and may_jump(self._track.channel)
                paths = _widened(paths, 4 * float(self.prediction.offset_sds.cfo_bins[part].max()) ** 2 + is_unsure / 4)
            self._strips[first, slope] = SoftChirps.of(self._track.filter, offsets, paths, slope)
        return self._strips[first, slope]

    def _shift(self, first: int) -> float:
        return (first == DELIMITER_CHIRPS) * (0.25 - 1 / self._size)

    def down_chirp_llrs(self, first: int, shifts: np.ndarray) -> np.ndarray:
        """Roughly and without phase, for each chirp of a strip and each integer ambiguity."""
        soft, snr = self.strip(first, -1), self._track.snr
        powers = np.abs(soft.spectra[:, -2 * shifts % self._size]) ** 2 * (snr / (1 + snr))
        cost = math.log1p(snr)
        if len(soft.paths.delays_chips) > 1:  # some path's power is then in the bins between
            aside = snr * float(soft.paths.powers[:, 1:].sum() / (soft.paths.powers.sum() or 1)) / 2
            for side in (1, -1):
                powers += np.abs(soft.spectra[:, (side - 2 * shifts) % self._size]) ** 2 * (aside / (1 + aside))
            cost += 2 * math.log1p(min(aside, 1))
        return np.minimum(powers, LOUDEST_LLR + np.log1p(powers)) - cost

    def _walked(self, first: int, soft: SoftChirps, shifts: np.ndarray) -> np.ndarray | None:
        """A faint preamble leaves the clock's skew unsure, but each ambiguity implies one, and so where its chirps lie.

        Gives the shares of NEAR_TAPS in each of a strip's chirps, for each ambiguity.
        """
        if self._track.snr > SPLIT_BELOW_SNR or len(soft.paths.delays_chips) > 1:
            return None
        if first not in self._shares:
            indices = self._track.stop + first + np.arange(len(soft.spectra))
            chips = self._track.tied_delays(self.prediction.offsets.cfo_bins[0] + shifts, indices)
            self._shares[first] = np.sinc(chips.astype(np.float32)[..., None] - np.array(NEAR_TAPS, np.float32))
        return self._shares[first]

    def piece(self, first: int, slope: int, places: Sequence[int], values: ArrayLike, shifts: np.ndarray) -> Piece:
        """Chirps of a strip that would hold these values, which may differ from end to end."""
        soft, size = self.strip(first, slope), self._size
        rows, shares = np.add.outer(np.arange(self._ends), places)[:, :, None], self._walked(first, soft, shifts)
        taps = soft.paths.delays_chips if shares is None else NEAR_TAPS
        values = np.broadcast_to(values, rows.shape[:2])[:, :, None]
        if slope > 0:
            outputs = soft.outputs(rows, values, taps)
            cycles = shifts * (values / size - self._shift(first))
        else:
            signs = np.float32(1 - 2 * (np.array(taps) % 2))
            outputs = soft.spectra[rows[..., None], -(2 * shifts[:, None] + taps) % size].conj() * signs
            cycles = shifts * (shifts / size - self._shift(first))
        if shares is not None:
            outputs = np.vecdot(shares[rows[:, :, 0]], outputs)[..., None]
        return Piece(soft, first, rows[:, :, 0], values[:, :, 0], outputs * phasors(cycles)[..., None])

    @cached_property
    def _histories(self) -> tuple[Histories, np.ndarray]:
        """With the covariance of the gains that each leaves. A short, faint preamble foretells the phase poorly."""
        whole, snr = self.prediction, self._track.snr
        histories = (
            split(whole, whole.chirps, snr * MASK_CHIRPS / len(whole.chirps), MASK_HISTORIES)
            if snr < SPLIT_BELOW_SNR
            else None
        )
        if not histories or len(histories.turns) == 1:
            histories = Histories.of(whole)
        return histories, histories.rest.covariances(whole.chirps, 1)[:, 0]

    def llrs(self, pieces: Sequence[Piece], leading: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """For each end and integer ambiguity: of all these pieces, and of so many of the first alone.

        Faint chirps are scored together, since they share their phase error.
        """
        delays = self.prediction.paths.delays_chips
        if self._track.snr > JOINT_BELOW_SNR or any(piece.soft.paths.delays_chips != delays for piece in pieces):
            total = sum((piece.llrs for piece in pieces[1:]), pieces[0].llrs)
            return total, self.llrs(pieces[:leading])[0] if leading else 0 * total
        in_turn, count = self._in_turn(pieces), sum(piece.rows.shape[1] for piece in pieces[:leading])
        priors = self._histories[0].prior_llrs[:, None]
        return log_sums(in_turn.sum(axis=1) + priors), log_sums(in_turn[:, :count].sum(axis=1) + priors)

    def _in_turn(self, pieces: Sequence[Piece]) -> np.ndarray:
        """Each chirp's LLR given those before it, as (ends, chirps, histories, ambiguities)."""
        (turns, _, rest), covariances = self._histories
        work.spend(bins=(1.5 + len(turns) / 2) * sum(piece.outputs.size for piece in pieces))

        def joined(values: Sequence[np.ndarray]) -> np.ndarray:
            return np.concatenate(values, axis=1)

        chirps = joined([piece.rows + piece.first + 1 for piece in pieces])
        clear = joined([piece.soft.is_clear[piece.rows] for piece in pieces])
        scales = clear / joined([piece.soft.units[piece.rows] for piece in pieces])
        outputs = joined([piece.outputs for piece in pieces]).transpose(3, 0, 1, 2).astype(np.complex64, order="C")
        outputs[:, ~clear] = 0
        means = (rest.paths.gains.T[:, chirps] * scales).astype(np.complex64)
        spread = covariances[:, chirps[:, :, None], chirps[:, None]] * scales[:, :, None] * scales[:, None]
        root = np.linalg.cholesky(spread + np.eye(chirps.shape[1]))
        whitening = np.linalg.inv(root).astype(np.complex64)
        turned = whitening[:, :, :, None] * turns[:, chirps].conj().swapaxes(0, 1)[:, None]
        misses = (turned.reshape(*outputs.shape[:2], -1, chirps.shape[1]) @ outputs).reshape(*turned.shape[:4], -1)
        misses -= (whitening @ means[..., None])[..., None]
        ceilings = joined([piece.soft.ceilings[piece.rows] for piece in pieces]) * clear
        costs = 2 * np.log(np.einsum("peii->pei", root).real).sum(axis=0) + ceilings
        return (_powers(outputs) - costs[..., None].astype(np.float32))[:, :, None] - _powers(misses)


def _powers(by_path: np.ndarray) -> np.ndarray:
    squares = np.einsum("p...,p...->...", *[by_path.view(np.float32)] * 2)
    return squares[..., ::2] + squares[..., 1::2]


def _widened(paths: Paths, leak: float) -> Paths:
    """An error in frequency that up-chirps hide moves a down-chirp by twice as much, into the next bins."""
    if leak < LEAST_LEAK:
        return paths
    delays = tuple(dict.fromkeys((*paths.delays_chips, 1, -1)))
    more = np.zeros((len(paths.gains), len(delays) - len(paths.delays_chips)))
    gains, variances = np.hstack([paths.gains, more]), np.hstack([paths.variances, more])
    variances[:, [delays.index(1), delays.index(-1)]] += min(leak, 0.5) * paths.powers[:, :1]
    return Paths(delays, gains, variances)
