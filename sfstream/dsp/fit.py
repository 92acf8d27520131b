"""Fit a track to known chirps, and choose how far their phase can be trusted.

The chirps' complex gain is a Gaussian process whose correlation lasts `span` chirps. A short span sums magnitudes,
as the paper does; an infinite one, *locked*, takes the gain as constant and puts all phase into the track.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sfstream.dsp.capture import Capture
from sfstream.dsp.compiled import kernel
from sfstream.dsp.matched import SLICE_TIMES
from sfstream.dsp.track import CFO, FIRST_DRIFT_TERM, FLAT_SD, PHASE, SFO, SKEW_SD, TUNING_SD, Chirps, Track

LOCKED = math.inf
SPANS = (2.0, 8.0, 32.0, LOCKED)
LOCK_BONUS_NATS = 3.0  # most transmitters are stable, and a lock is worth keeping
LEAST_POWER, FAINT_POWER, LOUD_POWER = 0.05, 0.7, 15.0
PHASE_JITTER = 0.04  # radians squared that no smooth track explains
MISS_NATS = -7.0  # no single chirp, however clear, counts for more than this against a hypothesis
SCENARIO_RADIANS, MOST_SCENARIOS = 1.0, 21
WELL_TUNED_NATS = 1.5  # the prior odds that receiver and transmitter agree on the channel
MOST_STEPS = 4
SETTLED_NATS = 0.5
TURN = 2 * np.pi


@kernel("complex128[:, ::1](complex128[:, ::1], float64[:, ::1], float64[::1], float64[:, ::1])")
def _respond(sums: np.ndarray, sweeps: np.ndarray, times: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Each chirp's correlation at these (phase, frequency, delay) offsets, and its slopes in frequency and delay."""
    out = np.zeros((3, len(sums)), np.complex128)
    for chirp in range(len(sums)):
        for part in range(len(times)):
            cycles = offsets[0, chirp] + offsets[1, chirp] * times[part] - offsets[2, chirp] * sweeps[chirp, part]
            radians = np.float32(-TURN * (cycles - np.floor(cycles)))
            term = sums[chirp, part] * complex(np.cos(radians), np.sin(radians))
            out[0, chirp] += term
            out[1, chirp] += term * (-1j * TURN * times[part])
            out[2, chirp] += term * (1j * TURN * sweeps[chirp, part])
    return out


def _correlation(times: np.ndarray, others: np.ndarray, span: float) -> np.ndarray:
    return np.exp(-np.minimum((np.subtract.outer(times, others) / span) ** 2, 40))


def _whitener(chirps: Chirps, span: float, power: float, alignment: float) -> tuple[np.ndarray, np.ndarray]:
    """The gain's covariance, and the inverse of that plus the noise's."""
    covariance = power * _correlation(chirps.times, chirps.times, span)
    if alignment < 0.99:  # a slip would turn each value's phase differently
        covariance *= np.where(np.equal.outer(chirps.values, chirps.values), 1, alignment)
    return covariance, np.linalg.inv(covariance + np.eye(len(covariance)))


