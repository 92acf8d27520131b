"""What is known of one packet at one gateway, as more of its chirps become known.

Chirps are numbered from the first of the preamble that is followed. Up-chirps cannot tell a delay of d chips from a
carrier offset of d bins. That *integer ambiguity* spares magnitudes, but turns a chirp of value z by zd/2^sf cycles,
so each hypothesis carries its own d until the payload's phases settle it.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sfstream.kernels import hypothesis as h
from sfstream.kernels import mixture_filter as f
from sfstream.kernels.smoother import trace
from sfstream.kernels.soft import NOISE_PEAK, SELF_NOISE
from sfstream.phy.chirps import payload_cycles
from sfstream.rx import work
from sfstream.rx.channel import Channel, chips_per_cycle
from sfstream.rx.demodulation.matched_filter import MatchedFilter
from sfstream.rx.items import DELIMITER_CHIRPS, Offsets, Preamble
from sfstream.rx.statistics import log_sum
from sfstream.rx.tracking import priors
from sfstream.rx.tracking.start import first_hypotheses

STRETCH_CHIRPS = 64  # are read along one extrapolation, which stays well within the responses that are kept
# Hypotheses kept: this many over a chirp's SNR, within limits. Tuned on m = 5 at its threshold, and on loud LoRa.
BEAM_SNR, FEWEST_HYPOTHESES, MOST_HYPOTHESES = 96.0, 16, 192
ENDLESS = 2**40  # the length of a preamble whose end has not been found


class Chirps(NamedTuple):
    """Chirps whose values are known, or assumed, in order of time."""

    indices: np.ndarray
    values: np.ndarray
    slopes: np.ndarray  # 1 up, -1 down

    @classmethod
    def at(cls, indices: ArrayLike, values: ArrayLike = 0, slopes: ArrayLike = 1) -> "Chirps":
        zeros = np.zeros_like(indices, np.int64)
        return cls(
            zeros + np.asarray(indices, np.int64), zeros + np.asarray(values, np.int64), zeros + np.asarray(slopes)
        )

    def take(self, which: np.ndarray | slice) -> "Chirps":
        return Chirps(*(field[which] for field in self))

    def join(self, *others: "Chirps") -> "Chirps":
        return Chirps(*map(np.concatenate, zip(self, *others, strict=True)))


class _Stretch(NamedTuple):
    indices: np.ndarray  # of the chirps that were heard
    rows: np.ndarray  # the hypotheses after each of them
    starts: np.ndarray  # where each chirp's rows begin, and where the last end
    llrs: np.ndarray  # of each chirp, against noise or any chirp; a down-chirp's is counted by frame sync instead


@dataclass(frozen=True)
class Track:
    filter: MatchedFilter
    models: np.ndarray  # the table of channel models
    origin_chip: float  # where chirp 0 starts, but for the delay
    unit: float  # the amplitude at which a chirp's SNR is 1
    beam: np.ndarray  # the hypotheses after the last chirp heard, heaviest first
    llr: float  # ln of the odds for all that has been heard
    preamble: int = ENDLESS
    history: tuple[_Stretch, ...] = ()
    widest: int = MOST_HYPOTHESES

    @classmethod
    def start(cls, filter: MatchedFilter, hint: Preamble, first: int, unit: float, coherent: bool) -> "Track":
        """Before any chirp is heard. Chirp 0 is number `first` of the hint's run."""
        middle, size = (hint.chirps - 1) / 2, filter.size
        models = priors.model_table(coherent)
        beam = first_hypotheses(hint, filter.baseband.channel, models, middle - first)
        origin_chip = hint.start_chip + middle * hint.slope + first * size
        return cls(filter, models, origin_chip, unit, beam, log_sum(beam[:, h.WEIGHT]))

    @property
    def channel(self) -> Channel:
        return self.filter.baseband.channel

    @cached_property
    def snr(self) -> float:
        """Of a chirp, on all paths together."""
        return float(self.beam[0, h.FIRST_TAP + h.POWER :: h.TAP_FIELDS].sum())

    @property
    def weight(self) -> float:
        """Like `llr`, but against noise alone, so that it shows what a loud packet's hypotheses cost."""
        return log_sum(self.beam[:, h.WEIGHT])

    @property
    def cfo_bins(self) -> float:
        return float(self.beam[0, h.FREQUENCY] + self.beam[0, h.AMBIGUITY])

    @cached_property
    def stop(self) -> int:
        """One past the last chirp heard."""
        return int(self.history[-1].indices[-1]) + 1 if self.history else 0

    @property
    def payload(self) -> int:
        """The number of the first payload chirp."""
        return self.preamble + DELIMITER_CHIRPS

    @property
    def llrs(self) -> np.ndarray:
        return np.concatenate([stretch.llrs for stretch in self.history])

    def _shifts(self, indices: Any) -> Any:
        """The payload starts a quarter of a chirp late, less one chip."""
        return (indices >= self.payload) * (0.25 - 1 / self.filter.size)

    def steps(self, chirps: range) -> np.ndarray:
        """The time from the chirp before to each of these, and the jitter of frequency over that time."""
        indices, steps = np.arange(chirps.start, chirps.stop), np.ones((len(chirps), 2))
        steps[:, 1] = priors.switch_on_jitter(self.channel).take(indices, mode="clip")
        if self.payload in chirps:
            steps[self.payload - chirps.start, 0] += 0.25 - 1 / self.filter.size
        return steps

    def offsets(
        self, indices: np.ndarray, cycles: np.ndarray, bins: np.ndarray, chips: np.ndarray, d: float
    ) -> Offsets:
        """From the states' phase, frequency and delay, and an integer ambiguity."""
        size, chips, is_payload = self.filter.size, chips + d, (indices >= self.payload).astype(float)
        cycles = cycles + (bins * chips + d * d / 2) / size
        cycles += is_payload * (d * (0.25 - 1 / size) + payload_cycles(self.channel.sf))
        return Offsets(indices * size + is_payload * (size / 4 - 1) + chips + self.origin_chip, bins + d, cycles)

    def _extrapolated(self, indices: Any) -> tuple[Any, Any, Any]:
        phase, frequency, drift, jerk, delay, skew = self.beam[0, : h.STATES].tolist()
        t = indices + self._shifts(indices) - (self.stop - 1 + self._shifts(self.stop - 1))
        cycles = t * (frequency + t * (drift / 2 + t * (jerk / 6)))
        chips = delay + t * skew - chips_per_cycle(self.channel) * cycles
        return phase + cycles, frequency + t * (drift + t * (jerk / 2)), chips

    def chip(self, index: int) -> float:
        """Where in the stream a chirp starts, by the likeliest hypothesis."""
        chips = self._extrapolated(index)[2]
        return float(
            self.origin_chip + (index + self._shifts(index)) * self.filter.size + chips + self.beam[0, h.AMBIGUITY]
        )

    def delay_spread(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For chirps yet to be heard: the mean and sd of all hypotheses' delays, in chips after the likeliest's."""
        weights, states = np.exp(self.beam[:, h.WEIGHT] - self.weight), slice(h.DELAY, h.STATES)
        apart = self.beam[:, states] - self.beam[0, states]
        apart[:, 0] -= np.rint(self.beam[:, h.FREQUENCY] - self.beam[0, h.FREQUENCY])  # an alias has the same peaks
        own = (weights @ self.beam[:, h.COVARIANCE : h.WEIGHT]).reshape(h.STATES, -1)[states, states]
        (delay, skew), t = weights @ apart, indices + 1 - self.stop
        apart -= delay, skew
        (of_delay, mixed), (_, of_skew) = own + apart.T * weights @ apart
        return delay + t * skew, np.sqrt(np.maximum(of_delay + t * (2 * mixed + t * of_skew), 0))

    def has_samples(self, index: int) -> bool:
        """Whether this chirp lies neither in a gap nor past the stream's end."""
        return bool(self.filter.noise(Offsets(np.array([self.chip(index)]), *np.zeros((2, 1))))[0] < np.inf)

    def follow(self, chirps: Chirps, jumps: Collection[int] = (), effort: float = 1.0) -> "Track":
        """Hear more chirps. The carrier may jump just before those in `jumps`. `effort` scales the beam."""
        track, done = self, 0
        while done < len(chirps.indices):
            stop = int(np.searchsorted(chirps.indices, chirps.indices[done] + STRETCH_CHIRPS))
            track, done = track._follow(chirps.take(slice(done, stop)), jumps, effort), stop
        return track

    def _follow(self, chirps: Chirps, jumps: Collection[int], effort: float) -> "Track":
        indices, size, ambiguity = chirps.indices, self.filter.size, self.beam[0, h.AMBIGUITY]
        states = self._extrapolated(indices)
        offsets = self.offsets(indices, *states, ambiguity)
        tables, peaks = self.filter.responses(offsets, chirps.values, chirps.slopes, self.unit)
        noise = np.minimum(self.filter.noise(offsets) / self.unit**2, 1e30)
        known = np.empty((f.MAY_JUMP + 1, len(indices)))
        known[f.STEP], known[f.FOLD], known[f.SLOPE] = indices - self.stop, chirps.values / size, chirps.slopes
        known[f.GRID], known[f.AT_PHASE : f.AT_DELAY + 1], known[f.AT_AMBIGUITY] = (
            self._shifts(indices),
            states,
            ambiguity,
        )
        known[f.CHIRP_NOISE] = noise + SELF_NOISE * np.maximum(peaks - NOISE_PEAK * noise, 0)
        known[f.MAY_SWITCH] = (
            indices // f.SWITCH_EVERY > np.concatenate([[self.stop - 1], indices[:-1]]) // f.SWITCH_EVERY
        )
        known[f.MAY_JUMP] = 0
        width = round(effort * min(max(BEAM_SNR / self.snr, FEWEST_HYPOTHESES), self.widest))
        if jumps and (suspect := np.isin(indices, list(jumps))).any():
            known[f.MAY_JUMP], width = suspect, MOST_HYPOTHESES
        rows, totals = np.empty((len(indices) * width, h.FIELDS)), np.empty(len(indices) + 1)
        totals[0], steps = self.weight, self.steps(range(self.stop, indices[-1] + 1))
        model = steps, priors.oscillator_constants(self.channel), self.models, size
        starts = f.follow(self.beam, np.ascontiguousarray(known.T), tables, *model, rows, totals[1:])
        work.spend(hypotheses=f.CHILDREN / 2 * starts[-1], bins=len(indices) * size / 8)
        llrs = totals[1:] - totals[:-1]
        llrs = (llrs - np.logaddexp(0, llrs - math.log(size))) * (chirps.slopes > 0)
        return self._after((*self.history, _Stretch(indices, rows[: starts[-1]], starts, llrs)), self.llr + llrs.sum())

    def _after(self, history: tuple[_Stretch, ...], llr: float) -> "Track":
        first, stop = history[-1].starts[-2:]
        beam = history[-1].rows[first:stop].copy()
        beam[:, h.PARENT] = np.arange(first, stop)
        beam = beam[np.argsort(-beam[:, h.WEIGHT], kind="stable")]  # merging may have changed their order
        return Track(
            self.filter, self.models, self.origin_chip, self.unit, beam, float(llr), self.preamble, history, self.widest
        )

    def until(self, stop: int) -> "Track":
        """As it was before it heard that chirp or any later one."""
        *earlier, last = (stretch for stretch in self.history if stretch.indices[0] < stop)
        count = int(np.searchsorted(last.indices, stop))
        history = (*earlier, _Stretch(last.indices[:count], last.rows, last.starts[: count + 1], last.llrs[:count]))
        return self._after(history, self.llr - self.llrs[sum(len(each.indices) for each in history) :].sum())

    def before_mask(self) -> "Track":
        """As the preamble left it, but reading chirps at the place that the mask gave them."""
        track = self.until(self.preamble)
        track.beam[:, h.AMBIGUITY] = np.rint(self.cfo_bins - track.beam[0, h.FREQUENCY])
        return track

    def _tuning(self, rows: np.ndarray, cfo_bins: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row and carrier offset: the skew that it leaves unexplained, its variance, and the odds of a tie."""
        clock, size = chips_per_cycle(self.channel), self.filter.size
        tuned_bins = priors.offset_bins(self.channel)
        implied = -clock * (np.rint(cfo_bins - rows[:, h.FREQUENCY, None]) + tuned_bins)
        miss = implied - rows[:, h.SKEW, None]
        variance = rows[:, h.WEIGHT - 1, None] + (priors.TUNING_SD * size) ** 2
        prior = (priors.skew_sd(self.channel) * size) ** 2
        llr = (
            np.log(prior / variance)
            - miss**2 / variance
            + np.minimum((clock * (cfo_bins + tuned_bins)) ** 2 / prior, 30)
        ) / 2
        return miss, variance, llr + (math.log(priors.WELL_TUNED) if clock else -np.inf)

    def skew_llr(self, cfo_bins: np.ndarray) -> np.ndarray:
        """How well each carrier offset suits the clock skew seen: one crystal usually sets both."""
        return np.logaddexp(self._tuning(self.beam[:1], cfo_bins)[2][0], math.log(1 - priors.WELL_TUNED))

    def tied_delays(self, cfo_bins: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """As (chirps, offsets): how much later chirps yet to be heard lie, by the skew that each offset implies."""
        miss, variance, llr = (each[0] for each in self._tuning(self.beam[:1], cfo_bins))
        lean = self.beam[0, h.WEIGHT - h.STATES : h.WEIGHT]
        tied = np.exp(llr - np.logaddexp(llr, math.log(1 - priors.WELL_TUNED)))
        return np.outer(lean[h.DELAY] + (indices + 1 - self.stop) * lean[h.SKEW], tied * miss / variance)

    def framed(self, cfo_bins: np.ndarray, weights: np.ndarray) -> "Track":
        """With its preamble ending here, and the carrier offset now one of these, with ln of their probabilities."""
        beam = self.beam[np.abs(self.beam[:, h.FREQUENCY] - self.beam[0, h.FREQUENCY]) < 0.5]  # not its aliases
        miss, variance, tied = self._tuning(beam, cfo_bins)
        options = (
            np.stack([np.full_like(tied, math.log(1 - priors.WELL_TUNED)), tied]) + weights + beam[:, h.WEIGHT, None]
        )
        best = np.argsort(-options, axis=None, kind="stable")[: 2 * MOST_HYPOTHESES]
        best = best[options.flat[best] > options.flat[best[0]] - f.PRUNED_LLR]
        is_tied, source, choice = np.unravel_index(best, options.shape)
        rows = beam[source]
        rows[:, h.WEIGHT], rows[:, h.AMBIGUITY] = options.flat[best], np.rint(cfo_bins[choice] - rows[:, h.FREQUENCY])
        lean = rows[:, h.WEIGHT - h.STATES : h.WEIGHT].copy()  # the covariance's last row is the skew's
        gain = lean * (is_tied / variance[source, 0])[:, None]
        rows[:, : h.STATES] += gain * miss[source, choice, None]
        rows[:, h.COVARIANCE : h.WEIGHT] -= (gain[:, :, None] * lean[:, None]).reshape(len(rows), -1)
        return replace(self, beam=rows, preamble=self.stop)

    @property
    def ambiguity_spread(self) -> float:
        """How far any hypothesis's integer ambiguity lies from the likeliest's."""
        return float(np.abs(self.beam[:, h.AMBIGUITY] - self.beam[0, h.AMBIGUITY]).max())

    def ancestors(self, count: int, first: int) -> tuple[np.ndarray, np.ndarray]:
        """The chirps heard since the last one before `first`, and the leading hypotheses' rows after each of them."""
        heads, indices, pieces = self.beam[:count, h.PARENT].astype(np.int64), [], []
        for stretch in reversed(self.history):
            start = max(0, int(np.searchsorted(stretch.indices, first)) - 1)
            indices.append(stretch.indices[start:])
            pieces.append(np.empty((len(heads), len(indices[-1]), h.FIELDS)))
            trace(stretch.rows, heads, pieces[-1])
            if indices[-1][0] < first:
                break
        pieces[0][:, -1] = self.beam[:count]
        return np.concatenate(indices[::-1]), np.concatenate(pieces[::-1], axis=1)
