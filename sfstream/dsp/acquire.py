"""From a detection to a fitted track, and to where the preamble starts and may end."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfstream.dsp.capture import Capture
from sfstream.dsp.confirm import Preamble
from sfstream.dsp.fit import MISS_NATS, Fit, Fitter, best_fit, likelihood
from sfstream.dsp.statistics import log_sum
from sfstream.dsp.track import FIRST_DRIFT_TERM, Chirps, Model, Track
from sfstream.records import Channel

DRIFT_SCALE_HZ_S = (10.0, 100.0)  # the drift prior scales with the drift that was found, within these
LOUDEST = 25.0  # stronger chirps are treated as this strong, which leaves room for what the model omits
CLEAR_POWER = 2.0  # above this, single chirps show where the preamble lies
FEWEST_CHIRPS = 4
END_NATS = 14.0  # less likely ends are not tried
MOST_ENDS = 32
LOWEST_CARRIER_HZ = 1e6  # below this, the frequency is taken as unknown


class Acquired(NamedTuple):
    fit: Fit
    start: int  # the time of the first chirp
    ends: range  # times at which the sync word may start
    end_nats: np.ndarray  # ln of each one's probability


def margin_chirps(preamble: Preamble) -> int:
    """How far beyond the detector's window a preamble is sought."""
    return min(32, 8 + preamble.chirps // 4)


def _model(preamble: Preamble, channel: Channel) -> Model:
    margin, least, most = margin_chirps(preamble), *DRIFT_SCALE_HZ_S
    drift_hz_s = math.hypot(preamble.drift, preamble.drift_step) / channel.chirp_s**2
    chips_per_cycle = channel.bandwidth_hz / channel.freq_hz if channel.freq_hz >= LOWEST_CARRIER_HZ else 0.0
    if channel.inverted:
        chips_per_cycle = -chips_per_cycle
    origin = math.floor(preamble.start_chip) - margin * 2**channel.sf
    return Model(channel.sf, origin, channel.chirp_s, chips_per_cycle, min(most, math.hypot(drift_hz_s, least)), margin)


def _first_track(preamble: Preamble, model: Model) -> Track:
    """The track nearest to what the detector saw, with a carrier offset of under half a bin."""
    steps = np.arange(preamble.chirps)
    from_middle, doppler = steps - steps.mean(), (preamble.doppler + 0.5) % 1 - 0.5
    cycles = doppler * from_middle + preamble.drift * from_middle**2 / 2
    delay = preamble.start_chip % 1 + preamble.slope * steps + doppler + preamble.drift * from_middle
    basis = model.basis(margin_chirps(preamble) + steps + 0.5)
    rows, wanted = np.concatenate([basis[0], basis[2]]), np.concatenate([cycles, delay])
    ridge = np.diag(np.arange(rows.shape[1]) >= FIRST_DRIFT_TERM) * 0.03**2
    return Track(model, np.linalg.solve(rows.T @ rows + ridge, rows.T @ wanted))


def _best_run(nats: np.ndarray) -> tuple[slice, np.ndarray]:
    """The run of chirps with the most evidence, and the evidence of the best run that stops at each index."""
    totals = np.concatenate([[0], np.cumsum(np.clip(nats, MISS_NATS, -MISS_NATS))])
    by_stop = totals - np.minimum.accumulate(totals)
    stop = int(by_stop.argmax())
    return slice(int(totals[: stop + 1].argmin()), stop), by_stop


def _fit(capture: Capture, track: Track, chirps: Chirps, spans: Sequence[float]) -> Fit:
    fitter = Fitter(capture, track, chirps)
    if len(chirps.times) <= 32 or len(spans) == 1:
        return fitter.anneal(spans)
    # The shortest span would let a weak preamble wander from the detector's better estimate.
    fit = fitter.anneal(spans[1:])
    return fit if fit.locked else best_fit([fit, fitter.fit(spans[0])])


def acquire(capture: Capture, preamble: Preamble, channel: Channel, spans: Sequence[float]) -> Acquired | None:
    """Also sets the capture's noise gain."""
    margin = margin_chirps(preamble)
    probe, run = Chirps.at(np.arange(preamble.chirps + 2 * margin)), slice(margin, margin + preamble.chirps)
    track = _first_track(preamble, _model(preamble, channel))
    powers = np.abs(capture.despread(track, probe)[0].sum(axis=1)) ** 2
    # Noise is measured on chirps from the heart of the run, so that silence around a packet cannot fool it.
    heart = np.argsort(-powers)[: max(FEWEST_CHIRPS, min(preamble.chirps // 2, 2 ** (12 - channel.sf)))]
    noise_gain = float(np.mean(np.abs(capture.spectra(track, probe.take(heart))) ** 2))
    if not noise_gain > 0:
        return None
    powers /= noise_gain
    if (power := powers[run].mean() - 1) > CLEAR_POWER:
        run = _best_run(powers * min(1, LOUDEST / power) - 1.3 * math.log1p(min(power, LOUDEST)))[0]
        if run.stop - run.start < FEWEST_CHIRPS:
            return None
        track = replace(track, model=replace(track.model, switch_on=run.start))
    capture.noise_gain = noise_gain * max(1, powers[run].mean() / LOUDEST)
    fit = _fit(capture, track, probe.take(run), spans)
    gains = capture.despread(fit.track, probe)[0].sum(axis=1)
    found, by_stop = _best_run(likelihood(gains, *fit.predict(probe.times, 1.0 if fit.locked else 0.0)))
    if found.stop - found.start < FEWEST_CHIRPS:
        return None
    if found != run:
        fit = _fit(capture, fit.track, probe.take(found), spans)
    # A sync nibble of zero lengthens the run, and a large carrier offset blurs its end.
    by_stop[max(0, found.stop - 3) : found.stop] = np.maximum(
        by_stop[max(0, found.stop - 3) : found.stop], by_stop.max() - 8
    )
    likely = np.flatnonzero(by_stop > by_stop.max() - END_NATS)
    ends = range(max(likely[0], found.stop - MOST_ENDS // 2), min(likely[-1], found.stop + MOST_ENDS // 2) + 1)
    return Acquired(fit, found.start, ends, by_stop[ends] - log_sum(by_stop[ends]))
