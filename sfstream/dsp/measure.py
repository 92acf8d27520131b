"""What a fitted reception says about the link."""

import math
from typing import NamedTuple

import numpy as np

from sfstream.dsp.reception import Reception
from sfstream.dsp.track import Chirps
from sfstream.records import Channel

NOISE_BINS = 2**12  # with a few chirps more, enough for 0.1 dB


class Measurement(NamedTuple):
    time_s: float
    duration_s: float
    snr_db: float
    level_dbfs: float
    cfo_hz: float
    sfo_ppm: float
    drift_hz_s: float
    coherent_span: int


def _noise(reception: Reception) -> float:
    """From the differences between the preamble's chirps, in which even a loud chirp's own side lobes cancel."""
    times = reception.fit.chirps.times
    inner = times[times < reception.sync_time][1:-1][-(NOISE_BINS // 2**reception.capture.sf + 2) :]
    spectra = reception.capture.spectra(reception.fit.track, Chirps.at(inner if len(inner) > 1 else times[:2]))
    earlier, later = spectra[:-1], spectra[1:]
    weights = np.maximum(np.abs(earlier[:, :1]) ** 2 + np.abs(later[:, :1]) ** 2, 1e-30)
    differences = np.abs(earlier * later[:, :1] - later * earlier[:, :1]) ** 2 / weights
    return float(np.median(differences)) / math.log(2)


def measure(reception: Reception, channel: Channel, chirp_count: int) -> Measurement:
    fit, size = reception.fit, 2**channel.sf
    noise = _noise(reception)
    signal = np.mean(np.abs(fit.gains) ** 2) - noise
    if fit.locked and signal < 4 * noise:
        signal = fit.power
    signal, noise = max(signal, 1e-3 * noise, 1e-12), max(noise, 1e-12)
    end_time = reception.chirps([chirp_count]).times[0]
    _, bins, delay = fit.track.at(np.array([reception.sync_time, end_time], float))
    heard = end_time - reception.sync_time
    start_chip, sign = fit.track.chip(reception.start_time), -1 if channel.inverted else 1
    end_chip = fit.track.chip(end_time)
    scale = max(reception.capture.scale_near(start_chip, end_chip), 1e-300)
    return Measurement(
        time_s=max(0.0, start_chip / channel.bandwidth_hz),
        duration_s=(end_chip - start_chip) / channel.bandwidth_hz,
        snr_db=10 * math.log10(signal / noise / size),
        level_dbfs=10 * math.log10(signal) - 20 * math.log10(scale * 2 * size),
        cfo_hz=float(sign * bins[0] / channel.chirp_s),
        sfo_ppm=float((delay[0] - delay[1]) / heard / size * 1e6),
        drift_hz_s=float(sign * (bins[1] - bins[0]) / heard / channel.chirp_s**2),
        coherent_span=round(min(fit.span, end_time - reception.start_time)),
    )
