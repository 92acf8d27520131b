"""A transmitter's carrier phase and chip timing over a packet, as one linear model.

Time is in chirps of the transmitter's clock. Frequency is in bins, which are cycles per chirp. The parameters are

    phase(t) = p + f t + drift terms (cycles)
    delay(t) = d + s t - drift terms * bandwidth / carrier (chips)

which is the paper's CFO f, STO d and SFO s, plus a drift that changes slowly and moves carrier and clock together.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from sfstream.dsp.compiled import kernel
from sfstream.phy.modem import FIFO_BYTES, Modem

PHASE, CFO, STO, SFO, FIRST_DRIFT_TERM = range(5)

FLAT_SD = 100.0  # the prior of phase, CFO and STO, which say nothing
SKEW_SD = 25e-6
TUNING_SD = 0.4e-6  # carrier offset that the clock does not share
SETTLING_S = 8.0  # drift mostly dies away as the crystal warms
WANDER_SHARE, WANDER_S = 0.4, 3.0  # the rest of it may go either way
DRIFT_JITTER_HZ_S = 0.4  # from knot to knot; stands in for flicker noise
SWITCH_ON_S, SWITCH_ON_SD_CYCLES = 0.03, 0.12
KNOT_SPACING_S, LEAST_KNOT_SPACING, MOST_KNOTS = 0.6, 12, 20
LONGEST_RUN_CHIRPS = 150  # of preamble, before the payload


@cache
def longest_packet_chirps(sf: int) -> int:
    return Modem(sf, ldro=True).payload_chirps(FIFO_BYTES)


class Chirps(NamedTuple):
    """Chirps whose values are known, or assumed."""

    times: np.ndarray  # of their starts
    values: np.ndarray
    slopes: np.ndarray  # 1 up, -1 down
    cycles: np.ndarray  # phase at their starts

    @classmethod
    def at(cls, times: np.ndarray, values: object = 0, slopes: object = 1, cycles: float = 0.0) -> "Chirps":
        whole = np.zeros(len(times), np.int64)
        return cls(np.asarray(times, float), whole + np.asarray(values), whole + np.asarray(slopes), whole + cycles)

    def take(self, which: np.ndarray | slice) -> "Chirps":
        return Chirps(*(field[which] for field in self))

    def later(self, chirps: float) -> "Chirps":
        return self._replace(times=self.times + chirps)

    def join(self, *others: "Chirps") -> "Chirps":
        return Chirps(*map(np.concatenate, zip(self, *others, strict=True)))

    def slip_cycles(self, size: int) -> np.ndarray:
        """How far an up-chirp's phase turns for each chip of delay that was taken for carrier offset."""
        return self.times % 1 - self.values / size


@kernel("float64[:, :, ::1](float64[::1], float64[::1], float64[::1], float64[:, ::1], float64, float64, float64)")
def _basis(
    times: np.ndarray,
    knots: np.ndarray,
    first_drift: np.ndarray,
    bends: np.ndarray,
    switch_rate: float,
    switch_on: float,
    chips_per_cycle: float,
) -> np.ndarray:
    basis = np.zeros((3, len(times), FIRST_DRIFT_TERM + len(first_drift) + 1))
    for i, time in enumerate(times):
        phase, frequency, delay = basis[0, i], basis[1, i], basis[2, i]
        drift_phase, drift_frequency = phase[FIRST_DRIFT_TERM:], frequency[FIRST_DRIFT_TERM:]
        for term in range(len(first_drift)):
            drift_phase[term], drift_frequency[term] = first_drift[term] * time**2 / 2, first_drift[term] * time
        for knot in range(len(bends)):
            past = time - knots[knot]
            if past <= 0:
                break
            for term in range(min(len(first_drift), knot + 2)):
                drift_phase[term] += bends[knot, term] * past**3 / 6
                drift_frequency[term] += bends[knot, term] * past**2 / 2
        phase[-1] = SWITCH_ON_SD_CYCLES * np.exp(-switch_rate * max(time - switch_on, 0))
        frequency[-1] = -switch_rate * phase[-1]
        for term in range(len(delay)):
            delay[term] = -chips_per_cycle * phase[term]
        phase[PHASE] = frequency[CFO] = delay[STO] = 1
        phase[CFO] = delay[SFO] = time
    return basis


