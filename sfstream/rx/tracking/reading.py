"""The direct way: chirps that are loud enough tell their own values and offsets, with no model of the air."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sfstream.kernels import reading as k
from sfstream.phy.blocks import add_parity
from sfstream.phy.modem import delimiter_chips
from sfstream.protocols.frame import Block, Opening
from sfstream.rx import work
from sfstream.rx.channel import Channel
from sfstream.rx.decoding.decoders import Decoder
from sfstream.rx.demodulation.combining import SoftChirps, by_column
from sfstream.rx.demodulation.matched_filter import MatchedFilter, kernel_tables
from sfstream.rx.items import DELIMITER_CHIRPS, Baseband, Offsets, Paths
from sfstream.rx.tracking import priors
from sfstream.rx.tracking.jumps import jump_steps

SYNC_STRIDE = 8  # a nibble of the sync word is sent as eight times its value
MENDED_DOUBT = 1e-3  # a block that needs the decoder counts as read if it is less likely than this to be wrong


def readable_snr(sf: int) -> float:
    """Above it, noise outdoes a chirp's peak less than once in twenty times. The data sheet asks for 2 dB more."""
    return 2 * math.log(10 * 2**sf)


class Lock(NamedTuple):
    """Where a chirp lies, and how that changes from chirp to chirp."""

    start_chip: float
    cfo_bins: float
    drift: float = 0.0
    skew: float = 0.0


class Reading(NamedTuple):
    """Of some chirps, in the order in which they were read."""

    rows: np.ndarray  # as `kernels.reading` gives them, with each delay made a place in the stream

    @property
    def values(self) -> np.ndarray:
        return self.rows[:, k.READ_VALUE].astype(int)

    @property
    def snrs(self) -> np.ndarray:
        return self.rows[:, k.POWER]

    @property
    def offsets(self) -> Offsets:
        """With each chirp's peak on its value."""
        return Offsets(self.rows[:, k.DELAY], self.rows[:, k.BINS] + self.rows[:, k.MISS], np.zeros(len(self.rows)))

    @property
    def own_snrs(self) -> np.ndarray:
        """Against the noise in each chirp's own window."""
        return self.snrs / np.maximum(self.rows[:, k.NOISE], 1e-30)

    @property
    def are_present(self) -> np.ndarray:
        return self.own_snrs > k.PRESENT_SNR

    def slipped(self, first: int, bins: int, size: int) -> "Reading":
        """As it should have been, if from that chirp on the loop took a jump of so many bins for part of the values."""
        rows = self.rows.copy()
        rows[first:, k.BINS] += bins
        rows[first:, k.READ_VALUE] = (rows[first:, k.READ_VALUE] - bins) % size
        return Reading(rows)

    def lock(self, index: int) -> Lock:
        bins, drift, chip, skew = self.rows[index, : k.STATES].tolist()
        return Lock(chip, bins, drift, skew)


def run_of(steps: range, size: int, slope: int = 1, stride: int = 0) -> np.ndarray:
    """So many chirps after the lock's: plain ones, or with a `stride`, of any values so far apart."""
    chirps = np.zeros((len(steps), k.STRIDE + 1))
    chirps[:, k.AT_CHIP], chirps[:, k.AT_SLOPE] = np.arange(steps.start, steps.stop, steps.step) * size, slope
    chirps[:, k.AT_VALUE], chirps[:, k.STRIDE] = -bool(stride), stride
    return chirps


