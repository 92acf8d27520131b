"""Hardware imperfection estimation for weak links (Section 5.3.2, Eq. 7 and 8).

Our choice: the paper does not say how it finds the maximum of Eq. 8. We search a grid around the offsets so far.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfstream.phy.chirps import phasors
from sfstream.protocols.catalogue import LONGEST_PREAMBLE
from sfstream.rx.reference.paper.noise import excess
from sfstream.rx.reference.paper.signal import DELIMITER_LENGTH, Fit, ThreeOffsets, despread, windows

MAX_SFO = 100e-6  # a node's 40 ppm and a dongle's 60
SEGMENTS = 128  # a chirp is summed down to this many values, which keeps 64 bins on either side of its peak
STEPS_PER_BIN = 16
COARSE_STEP = 0.25  # bins, and chips: at worst this grid loses 0.7 dB, which a second, four times finer, wins back
MASK_TIME = -DELIMITER_LENGTH - 4  # the middle of the mask's preamble, where the coarse δ - τ holds best


def preamble_times(chirps: int) -> np.ndarray:
    """Windows across the middles of two preamble chirps, last first. Each then holds a pilot, of value N / 2."""
    return -DELIMITER_LENGTH - 1.5 - np.arange(chirps - 1)


def pilot_chip_sets(fit: Fit, times: np.ndarray) -> np.ndarray:
    """g1 and g2 (Eq. 7b and 7c) of these pilots, against a further offset in frequency: shape (2, times, offsets).

    The fit's own offsets are taken out first. Noise has a mean magnitude of 1 / √2 in each.
    """
    samples, stos = windows(fit.buffer, fit.sf, *fit.locate(times))
    tones = despread(samples, fit.sf, stos, 2**fit.sf // 2).reshape(len(times), SEGMENTS, -1).sum(axis=2)
    is_first = np.arange(SEGMENTS) < SEGMENTS // 2
    sets = np.fft.fft([tones * is_first, tones * ~is_first], SEGMENTS * STEPS_PER_BIN)
    noise = np.median(np.abs(sets.sum(axis=0)), axis=1, keepdims=True) * np.sqrt(np.pi / 4 / np.log(2))
    return sets / np.maximum(noise, 1e-30)


def _at(sets: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """g1 and g2 at these offsets in frequency, whose last axis runs over the pilots."""
    return sets[:, np.arange(sets.shape[1]), np.rint(bins * STEPS_PER_BIN).astype(int) % sets.shape[2]]


def _grid(reach: float, step: float) -> np.ndarray:
    return step * np.arange(-(reach // step), reach // step + 1)


def estimate_offsets(fit: Fit, pilots: Sequence[int] = ()) -> Fit:
    """Eq. 8: the τ0, δ and η that maximise the sum of |g1 + g2 exp(-j2πτs)| over the preamble and these pilots."""
    times = np.concatenate([preamble_times(fit.preamble), pilots])
    sets, lags, size = pilot_chip_sets(fit, times), times - MASK_TIME, 2**fit.sf
    sfo_step = COARSE_STEP / np.abs(lags).max()
    sfo_reach = min(MAX_SFO * size, 2 / fit.preamble)  # further off, the peak would not have stayed in the preamble
    tone = sto = sfo = 0.0  # corrections to δ - τ and τ, both at MASK_TIME, and to η
    for fineness, reach, sfo_span in ((1, 0.5, sfo_reach), (4, COARSE_STEP, min(2 * sfo_step, sfo_reach))):
        tones, stos = (middle + _grid(reach, COARSE_STEP / fineness) for middle in (tone, sto))
        sfos = sfo + _grid(sfo_span, sfo_step / fineness)
        walk = np.outer(sfos, lags)
        g1, g2 = _at(sets, tones[:, None, None] - walk)
        totals = np.array([np.abs(g1 + g2 * phasors(-(each + walk))).sum(axis=-1) for each in stos])
        best = np.unravel_index(totals.argmax(), totals.shape)
        sto, tone, sfo = stos[best[0]], tones[best[1]], sfos[best[2]]
    old = fit.offsets
    offsets = ThreeOffsets(old.sto_chips + sto - MASK_TIME * sfo, old.cfo_bins + tone + sto, old.sfo_chips + sfo)
    return replace(fit, offsets=offsets)


def measure_preamble(fit: Fit) -> Fit:
    """The preamble's length and a first η. Our choice: Eq. 8 needs that length before m is known."""
    times = preamble_times(LONGEST_PREAMBLE)
    sets, lags = np.abs(pilot_chip_sets(fit, times)), times - MASK_TIME
    sfos = _grid(MAX_SFO * 2**fit.sf, 2 * COARSE_STEP / LONGEST_PREAMBLE)
    levels = _at(sets, _grid(0.5, COARSE_STEP)[:, None, None] - np.outer(sfos, lags)).sum(axis=0) / np.sqrt(2)
    shortest = 6  # that a modem sends
    scores = excess(levels.cumsum(axis=-1), np.arange(1, LONGEST_PREAMBLE))[..., shortest - 2 :]
    _, slope, extra = np.unravel_index(scores.argmax(), scores.shape)
    sfo = float(sfos[slope])
    offsets = fit.offsets._replace(sto_chips=fit.offsets.sto_chips - MASK_TIME * sfo, sfo_chips=sfo)
    # The window across the preamble's start is half full, so it may or may not have been counted.
    return replace(fit, offsets=offsets, preamble=shortest + int(extra))