@dataclass(frozen=True)
class Model:
    """The basis and the prior that every track of one packet shares."""

    sf: int
    origin_chip: int  # where time 0 is, but for the delay
    chirp_s: float
    chips_per_cycle: float  # bandwidth over carrier
    drift_scale: float  # cycles per chirp squared
    switch_on: float

    def __post_init__(self) -> None:
        horizon = LONGEST_RUN_CHIRPS + longest_packet_chirps(self.sf)
        spacing = max(KNOT_SPACING_S / self.chirp_s, LEAST_KNOT_SPACING)
        steps = np.arange(min(MOST_KNOTS, math.ceil(horizon / spacing)) + 1)
        # Where there are too few to go round, knots thin out as the crystal settles.
        knots = spacing * steps + max(0, horizon - spacing * steps[-1]) * (steps / steps[-1]) ** 3
        settling = np.exp(-knots * self.chirp_s / SETTLING_S)
        wander = np.exp(-((np.subtract.outer(knots, knots) * self.chirp_s / WANDER_S) ** 2) / 2)
        spread = self.drift_scale**2 * (np.outer(settling, settling) + WANDER_SHARE**2 * wander)
        spread += min(DRIFT_JITTER_HZ_S * self.chirp_s**2, self.drift_scale / 40) ** 2 * np.eye(len(knots))
        drift_at_knots = np.linalg.cholesky(spread)
        # Drift is piecewise linear: its first value, then a change of slope at each knot.
        bends = np.diff(np.diff(drift_at_knots, axis=0) / np.diff(knots)[:, None], axis=0, prepend=0)
        sds = [FLAT_SD, FLAT_SD, FLAT_SD, SKEW_SD * 2**self.sf, *np.ones(len(knots) + 1)]
        vars(self).update(_terms=(knots, drift_at_knots[0], bends), _precision=np.array(sds) ** -2.0)

    @property
    def precision(self) -> np.ndarray:
        """Of each parameter's prior."""
        return vars(self)["_precision"]

    def basis(self, times: np.ndarray) -> np.ndarray:
        """Phase, frequency and delay per unit of each parameter: shape (3, times, parameters)."""
        terms = vars(self)["_terms"]
        return _basis(
            np.ascontiguousarray(times, float), *terms, self.chirp_s / SWITCH_ON_S, self.switch_on, self.chips_per_cycle
        )


@dataclass(frozen=True)
class Track:
    model: Model
    parameters: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        """Phase, frequency and delay."""
        return self.model.basis(times) @ self.parameters

    def jacobian(self, starts: np.ndarray) -> np.ndarray:
        """How phase, frequency and delay of the chirps that start at these times follow the parameters."""
        basis = self.model.basis(starts + 0.5)
        # A later chirp meets the carrier at a later phase, which the delay's own term takes back.
        basis[0] -= (basis[1] @ self.parameters / 2**self.model.sf)[:, None] * basis[2]
        return basis

    def chip(self, time: float) -> float:
        """Where in the stream this time falls."""
        return float(self.model.origin_chip + time * 2**self.model.sf + self.at(np.array([time]))[2, 0])

    def moved(self, step: np.ndarray) -> "Track":
        return replace(self, parameters=self.parameters + step)

    def slipped(self, chips: int, time: float) -> "Track":
        """Later by whole chips and higher by as many bins, which the preamble around `time` cannot tell apart."""
        size = 2**self.model.sf
        before, now, after = self.at(time + np.array([-4.0, 0, 4]))[1]
        bend = (after - before) / 8 * chips / size
        step = np.zeros_like(self.parameters)
        step[[PHASE, CFO, STO]] = (now + chips / 2) * chips / size - chips / 2 - bend * time, chips + bend, chips
        step[PHASE] %= 1
        return self.moved(step)