def slip_sizes(channel: Channel, block: Block) -> list[int]:
    """The bins by which a jump of the carrier can leave a block's values off, the smallest first."""
    stride, reach = 2**channel.sf >> block.rows, int(jump_steps(channel).max(initial=0)) // 2
    return [sign * bins for bins in range(stride, reach + stride // 2 + 1, stride) for sign in (1, -1)]


@lru_cache(maxsize=256)
def after_preamble(sf: int, opening: Opening, blocks: tuple[Block, ...], count: int) -> np.ndarray:
    """The delimiter and so many payload chirps, behind a lock on the preamble's last. Shared, so not to be changed."""
    size = 2**sf
    chirps = run_of(range(1, 1 + DELIMITER_CHIRPS + count), size)
    sync, downs, payload = chirps[:2], chirps[2:DELIMITER_CHIRPS], chirps[DELIMITER_CHIRPS:]
    sync[:, k.AT_VALUE], sync[:, k.STRIDE], downs[:, k.AT_SLOPE] = -1, SYNC_STRIDE, -1
    payload[:, k.AT_CHIP] += delimiter_chips(sf) - DELIMITER_CHIRPS * size
    payload[:, k.AT_VALUE], payload[:, k.STRIDE] = -1, 1
    for block in blocks:
        payload[block.first : block.chirps.stop, k.STRIDE] = size >> block.rows
    payload[: len(opening.values), k.AT_VALUE], payload[list(opening.inverted), k.AT_SLOPE] = opening.values, -1
    return chirps


@lru_cache(maxsize=256)
def jump_reach(channel: Channel) -> float:
    """In bins, and short of the next sync word."""
    return min(float(jump_steps(channel).max(initial=0)) / 2, SYNC_STRIDE - 2)


@lru_cache(maxsize=256)
def _settings(channel: Channel) -> np.ndarray:
    """A loud chirp's error is taken half at once, and a tenth of it for drift."""
    settings, bins = np.zeros(k.JUMP_REACH + 1), priors.UNMODELLED_HZ * channel.chirp_s
    settings[k.ROUGHNESS] = (priors.UNMODELLED_BINS + bins) ** 2
    settings[k.BINS], settings[k.DRIFT] = settings[k.ROUGHNESS] / 2, (bins / 8) ** 2
    settings[k.DELAY], settings[k.SKEW] = priors.UNMODELLED_CHIPS**2, 0
    settings[k.JUMP_REACH] = jump_reach(channel)
    return settings


@dataclass(frozen=True)
class Reader:
    baseband: Baseband
    unit: float  # the amplitude at which a chirp's SNR is 1
    noise_gain: float  # a correlation's noise power over its window's energy

    def read(self, lock: Lock, chirps: np.ndarray, snr: float = 0.0, lock_sd: float = priors.LOCK_SD) -> Reading:
        """Without an `snr` to expect, it is the first chirp's."""
        channel = self.baseband.channel
        drift_sd = priors.drift_scales(channel)[1][0]
        skew_sd = (priors.TIED_SKEW_SD if priors.chips_per_cycle(channel) else priors.skew_sd(channel)) * 2**channel.sf
        covariance = np.diag(np.square([priors.LOCK_SD, drift_sd, lock_sd, skew_sd]))
        state, origin = np.array([lock.cfo_bins, lock.drift, 0.0, lock.skew]), 2 * lock.start_chip - self.baseband.start
        loop = state, covariance, _settings(channel)
        rows = k.read(
            self.baseband.iq, origin, self.unit, self.noise_gain, snr, chirps, *loop, *kernel_tables(channel.sf)
        )
        work.spend(bins=len(chirps) * 2**channel.sf / 2)
        rows[:, k.DELAY] += lock.start_chip + chirps[:, k.AT_CHIP]
        return Reading(rows)

    def paths(self, snr: float, chirps: int) -> Paths:
        return Paths((0,), np.zeros((chirps, 1), complex), np.full((chirps, 1), snr * self.unit**2), 1)

    def codeword(
        self, reading: Reading, block: Block, decoder: Decoder, doubt: float = MENDED_DOUBT
    ) -> list[int] | None:
        """Of a block that was read behind the delimiter. None if it is in doubt."""
        sf, part = self.baseband.channel.sf, slice(DELIMITER_CHIRPS + block.first, DELIMITER_CHIRPS + block.chirps.stop)
        if values := as_heard(reading.values, block, sf):
            return values
        paths = self.paths(float(np.median(reading.snrs)), len(block.chirps))
        soft = SoftChirps.of(self.around(reading.offsets[part]), reading.offsets[part], paths)
        codewords = decoder(by_column(soft.llrs, block.columns), block)
        is_read = codewords.error_probability < doubt and codewords.llr > 0
        return codewords.values[0].tolist() if is_read else None

    def around(self, offsets: Offsets) -> MatchedFilter:
        whole, size = self.baseband, 2**self.baseband.channel.sf
        first, stop = (max(0, int(2 * chip) - whole.start) for chip in offsets.start_chip[[0, -1]] + [-size, 2 * size])
        return MatchedFilter(Baseband(whole.iq[first:stop], whole.start + first, whole.channel), self.noise_gain)


def as_heard(values: np.ndarray, block: Block, sf: int) -> list[int] | None:
    """A block's values, among those read behind the preamble, if every copy is the same codeword."""
    heard = values[DELIMITER_CHIRPS + block.first : DELIMITER_CHIRPS + block.chirps.stop].tolist()
    first = heard[: block.columns]
    return first if heard == first * block.copies and is_codeword(first, block, sf) else None


def is_codeword(values: Sequence[int], block: Block, sf: int) -> bool:
    fits = all(value & mask == bits for value, (mask, bits) in zip(values, block.fixed, strict=False))
    return fits and add_parity(values, block.columns, block.rows, sf) == values
