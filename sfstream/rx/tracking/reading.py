"""The direct way: chirps that are loud enough tell their own values and offsets, with no model of the air."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sfstream.kernels import loop
from sfstream.kernels import reading as k
from sfstream.kernels.hypothesis import PHASE_NOISE
from sfstream.phy.chirps import payload_cycles
from sfstream.phy.modem import delimiter_chips
from sfstream.protocols.frame import Block, Opening
from sfstream.rx import work
from sfstream.rx.channel import Channel, chips_per_cycle
from sfstream.rx.demodulation.matched_filter import MatchedFilter, kernel_tables
from sfstream.rx.items import DELIMITER_CHIRPS, Baseband, Offsets, Paths
from sfstream.rx.tracking import priors

SYNC_STRIDE = 8  # a nibble of the sync word is sent as eight times its value
FOLLOWED_CHIRPS = 8  # of a preamble, whose line starts a loop
MOST_ASTRAY = 3.0  # noise passes it in one chirp of twenty, and a phase that is lost in most of them


def readable_snr(sf: int) -> float:
    """Above it, noise outdoes a chirp's peak less than once in twenty times. The data sheet asks for 2 dB more."""
    return 2 * math.log(10 * 2**sf)


class Lock(NamedTuple):
    """Where a chirp lies, and how that changes from chirp to chirp."""

    start_chip: float
    cfo_bins: float
    drift: float = 0.0
    skew: float = 0.0


class _Loop(NamedTuple):
    start_chip: float  # of the lock
    state: np.ndarray
    covariance: np.ndarray
    settings: np.ndarray


