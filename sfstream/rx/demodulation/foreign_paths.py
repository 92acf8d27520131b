"""Paths that a user's step gave. Gains with a wrong phase or size would count against the values that were sent."""

from dataclasses import replace

import numpy as np

from sfstream.rx.demodulation.combining import SoftChirps
from sfstream.rx.demodulation.matched_filter import MatchedFilter
from sfstream.rx.items import Burst, Paths, View

REFUTED_LLR = 6.0  # true gains fit a preamble this much worse than any others at most once in 400 times
LEAST_MEASURED_SNR = 0.1  # a preamble may measure below the noise, but no packet that faint decodes


def _believable(view: View) -> View:
    preamble, count = view.offsets[: view.preamble], len(view.offsets)
    filter = MatchedFilter(view.baseband).calibrated(preamble)
    given = SoftChirps.of(filter, preamble, view.paths[: view.preamble])
    if not (heard := np.isfinite(given.units)).any():
        return view
    noises = given.units[heard] ** 2
    power = max(np.mean((np.abs(given.spectra[heard, 0]) ** 2 - 1) * noises), LEAST_MEASURED_SNR * noises.mean())
    measured = replace(Paths.unknown(count), variances=np.full((count, 1), power))
    gain_llr = (SoftChirps.of(filter, preamble, measured[: view.preamble]).llrs - given.llrs)[:, 0].sum()
    return replace(view, paths=measured) if gain_llr > REFUTED_LLR or not view.paths.powers.any() else view


def with_believable_paths(burst: Burst) -> Burst:
    """Where the preamble's known chirps refute a view's paths, it gets their power instead, without a phase."""
    return replace(burst, views=[_believable(view) for view in burst.views], reading=None)
