"""From a detection to a fitted track on the preamble's run of chirps."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfstream.dsp.capture import Capture
from sfstream.dsp.confirm import Preamble
from sfstream.dsp.fit import LOUD_POWER, MISS_NATS, Fit, Fitter, best_fit, likelihood
from sfstream.dsp.track import FIRST_DRIFT_TERM, Chirps, Model, Track
from sfstream.records import Channel

DRIFT_SCALE_HZ_S = (4.0, 100.0)
LONG_CHIRP_DRIFT_SCALES = (0.04, 0.4)  # bins per chirp: with more, even one chirp would smear
LOUDEST = 25.0  # stronger chirps are treated as this strong, which leaves room for what the model omits
FEWEST_CHIRPS = 4
LOWEST_CARRIER_HZ = 1e6  # below this, the frequency is taken as unknown


def margin_chirps(preamble: Preamble) -> int:
    """How far beyond the detector's window a preamble is sought."""
    return min(32, 8 + preamble.chirps // 4)


def _drift_scales(channel: Channel) -> np.ndarray:
    """The drift prior scales with the drift that was found, within these, in cycles per chirp squared."""
    return np.minimum(np.array(DRIFT_SCALE_HZ_S) * channel.chirp_s**2, LONG_CHIRP_DRIFT_SCALES)


def _first_track(preamble: Preamble, channel: Channel, origin_chip: int) -> Track:
    """The track nearest to what the detector saw, with a carrier offset of under half a bin."""
    first, lag = divmod(preamble.start_chip - origin_chip + 2**channel.sf / 2, 2**channel.sf)
    least, most = _drift_scales(channel)
    drift_scale = min(most, math.hypot(preamble.drift, 3 * preamble.drift_step, least))
    chips_per_cycle = channel.bandwidth_hz / channel.freq_hz if channel.freq_hz >= LOWEST_CARRIER_HZ else 0.0
    model = Model(
        channel.sf, origin_chip, channel.chirp_s, chips_per_cycle * (-1) ** channel.inverted, drift_scale, first
    )
    steps = np.arange(preamble.chirps)
    from_middle, doppler = steps - steps.mean(), (preamble.doppler + 0.5) % 1 - 0.5
    cycles = doppler * from_middle + preamble.drift * from_middle**2 / 2
    delay = lag - 2**channel.sf / 2 + preamble.slope * steps + doppler + preamble.drift * from_middle
    return Track(model, _parameters(model, first + steps, cycles, delay))


def _parameters(model: Model, starts: np.ndarray, cycles: np.ndarray, delay: np.ndarray) -> np.ndarray:
    """Those that give chirps these phases and delays, with as little drift as will do."""
    basis = model.basis(starts + 0.5)
    rows = np.concatenate([basis[0], basis[2]])
    ridge = np.diag(np.arange(rows.shape[1]) >= FIRST_DRIFT_TERM) * 0.03**2
    return np.linalg.solve(rows.T @ rows + ridge, rows.T @ np.concatenate([cycles, delay]))


def as_detected(preamble: Preamble, track: Track, run: range) -> Preamble:
    """What the detector would say of a track's chirps in this run."""
    _, bins, delay = track.at(run.start + 0.5 + (len(run) - 1) * np.array([0, 0.5, 1]))
    pulses = track.model.origin_chip + run.start * 2**track.model.sf + delay - bins
    slope, drift = (pulses[2] - pulses[0]) / (len(run) - 1), (bins[2] - bins[0]) / (len(run) - 1)
    return replace(preamble, start_chip=pulses[0], chirps=len(run), slope=slope, doppler=bins[1], drift=drift)


def _loudest_run(gains: np.ndarray) -> range:
    """The run that stands out most in the detector's own statistic. A detector's window can be far too long."""
    power = np.concatenate([[0], np.cumsum(np.abs(gains) ** 2 - 1)])
    lag = np.concatenate([[0], np.cumsum(gains[1:] * gains[:-1].conj())])
    lengths = np.arange(1, len(gains) + 1) - np.arange(len(gains))[:, None]
    totals = power[1:] - power[:-1, None] + np.abs(lag - lag[:, None])
    merit = np.where(lengths >= FEWEST_CHIRPS, totals / np.sqrt(np.maximum(lengths, 1)), -np.inf)
    first, last = np.unravel_index(merit.argmax(), merit.shape)
    return range(first, last + 1)


def _search_phase(gains: np.ndarray, drifts: np.ndarray) -> tuple[float, float]:
    """The frequency at their middle, and the one of these drifts, that best add the gains in phase."""
    from_middle = np.arange(len(gains)) - (len(gains) - 1) / 2
    peaks = np.abs(np.fft.fft(gains * np.exp(-1j * np.pi * np.outer(drifts, from_middle**2)), 4 * len(gains)))
    drift, bin_ = np.unravel_index(peaks.argmax(), peaks.shape)
    return (bin_ / peaks.shape[1] + 0.5) % 1 - 0.5, drifts[drift]


def _retuned(preamble: Preamble, gains: np.ndarray, max_drift: float) -> Preamble:
    """Search frequency and drift again, over a run whose residual phases are those of `gains`."""
    step = 1.5 / len(gains) ** 2
    reach = min(64, round(max_drift / step))
    doppler, drift = _search_phase(gains, step * np.arange(-reach, reach + 1) - preamble.drift)
    return replace(preamble, doppler=preamble.doppler + doppler, drift=preamble.drift + drift, drift_step=step)


def _relocked(fit: Fit) -> Track:
    """The nearby track whose phase suits the whole run: a faint fit can settle in a false optimum."""
    times = fit.chirps.times
    doppler, drift = _search_phase(fit.gains, 1.5 / len(times) ** 2 * np.arange(-16, 17))
    from_middle = times - times.mean()
    cycles = doppler * from_middle + drift * from_middle**2 / 2
    return fit.track.moved(_parameters(fit.track.model, times, cycles, doppler + drift * from_middle))


def running_evidence(capture: Capture, fit: Fit, probe: Chirps) -> np.ndarray:
    """For each index, the evidence that the chirps before it belong to the preamble."""
    gains = capture.despread(fit.track, probe)[0].sum(axis=1)
    nats = likelihood(*capture.unmuted(gains, *fit.predict(probe.times, float(fit.locked))))
    return np.concatenate([[0], np.cumsum(np.clip(nats, MISS_NATS, -MISS_NATS))])


def run_of(fit: Fit) -> range:
    return range(round(fit.chirps.times[0]), round(fit.chirps.times[-1]) + 1)


def probe_of(preamble: Preamble) -> Chirps:
    return Chirps.at(np.arange(preamble.chirps + 2 * margin_chirps(preamble)))


def fit_run(capture: Capture, track: Track, run: range, spans: Sequence[float]) -> Fit:
    fitter = Fitter(capture, track, Chirps.at(np.array(run)))
    if len(run) <= 32 or len(spans) == 1:
        return fitter.anneal(spans)
    # The shortest span would let a weak preamble wander from the detector's better estimate.
    fit = fitter.anneal(spans[1:])
    if fit.locked:
        return fit
    return best_fit([fit, fitter.fit(spans[-1]), fitter.fit(spans[-1], _relocked(fit)), fitter.fit(spans[0])])


def acquire(capture: Capture, preamble: Preamble, channel: Channel, spans: Sequence[float]) -> Fit | None:
    """Fit the run of chirps around a detection. Also sets the capture's noise gain."""
    margin, probe = margin_chirps(preamble), probe_of(preamble)
    origin_chip, window = (
        math.floor(preamble.start_chip) - margin * 2**channel.sf,
        range(margin, margin + preamble.chirps),
    )
    track = _first_track(preamble, channel, origin_chip)
    gains = capture.despread(track, probe)[0].sum(axis=1)
    # Noise is measured beside the loudest chirps, so that silence around a packet cannot fool it.
    loudest = np.argsort(-np.abs(gains))[: max(FEWEST_CHIRPS, min(preamble.chirps // 2, 2 ** (12 - channel.sf)))]
    noise_gain = float(np.median(np.mean(np.abs(capture.spectra(track, probe.take(loudest))) ** 2, axis=1)))
    if not noise_gain > 0:
        return None
    gains /= math.sqrt(noise_gain)
    # A few chirps of a louder neighbour must not outweigh the window.
    gains /= np.maximum(1, np.abs(gains) / max(4, 1.5 * np.sort(np.abs(gains[window]))[-max(2, len(window) // 4)]))
    run = _loudest_run(gains)
    power = float(np.mean(np.abs(gains[run]) ** 2))
    capture.calibrate(noise_gain, max(1, power / LOUDEST))
    fits = [] if power > 2 * LOUDEST else [fit_run(capture, track, window, spans)]
    if not fits or len(set(run) ^ set(window)) > len(window) / 5 * (power < LOUD_POWER):
        again = _retuned(as_detected(preamble, track, run), gains[run], _drift_scales(channel)[1])
        fits.append(fit_run(capture, _first_track(again, channel, origin_chip), run, spans))
    fit = best_fit(fits)
    for _ in range(2):
        totals = running_evidence(capture, fit, probe)
        stop = int((totals - np.minimum.accumulate(totals)).argmax())
        run = range(int(totals[: stop + 1].argmin()), stop)
        if run == run_of(fit) or len(run) < FEWEST_CHIRPS:
            break
        refit = fit_run(capture, replace(fit.track, model=replace(fit.track.model, switch_on=run.start)), run, spans)
        if best_fit([fit, refit]) is fit:
            break
        fit = refit
    return fit
