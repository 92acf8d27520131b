"""One gateway's view of one packet, and how it improves as more chirps become known."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfstream.dsp.capture import Capture
from sfstream.dsp.fit import LOCK_BONUS_NATS, LOCKED, LOUD_POWER, Fit, Fitter, best_fit, likelihood
from sfstream.dsp.particles import WIDEST, Cloud, explore
from sfstream.dsp.soft import soft_values
from sfstream.dsp.statistics import log_sum
from sfstream.dsp.track import Chirps, Track
from sfstream.phy.chirps import payload_cycles
from sfstream.phy.modem import delimiter_chips

SURE = 0.999
PLAUSIBLE_NATS = 9.0
PARTICLES = 1000


def payload_chirps(sf: int, sync_time: int, indices: object, values: object = 0, slopes: object = 1) -> Chirps:
    return Chirps.at(sync_time + delimiter_chips(sf) / 2**sf + np.asarray(indices), values, slopes, payload_cycles(sf))


@dataclass(frozen=True)
class Reception:
    capture: Capture
    fit: Fit
    start_time: float  # of the preamble
    sync_time: int  # of the sync word
    mask: Chirps  # sync word, down-chirps and what is fixed of the first block, timed from `sync_time`
    # A *slip* is a delay of whole chips that was taken for carrier offset. It spares magnitudes but turns phases.
    # This holds ln of each slip's probability, indexed modulo 2^sf.
    slips: np.ndarray

    @property
    def alignment(self) -> float:
        """The chance that the track has no slip."""
        return math.exp(self.slips[0])

    @property
    def _plausible_slips(self) -> np.ndarray:
        """Among thousands of remote slips, one always fits a block's eight values by chance."""
        return np.where(self.slips > self.slips.max() - PLAUSIBLE_NATS, self.slips, -np.inf)

    def _fitter(self, track: Track, chirps: Chirps) -> Fitter:
        return Fitter(self.capture, track, chirps, self.alignment)

    def chirps(self, indices: object, values: object = 0, slopes: object = 1) -> Chirps:
        return payload_chirps(self.capture.sf, self.sync_time, indices, values, slopes)

    def chip(self, index: float) -> float:
        """Where in the stream a payload chirp starts."""
        return self.fit.track.chip(self.chirps([index]).times[0])

    def spectra(self, indices: object) -> np.ndarray:
        return self.capture.spectra(self.fit.track, self.chirps(indices))

    def predict(self, indices: object, trust: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        return self.fit.predict(self.chirps(indices).times, trust * self.alignment)

    def soft(self, indices: object, trust: float = 1.0, spectra: np.ndarray | None = None) -> np.ndarray:
        spectra = self.spectra(indices) if spectra is None else spectra
        return soft_values(*self.capture.unmuted(spectra, *self.predict(indices, trust)))

    def unsure(self, times: np.ndarray, phase: bool = True) -> np.ndarray:
        """Which of these chirps lie beyond where the track can be linearised."""
        beyond = self.fit.variances(times) > 1.5 * np.array(WIDEST)[:, None]
        return beyond[0 if phase and self.fit.locked else 1 :].any(axis=0)

    def slipped(self, chips: int) -> "Reception":
        if not chips:
            return self
        fit = replace(self.fit, track=self.fit.track.slipped(chips, (self.start_time + self.sync_time) / 2))
        return replace(self, fit=fit, slips=np.roll(self.slips, -chips))

    def refitted(self, fit: Fit | None = None) -> "Reception":
        likely = np.flatnonzero(self.slips > -20)
        # Far slips are too unlikely to matter here, but would swamp a plain variance.
        variance = np.exp(self.slips[likely]) @ np.minimum(signed(likely, len(self.slips)) ** 2, 400)
        return replace(self, fit=(fit or self.fit).tied(float(variance)))

    def centred(self) -> "Reception":
        """On its likeliest slip."""
        return self.slipped(signed(int(self.slips.argmax()), len(self.slips)))

    def explore(self, chirps: Chirps, particles: int = PARTICLES) -> Cloud:
        """Plausible tracks through more chirps."""
        if not self.fit.locked:
            return explore(self.capture, self.fit, chirps, np.zeros(particles // 4), locked=False)
        # Flattened, since the mask that gave these odds may have been in the wrong place.
        cumulative = np.cumsum(np.exp(self._plausible_slips * (1 if self.alignment > SURE else 0.6)))
        quantiles = np.searchsorted(cumulative, cumulative[-1] * (np.arange(particles) + 0.5) / particles)
        return explore(self.capture, self.fit, chirps, signed(quantiles, len(self.slips)), locked=True)

    def _along(self, chirps: Chirps, cloud: Cloud | None) -> "Reception":
        """Moved near enough to these chirps' track for Gauss-Newton steps to take over."""
        if not (cloud or self.unsure(chirps.times).any() or (self.fit.locked and self.alignment < SURE)):
            return self
        cloud = cloud or self.explore(chirps, PARTICLES // 8 if self.fit.power > LOUD_POWER else PARTICLES)
        moved = replace(self, fit=replace(self.fit, track=self.fit.track.moved(cloud.steps[0])))
        return moved.slipped(int(cloud.slips[0]))

    def follow(self, chirps: Chirps, spans: Sequence[float], cloud: Cloud | None = None) -> "Reception":
        """Fit again with more known chirps. A lock is kept as long as they bear it out."""
        if not len(chirps.times):
            return self
        known, moved = self.fit.chirps.join(chirps), self._along(chirps, cloud)
        if not self.fit.locked:
            return moved.refitted(moved._fitter(moved.fit.track, known).anneal(spans))
        fit = moved._fitter(moved.fit.track, known).fit(LOCKED)
        gains = fit.gains[-len(chirps.times) :]
        gained = likelihood(gains, math.sqrt(fit.power), 0.0) - likelihood(gains, 0.0, fit.power)
        if gained.sum() < -LOCK_BONUS_NATS or fit.power < self.fit.power / 2:
            loose = replace(self, fit=replace(self.fit, span=spans[0])).follow(chirps, spans)
            if best_fit([fit, loose.fit]) is not fit:
                return loose
        return moved.refitted(fit)

    def unlocked(self, span: float) -> "Reception":
        """Back on the preamble alone, trusting neither its phase nor the slip that phase picked."""
        preamble = self.fit.chirps.take(self.fit.chirps.times < self.sync_time)
        slips = np.maximum(self.slips / 4, -PLAUSIBLE_NATS / 2)
        loose = replace(self, slips=slips - log_sum(slips))
        return loose.refitted(loose._fitter(self.fit.track, preamble).fit(span))

    def without(self, indices: range) -> "Reception":
        """As if these payload chirps had never been decided."""
        low, high = self.chirps([indices.start - 0.5, indices.stop - 0.5]).times
        outside = (self.fit.chirps.times < low) | (self.fit.chirps.times > high)
        if outside.all():
            return self
        return self.refitted(self._fitter(self.fit.track, self.fit.chirps.take(outside)).fit(self.fit.span))

    def realigned(self, shifts: Sequence[int]) -> "Reception":
        """Try the mask and decided payload at other places: repetition hides a shift by whole blocks."""
        fit, known = self.fit, self.fit.chirps
        payload = known.take(known.times > self.sync_time + self.mask.times[-1] + 0.5)

        def shifted(shift: int, first: float) -> Chirps:
            time = self.sync_time + shift
            return Chirps.at(np.arange(first, time)).join(self.mask.later(time), payload.later(shift))

        def evidence(shift: int) -> float:
            chirps = shifted(shift, self.sync_time + min(shifts))
            gains = self.capture.despread(fit.track, chirps)[0].sum(axis=1)
            return float(likelihood(gains, *fit.predict(chirps.times, float(fit.locked))).sum())

        best = max(shifts, key=evidence)
        refit = self._fitter(fit.track, shifted(best, known.times[0])).fit(fit.span)
        return replace(self, sync_time=self.sync_time + best).refitted(refit)

    def unslipped(self, chirps: Chirps, guide: "Reception") -> "Reception":
        """Settle the slip from phase steps between decided chirps. The guide's track must follow their frequency."""
        if self.alignment >= SURE or len(chirps.times) < 2:
            return self
        size = len(self.slips)
        gains = self.capture.despread(guide.fit.track, chirps)[0].sum(axis=1)
        turns, reach = np.rint(chirps.slip_cycles(size) * size).astype(int), 6 if self.fit.locked else 1
        products = np.zeros(size, complex)
        for lag in range(1, reach + 1):
            near = chirps.times[lag:] - chirps.times[:-lag] < reach + 0.5
            np.add.at(products, (turns[lag:] - turns[:-lag])[near] % size, (gains[lag:] * gains[:-lag].conj())[near])
        # Without a lock the frequency is rough, and its error turns all the products alike.
        nats = (
            (np.real if self.fit.locked else np.abs)(np.fft.fft(products))
            * self.fit.power
            / (1 + (reach + 1) * self.fit.power)
        )
        slips = self._plausible_slips + 0.5 * np.roll(nats, int(self.slips.argmax() - guide.slips.argmax()))
        return replace(self, slips=slips - log_sum(slips)).centred()


def joint_soft(receptions: Sequence[Reception], indices: object, trust: float = 1.0) -> np.ndarray:
    """Log-likelihoods add, which weights each gateway by its quality."""
    return sum((reception.soft(indices, trust) for reception in receptions[1:]), receptions[0].soft(indices, trust))


def signed(index: Any, size: int) -> Any:
    """An index, or an array of them, taken as lying either side of zero."""
    return (index + size // 2) % size - size // 2