@dataclass(frozen=True)
class Fit:
    track: Track
    spread: np.ndarray  # a square root of the covariance of the track's parameters
    chirps: Chirps
    gains: np.ndarray  # the chirps' correlations along the track
    span: float
    power: float  # mean SNR of a chirp's correlation
    evidence: float  # ln of the odds against noise
    alignment: float  # the chance that no whole chips of delay were taken for carrier offset

    @property
    def locked(self) -> bool:
        return self.span == LOCKED

    @property
    def merit(self) -> float:
        """The evidence, and the worth of a lock: without one, a faint packet is lost anyway."""
        return self.evidence + self.locked * LOCK_BONUS_NATS * (5 if self.power < FAINT_POWER else 1)

    def variances(self, times: np.ndarray) -> np.ndarray:
        """Of phase, frequency and delay, for chirps that start at these times."""
        return ((self.track.jacobian(times) @ self.spread) ** 2).sum(axis=2)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Steps to other plausible tracks."""
        return rng.standard_normal((count, len(self.spread))) @ self.spread.T

    def tied(self, slip_variance: float) -> "Fit":
        """With the clock skew that the carrier offset implies, unless the data says that the tuning is off."""
        model, size = self.track.model, 2**self.track.model.sf
        if not model.chips_per_cycle:
            return self
        row = np.zeros(len(self.spread))
        row[[SFO, CFO]] = 1, model.chips_per_cycle
        direction, misfit = row @ self.spread, row @ self.track.parameters
        allowed = (TUNING_SD * size) ** 2 + slip_variance * model.chips_per_cycle**2
        total = direction @ direction + allowed
        if misfit**2 / total > math.log(1 + (SKEW_SD * size) ** 2 / total) + 2 * WELL_TUNED_NATS:
            return self
        lean = self.spread @ direction / total
        spread = self.spread - np.outer(lean, direction) / (1 + math.sqrt(allowed / total))
        return replace(self, track=self.track.moved(-misfit * lean), spread=spread)

    def scenarios(self, time: float) -> list[tuple["Fit", np.ndarray, float]]:
        """Split the doubt about the phase at one time into narrower fits: (fit, step from this track, ln weight).

        Chirps near that time share one phase error, which chirp-by-chirp predictions would take as independent.
        """
        direction = self.track.jacobian(np.array([time]))[0, 0] @ self.spread
        radians = TURN * float(np.linalg.norm(direction))
        if not self.locked or radians < SCENARIO_RADIANS * 0.6:
            return [(self, np.zeros(len(self.spread)), 0.0)]
        unit, left = direction * TURN / radians, SCENARIO_RADIANS / 2
        narrower = replace(self, spread=self.spread - np.outer(self.spread @ unit, unit) * (1 - left / radians))
        reach = min(MOST_SCENARIOS // 2, round(3.2 * radians / SCENARIO_RADIANS))
        offsets = SCENARIO_RADIANS * np.arange(-reach, reach + 1)
        nats = -(offsets**2) / (2 * (radians**2 - left**2))
        nats -= np.log(np.exp(nats).sum())
        return [(narrower, self.spread @ unit * offset / radians, n) for offset, n in zip(offsets, nats, strict=True)]

    @cached_property
    def _inverse(self) -> np.ndarray:
        return _whitener(self.chirps, self.span, self.power, self.alignment)[1]

    def predict(self, times: np.ndarray, trust: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance of the gain of chirps that start at these times. None predicts itself.

        `trust`, from 0 to 1, scales what is believed about phase.
        """
        phase_variance, *smear = self.variances(times)
        kept = 1 / np.sqrt(1 + 2 * np.pi**2 / 3 * sum(smear))  # of the power, given errors in frequency and delay
        if self.locked:
            mean = np.sqrt(self.power) * np.exp(-(TURN**2 * phase_variance + PHASE_JITTER) / 2) + 0j
            variance = self.power - mean.real**2
        else:
            cross = self.alignment * self.power * _correlation(times, self.chirps.times, self.span)
            weights = self._inverse @ self.gains
            mean, variance = cross @ weights, self.power - (cross @ self._inverse * cross).sum(axis=1)
            asked, known = np.nonzero(np.abs(np.subtract.outer(times, self.chirps.times)) < 0.1)
            own = np.diag(self._inverse)[known]
            mean[asked], variance[asked] = self.gains[known] - weights[known] / own, 1 / own - 1
        variance = np.maximum(variance, 0) + (1 - trust**2) * np.abs(mean) ** 2
        return trust * mean * np.sqrt(kept), variance * kept


def likelihood(gains: np.ndarray, mean: np.ndarray | float, variance: np.ndarray | float) -> np.ndarray:
    """ln of the odds that correlations hold a chirp with such a gain, and not noise alone."""
    return np.abs(gains) ** 2 - np.abs(gains - mean) ** 2 / (1 + variance) - np.log1p(variance)


