"""What is believed of a transmitter's oscillator, and of the air, before a packet says otherwise.

Figures marked *measured* come from recordings of real transmitters; those marked *reported*, from their users.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from sfstream.kernels import hypothesis as h
from sfstream.rx.channel import Channel, chips_per_cycle

SD_PER_LIMIT = 0.6  # of a value that is spread evenly within a channel's limit on ppm or drift
LEAST_SKEW_SD = 25e-6  # of a clock that the carrier says nothing about: cheap dongles are reported 60 ppm off
TUNING_SD = 0.4e-6  # carrier offset that the clock does not share; measured within 0.2 ppm
WELL_TUNED = 0.85  # the chance that both ends agree on the channel, so that carrier offset implies clock skew
STEEPEST_DRIFT_SD = 0.5  # bins per chirp: with twice that, a single chirp smears
SETTLING_S, SETTLING_SPREAD = 6.0, 0.65  # drift dies away as the crystal warms, in 3 s or never
# How fast drift may change its course, per second and root second: a share of itself, and a floor in Hz/s.
WANDER_SHARE, WANDER_FLOOR_HZ_S = 0.03, 4.0
FLICKER_SHARE = 0.12  # of that floor, per root second: a random walk of drift that stands in for flicker noise
PHASE_WALK_RAD = 0.25  # per root second; measured: under 0.16 rad rms over 0.73 s
SWITCH_ON_HZ, SWITCH_ON_S = 12.0, 0.03  # the carrier settles after the amplifier starts
LOUD_SNR = 20.0  # noise reaches this near a chirp once in ten million, so each such chirp shows its own place
JUMP_SD = 0.2e-6  # reported: a digital TCXO corrects itself by up to 0.3 ppm
LEAST_JUMP_BINS = 0.1  # a smaller one stays in its bin, and passes for fading
JUMP_SDS = 2.5  # tried on each side
JUMP_LLR = -7.0  # the prior of a jump at any one chirp, for a crystal that may not jump at all
JUMP_REACH_BINS = 12.0  # beyond this, a chirp's response is not kept
# For chirps that are read one by one.
UNMODELLED_HZ = 10.0  # by which a chirp may leave its neighbours' line: the Doppler spread of a car in town at 433 MHz
UNMODELLED_BINS, UNMODELLED_CHIPS = 0.03, 0.02  # the same for short chirps, and for the centre of fading echoes
TIED_SKEW_SD = 8e-6  # about what the carrier implies, with room for a listener whose frequency is some kHz off
LOCK_SD = 0.15  # bins and chips: what two down-chirps leave unknown at the least readable SNR
LOCK_RATE_SD = 0.04  # the same for their change from chirp to chirp


class ChannelModel(NamedTuple):
    coherence_chirps: float  # of the gains
    taps: int

    @property
    def prior_llr(self) -> float:
        """Against one steady path. Each departure costs little, so white noise loses nothing and data decides."""
        return -3.0 * (self.coherence_chirps < math.inf) - math.log(self.taps)

    @property
    def row(self) -> list[float]:
        chips = 0.3 if self.taps > 1 else 0.0  # by which the paths' centre may move while their gains last
        return [1 / self.coherence_chirps, self.taps, chips**2 / self.coherence_chirps]


# A model serves gains that last within a factor of 2.5 of its own, so these cover all down to single chirps.
CHANNEL_MODELS = (
    *(ChannelModel(chirps, taps) for chirps in (math.inf, 80, 12, 2.4) for taps in (1, len(h.TAP_DELAYS))),
    ChannelModel(80, 3),  # a town: echoes within a chip, which fade slowly
)


@cache
def model_table(coherent: bool) -> np.ndarray:
    """Without `coherent`, no gain outlasts the fastest model's."""
    table = np.array([model.row for model in CHANNEL_MODELS])
    if not coherent:
        table[:, h.FADING_RATE] = table[:, h.FADING_RATE].max()
    return table


def offset_bins(channel: Channel) -> float:
    """The carrier offset at which the baseband is centred."""
    return (-1) ** channel.inverted * channel.offset_hz * channel.chirp_s


def crystal_sd_bins(channel: Channel) -> float:
    return max(SD_PER_LIMIT * channel.max_ppm * 1e-6 * channel.freq_hz * channel.chirp_s, 0.5)


def skew_sd(channel: Channel) -> float:
    return max(LEAST_SKEW_SD, SD_PER_LIMIT * channel.max_ppm * 1e-6)


def jump_sd_bins(channel: Channel) -> float:
    return min(JUMP_SD * max(channel.freq_hz, 433e6) * channel.chirp_s, JUMP_REACH_BINS / 2.5)


@cache
def jump_steps(channel: Channel) -> np.ndarray:
    """The sizes worth trying, in half bins. None where jumps are too small to matter."""
    sd = jump_sd_bins(channel)
    reach = math.ceil(2 * JUMP_SDS * sd) if sd >= LEAST_JUMP_BINS else 0
    return np.delete(np.arange(-reach, reach + 1), reach)


def may_jump(channel: Channel) -> bool:
    return len(jump_steps(channel)) > 0


def wander_floor(channel: Channel) -> float:
    """In bins per chirp. A link with very long chirps must have a steadier oscillator, or nothing would arrive."""
    return min(WANDER_FLOOR_HZ_S * channel.chirp_s**2, STEEPEST_DRIFT_SD / 10)


@cache
def oscillator_constants(channel: Channel) -> np.ndarray:
    chirp_s, constants = channel.chirp_s, np.empty(h.JUMP + 1)
    per_drift = WANDER_SHARE**2 * chirp_s**3
    constants[h.CHIPS_PER_CYCLE] = chips_per_cycle(channel)
    constants[h.JERK_DECAY] = chirp_s / SETTLING_S
    constants[h.PHASE_NOISE] = (PHASE_WALK_RAD / (2 * np.pi)) ** 2 * chirp_s
    constants[h.DRIFT_NOISE] = (FLICKER_SHARE * wander_floor(channel)) ** 2 * chirp_s
    constants[h.JERK_NOISE] = per_drift * wander_floor(channel) ** 2
    constants[h.JERK_PER_DRIFT] = per_drift
    constants[h.JERK_PER_JERK] = per_drift * (SETTLING_S / chirp_s) ** 2
    constants[h.JUMP] = jump_sd_bins(channel) ** 2
    return constants


@cache
def switch_on_jitter(channel: Channel) -> np.ndarray:
    """The variance, in bins, that the carrier's settling adds just before each chirp, until it is next to none."""
    fading = 2 * channel.chirp_s / SWITCH_ON_S
    indices = np.arange(3 + math.ceil(40 / fading))
    bins = SWITCH_ON_HZ * min(channel.chirp_s, SWITCH_ON_S)  # a longer chirp sees only its mean
    return bins**2 * -math.expm1(-fading) * np.exp(-fading * np.maximum(indices - 1, 0))


def drift_scales(channel: Channel) -> list[tuple[float, float]]:
    """A heavy-tailed prior, as (sd in bins per chirp, probability): it bounds no loud packet."""
    usual = min(
        max(SD_PER_LIMIT * channel.max_drift_hz_s * channel.chirp_s**2, wander_floor(channel)), STEEPEST_DRIFT_SD / 4
    )
    return [(usual, 0.94), (min(8 * usual, STEEPEST_DRIFT_SD / 2), 0.05), (STEEPEST_DRIFT_SD, 0.01)]
