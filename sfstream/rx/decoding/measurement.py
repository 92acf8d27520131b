"""What a view's offsets and paths say about the link."""

import math
from typing import NamedTuple

import numpy as np

from sfstream.rx.decoding.path_resolution import resolve
from sfstream.rx.demodulation.matched_filter import CALIBRATION_BINS, MatchedFilter
from sfstream.rx.items import View
from sfstream.rx.packet import Jump, RadioPath

JUMP_CHIRPS = 3  # over which a jump is measured, since one within a chirp shows in two steps


class Measurement(NamedTuple):
    time_s: float
    duration_s: float
    snr_db: float
    level_dbfs: float
    cfo_hz: float
    sfo_ppm: float
    drift_hz_s: float
    coherent_span: int
    paths: tuple[RadioPath, ...]
    jumps: tuple[Jump, ...]


def _noise(view: View) -> float:
    """From the differences between the preamble's chirps, in which even a loud chirp's own side lobes cancel."""
    size = 2**view.baseband.channel.sf
    offsets = view.offsets[max(1, view.preamble - CALIBRATION_BINS // size - 2) : max(view.preamble - 1, 3)]
    filter = MatchedFilter(view.baseband).around(offsets)
    unit = math.sqrt(filter.typical_noise(offsets))
    if unit == math.inf:
        return 0.0
    spectra = filter.spectra(offsets, units=unit)
    earlier, later, peaks = spectra[:-1], spectra[1:], np.abs(spectra[:, :1])
    sizes = np.abs(earlier * later[:, :1] - later * earlier[:, :1]) / np.maximum(np.hypot(peaks[:-1], peaks[1:]), 1e-30)
    return (unit * float(np.partition(sizes, sizes.size // 2, axis=None)[sizes.size // 2])) ** 2 / math.log(2)


def _paths(view: View) -> tuple[RadioPath, ...]:
    if len(view.paths.delays_chips) == 1:
        return (RadioPath(0.0, 0.0),)
    channel = view.baseband.channel
    delays_chips, by_chirp = resolve(view.paths, 2**channel.sf)
    powers = np.maximum(by_chirp.mean(axis=0), 1e-150)
    return tuple(
        RadioPath(float(chips / channel.bandwidth_hz * 1e6), 10 * math.log10(power / powers.sum()))
        for chips, power in zip(delays_chips, powers, strict=True)
    )


def _jumps_bins(view: View) -> dict[int, float]:
    """By the chirp that each precedes, and without what drift adds meanwhile. Close ones count as one."""
    jumps, stop = {}, 0
    for chirp in sorted(view.jumps):
        steps = np.diff(view.offsets.cfo_bins)
        if stop < chirp <= len(steps):
            first, stop = max(stop, chirp - 2), chirp - 2 + JUMP_CHIRPS
            drift = np.median(steps[max(0, first - 8) : stop + 8])
            jumps[chirp] = float(np.sum(steps[first:stop] - drift))
    return jumps


def measure(view: View) -> Measurement:
    channel, offsets, size = view.baseband.channel, view.offsets, 2**view.baseband.channel.sf
    signal = max(float(view.paths.powers.sum()) / len(view.paths.gains), 1e-150)
    sign, chirps = -1 if channel.inverted else 1, len(offsets) - 1 - view.preamble
    nominal_chips = (chirps + 0.25) * size - 1
    (sync_chip, last_chip), bins = offsets.start_chip[[view.preamble, -1]], offsets.cfo_bins
    jumps, hz_per_bin = _jumps_bins(view), sign / channel.chirp_s
    drifted = bins[-1] - bins[view.preamble] - sum(step for chirp, step in jumps.items() if chirp > view.preamble)
    return Measurement(
        time_s=max(0.0, float(view.start_chip) / channel.bandwidth_hz),
        duration_s=float(last_chip + size - view.start_chip) / channel.bandwidth_hz,
        snr_db=10 * math.log10(signal / max(_noise(view), 1e-12 * signal) / size),
        level_dbfs=10 * math.log10(signal),
        cfo_hz=float(hz_per_bin * (bins[view.preamble - 1] + bins[view.preamble]) / 2 + channel.offset_hz),
        sfo_ppm=float((1 - (last_chip - sync_chip) / nominal_chips) * 1e6),
        drift_hz_s=float(hz_per_bin * drifted / (chirps + 0.25) / channel.chirp_s),
        coherent_span=round(min(view.paths.coherence_chirps, len(offsets))),
        paths=_paths(view),
        jumps=tuple(
            Jump(float(offsets.start_chip[chirp] / channel.bandwidth_hz), hz_per_bin * step)
            for chirp, step in jumps.items()
        ),
    )