class Fitter:
    """Gauss-Newton steps from one starting track. The samples are read once."""

    def __init__(self, capture: Capture, track: Track, chirps: Chirps, alignment: float = 1.0) -> None:
        self._start, self._chirps, self._alignment = track, chirps, alignment
        self._sums, self._sweeps = capture.despread(track, chirps)
        self._basis = track.jacobian(chirps.times)
        _, frequency, delay = self._basis
        # Frequency and delay both tilt the phase along a chirp; only the fold tells them apart.
        alike = -12 * (self._sweeps * SLICE_TIMES).mean(axis=1)[:, None]
        self._tilts = np.concatenate([frequency + alike * delay, np.sqrt(np.maximum(1 - alike**2, 0)) * delay])

    def _responses(self, track: Track) -> np.ndarray:
        offsets = self._basis @ (track.parameters - self._start.parameters)
        return _respond(self._sums, self._sweeps, SLICE_TIMES, offsets)

    def _aligned(self, track: Track) -> Track:
        """The track turned so that the mean gain is real."""
        step = np.zeros_like(track.parameters)
        step[PHASE] = np.angle(self._responses(track)[0].sum()) / TURN
        return track.moved(step)

    def fit(self, span: float, track: Track | None = None) -> Fit:
        track, times, phase = track or self._start, self._chirps.times, self._basis[0]
        precision = track.model.precision
        centred = np.arange(len(precision)) >= FIRST_DRIFT_TERM  # the others' priors are about wherever they are
        track = self._aligned(track) if span == LOCKED else track
        responses = self._responses(track)
        if span != LOCKED:
            power = self._spread_power(responses[0], span)
            covariance, inverse = _whitener(self._chirps, span, power, self._alignment)
            smoother = np.eye(len(times)) - inverse
            shared = smoother * covariance
            strength = shared.sum(axis=1)
            phase_information = phase.T @ (strength[:, None] * phase - shared @ phase)
        else:
            strength, phase_information = np.ones(len(times)), phase.T @ phase
        tilt_information = self._tilts.T @ (np.concatenate([strength, strength])[:, None] * self._tilts) / 12
        measured = 2 * TURN**2 * (phase_information + tilt_information)
        for steps_left in range(MOST_STEPS, -1, -1):
            gains = responses[0]
            if span == LOCKED:
                power = max(gains.real.mean(), math.sqrt(LEAST_POWER)) ** 2
                expected = math.sqrt(power)
            else:
                expected = smoother @ gains.real + 1j * (smoother @ gains.imag)
            information = measured * (power if span == LOCKED else 1) + np.diag(precision)
            slopes = 2 * (np.conj(expected) * responses * np.array([[-1j * TURN], [1], [1]])).real
            gradient = np.einsum("kn,knp->p", slopes, self._basis) - centred * precision * track.parameters
            root = np.linalg.cholesky(information * (1 + 1e-12 * np.eye(len(precision))))
            spread = np.linalg.inv(root).T
            step = spread @ (gradient @ spread)
            if not steps_left or step @ gradient < SETTLED_NATS:
                break
            track = track.moved(step * min(1, 0.35 / np.abs(self._basis[1:] @ step).max()))
            responses = self._responses(track)
        if span == LOCKED:
            evidence = np.maximum(likelihood(gains, math.sqrt(power), 0.0), MISS_NATS).sum()
        else:
            evidence = (np.conj(expected) * gains).real.sum() + np.linalg.slogdet(inverse)[1]
        evidence -= (centred * precision * track.parameters**2).sum() / 2
        evidence -= np.log(np.diag(root)).sum() - np.log(precision).sum() / 2
        # The odds are for one cycle of phase, where that counts, and about one bin and one chip.
        evidence += 2 * math.log(FLAT_SD) + (span == LOCKED) * math.log(FLAT_SD * math.sqrt(TURN))
        return Fit(track, spread, self._chirps, gains, span, float(power), float(evidence), self._alignment)

    def _spread_power(self, gains: np.ndarray, span: float) -> float:
        """Neighbours' products say more than powers do about a weak signal, and less about a fading one."""
        own = float(np.mean(np.abs(gains) ** 2)) - 1
        if own > 1:
            return own
        weights = _correlation(self._chirps.times, self._chirps.times, span)
        products = (np.conj(gains) @ weights @ gains).real - len(gains)
        return max(LEAST_POWER, float(products / (weights**2).sum()))

    def anneal(self, spans: Sequence[float]) -> Fit:
        """Lengthen the span step by step, each from the last one's track, and keep what the data supports."""
        if spans[-1] == LOCKED and np.abs(self._sums.sum(axis=1)).mean() ** 2 > LOUD_POWER:
            fit = self.fit(LOCKED)  # loud chirps show at a glance whether a lock holds
            if np.abs(fit.gains - math.sqrt(fit.power)).max() ** 2 < fit.power / 4:
                return fit
        fits: list[Fit] = []
        for span in spans:
            if not fits or span == LOCKED or span <= len(self._chirps.times) / 2:
                fits.append(self.fit(span, fits[-1].track if fits else None))
                if len(fits) > 1 and fits[-1].evidence < fits[-2].evidence - 5 * LOCK_BONUS_NATS:
                    break
        return best_fit(fits)


def best_fit(fits: Sequence[Fit]) -> Fit:
    return max(fits, key=lambda fit: fit.merit)