class Reading(NamedTuple):
    """Of some chirps, in the order in which they were read."""

    rows: np.ndarray  # as `kernels.reading` gives them, with each delay made a place in the stream
    stopped: _Loop | None = None  # as the last row left it

    @property
    def values(self) -> np.ndarray:
        return self.rows[:, k.READ_VALUE].astype(int)

    @property
    def snrs(self) -> np.ndarray:
        return self.rows[:, k.POWER]

    @property
    def offsets(self) -> Offsets:
        """With each chirp's peak on its value."""
        return Offsets(
            self.rows[:, loop.DELAY], self.rows[:, loop.BINS] + self.rows[:, k.MISS], self.rows[:, loop.CYCLES]
        )

    @property
    def has_held_phase(self) -> bool:
        return bool(np.count_nonzero(self.rows[:, k.ASTRAY] > MOST_ASTRAY) <= len(self.rows) / 4)

    @property
    def noises(self) -> np.ndarray:
        return self.rows[:, k.NOISE]

    @property
    def own_snrs(self) -> np.ndarray:
        """Against the noise in each chirp's own window."""
        return self.snrs / np.maximum(self.noises, 1e-30)

    @property
    def are_present(self) -> np.ndarray:
        return self.own_snrs > k.PRESENT_SNR

    def slipped(self, first: int, bins: int, size: int) -> "Reading":
        """As it should have been, if from that chirp on the loop took a jump of so many bins for part of the values."""
        rows = self.rows.copy()
        rows[first:, loop.BINS] += bins
        rows[first:, k.READ_VALUE] = (rows[first:, k.READ_VALUE] - bins) % size
        return Reading(rows)

    def recentred(self, values: np.ndarray, strides: np.ndarray, size: int) -> "Reading":
        """With each peak that the code has given to the next value that can be sent centred on that one."""
        rows, steps = self.rows.copy(), (values - self.values + size // 2) % size - size // 2
        are_next = (np.abs(steps) == strides) & (strides > 1)
        rows[are_next, k.READ_VALUE] = values[are_next]
        rows[are_next, k.MISS] -= steps[are_next]
        return Reading(rows)

    def lock(self, index: int) -> Lock:
        bins, drift, chip, skew = self.rows[index, : loop.CYCLES].tolist()
        return Lock(chip, bins, drift, skew)


def run_of(steps: range, size: int, slope: int = 1, stride: int = 0) -> np.ndarray:
    """So many chirps after the lock's: plain ones, or with a `stride`, of any values so far apart."""
    chirps = np.zeros((len(steps), k.STRIDE + 1))
    chirps[:, k.AT_CHIP], chirps[:, k.AT_SLOPE] = np.arange(steps.start, steps.stop, steps.step) * size, slope
    chirps[:, k.AT_VALUE], chirps[:, k.STRIDE] = -bool(stride), stride
    return chirps


@lru_cache(maxsize=256)
def after_preamble(sf: int, opening: Opening, blocks: tuple[Block, ...], count: int) -> np.ndarray:
    """The delimiter and so many payload chirps, behind a lock on the preamble's last. Shared, so not to be changed."""
    size = 2**sf
    chirps = run_of(range(1, 1 + DELIMITER_CHIRPS + count), size)
    sync, downs, payload = chirps[:2], chirps[2:DELIMITER_CHIRPS], chirps[DELIMITER_CHIRPS:]
    sync[:, k.AT_VALUE], sync[:, k.STRIDE], downs[:, k.AT_SLOPE] = -1, SYNC_STRIDE, -1
    payload[:, k.AT_CHIP] += delimiter_chips(sf) - DELIMITER_CHIRPS * size
    payload[:, k.AT_VALUE], payload[:, k.AT_CYCLES], payload[:, k.STRIDE] = -1, payload_cycles(sf), 1
    for block in blocks:
        payload[block.first : block.chirps.stop, k.STRIDE] = size >> block.rows
    payload[: len(opening.values), k.AT_VALUE], payload[list(opening.inverted), k.AT_SLOPE] = opening.values, -1
    return chirps


@lru_cache(maxsize=256)
def jump_reach(channel: Channel) -> float:
    """In bins, and short of the next sync word."""
    return min(float(priors.jump_steps(channel).max(initial=0)) / 2, SYNC_STRIDE - 2)


@lru_cache(maxsize=256)
def _loose_settings(channel: Channel) -> np.ndarray:
    """A loud chirp's error is taken half at once, and a tenth of it for drift."""
    settings, bins = np.zeros(k.IN_PHASE + 1), priors.UNMODELLED_HZ * channel.chirp_s
    settings[k.ROUGHNESS] = (priors.UNMODELLED_BINS + bins) ** 2
    settings[loop.BINS], settings[loop.DRIFT] = settings[k.ROUGHNESS] / 2, (bins / 8) ** 2
    settings[loop.DELAY], settings[k.JUMP_REACH] = priors.UNMODELLED_CHIPS**2, jump_reach(channel)
    return settings


@lru_cache(maxsize=256)
def _steady_settings(channel: Channel) -> np.ndarray:
    """The tracker's oscillator, with a random walk of drift in the place of its settling."""
    settings, oscillator = np.zeros(k.IN_PHASE + 1), priors.oscillator_constants(channel)
    settings[loop.CYCLES], settings[loop.BINS] = (
        oscillator[PHASE_NOISE],
        priors.switch_on_jitter(channel)[FOLLOWED_CHIRPS:].max(initial=0),
    )
    settings[loop.DRIFT] = priors.drift_scales(channel)[0][0] ** 2 * channel.chirp_s / priors.SETTLING_S
    settings[k.IN_PHASE], settings[k.ROUGHNESS] = 1, priors.UNMODELLED_BINS**2
    return settings


@lru_cache(maxsize=256)
def _first_covariance(channel: Channel, lock_sd: float) -> np.ndarray:
    drift_sd = priors.drift_scales(channel)[1][0]
    skew_sd = (priors.TIED_SKEW_SD if chips_per_cycle(channel) else priors.skew_sd(channel)) * 2**channel.sf
    return np.eye(loop.STATES + 1, loop.STATES) * np.square([priors.LOCK_SD, drift_sd, lock_sd, skew_sd, 1])


def _steadied(lock: Lock, channel: Channel) -> Lock:
    """With its rates believed only as far as the priors leave room. Short chirps' are mostly noise."""
    tied = -chips_per_cycle(channel) * (lock.cfo_bins + priors.offset_bins(channel))
    sds = priors.drift_scales(channel)[1][0], priors.skew_sd(channel) * 2**channel.sf
    of_drift, of_skew = (sd**2 / (sd**2 + priors.LOCK_RATE_SD**2) for sd in sds)
    return lock._replace(drift=of_drift * lock.drift, skew=tied + of_skew * (lock.skew - tied))


class Begun(NamedTuple):
    """A burst's reading as `sync` leaves it: of the delimiter and the payload's first chirps."""

    reading: Reading
    snr: float
    unit: float
    noise_gain: float


@dataclass(frozen=True)
class Reader:
    baseband: Baseband
    unit: float  # the amplitude at which a chirp's SNR is 1
    noise_gain: float  # a correlation's noise power over its window's energy

    @property
    def filter(self) -> MatchedFilter:
        return MatchedFilter(self.baseband, self.noise_gain)

    def read(self, lock: Lock, chirps: np.ndarray, snr: float = 0.0, lock_sd: float = priors.LOCK_SD) -> Reading:
        """Without an `snr` to expect, it is the first chirp's."""
        return self._read(lock, chirps, snr, lock_sd, _loose_settings(self.baseband.channel))

    def read_in_phase(self, lock: Lock, preamble: int, chirps: np.ndarray, snr: float) -> Reading:
        """The phase is learnt on so many chirps of preamble, up to the lock's. The reading begins with them."""
        channel = self.baseband.channel
        chirps = np.concatenate([run_of(range(1 - preamble, 1), 2**channel.sf), chirps])
        return self._read(_steadied(lock, channel), chirps, snr, priors.LOCK_SD, _steady_settings(channel))

    def read_on(self, begun: Reading, chirps: np.ndarray) -> Reading:
        """All of these chirps, which begin with those that it has read."""
        assert begun.stopped
        rest = self._follow(begun.stopped, chirps[len(begun.rows) :])
        return Reading(np.concatenate([begun.rows, rest.rows]), rest.stopped)

    def _read(self, lock: Lock, chirps: np.ndarray, snr: float, lock_sd: float, settings: np.ndarray) -> Reading:
        state = np.array([lock.cfo_bins, lock.drift, 0.0, lock.skew, 0.0, snr, 0.0, 0.0])
        covariance = _first_covariance(self.baseband.channel, lock_sd)
        return self._follow(_Loop(lock.start_chip, state, covariance, settings), chirps)

    def _follow(self, start: _Loop, chirps: np.ndarray) -> Reading:
        sf, origin = self.baseband.channel.sf, 2 * start.start_chip - self.baseband.start
        own = _Loop(start.start_chip, start.state.copy(), start.covariance.copy(), start.settings)
        rows = k.read(self.baseband.iq, origin, self.unit, self.noise_gain, chirps, *own[1:], *kernel_tables(sf))
        work.spend(bins=len(chirps) * 2**sf / 2)
        rows[:, loop.DELAY] += start.start_chip + chirps[:, k.AT_CHIP]
        return Reading(rows, own)

    def paths(self, snr: float, chirps: int) -> Paths:
        return Paths((0,), np.zeros((chirps, 1), complex), np.full((chirps, 1), snr * self.unit**2), 1)

    def foreseen(self, reading: Reading, snr: float) -> Paths:
        """With what the chirps before each said of its phase, if they were read in phase."""
        sizes, cycles = reading.rows[:, [k.FORESEEN_GAIN]], reading.rows[:, [k.FORESEEN_CYCLES]]
        gains = self.unit * sizes * np.exp(2j * np.pi * (cycles - reading.rows[:, [loop.CYCLES]]))
        return Paths((0,), gains, self.unit**2 * np.maximum(snr - sizes**2, 0), 1)

    def around(self, offsets: Offsets) -> MatchedFilter:
        return self.filter.around(offsets)
