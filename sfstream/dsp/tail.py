"""The check tail as a likelihood ratio."""

import math
from collections.abc import Sequence

import numpy as np

from sfstream.dsp.fit import MISS_NATS, PHASE_JITTER, TURN, likelihood
from sfstream.dsp.reception import Reception
from sfstream.dsp.soft import ceilings
from sfstream.dsp.statistics import log_sum

TRACKS_PER_CHIRP = 6


class Tail:
    """One gateway's check tail, ready to be tested against the values that any payload predicts.

    The track was fitted without these chirps, and a wrong payload predicts random bins, so its likelihood ratio has
    a mean of at most one. That holds for any mixture of gain models; this one covers the fit's prediction, a gain
    of unknown phase, and plausible tracks.
    """

    def __init__(self, reception: Reception, indices: range, trust: float) -> None:
        self._spectra, fit = reception.spectra(indices), reception.fit
        predicted, any_phase = reception.predict(indices, trust), reception.predict(indices, 0)
        models = [(0.4, predicted[0][None], predicted[1]), (0.1, any_phase[0][None], any_phase[1])]
        if fit.locked and trust:
            steps = fit.draw(TRACKS_PER_CHIRP * len(indices), np.random.default_rng(0))
            steps[::2] *= 2  # a weak fit's end can be further off than it knows
            cycles = steps @ fit.track.jacobian(reception.chirps(indices).times)[0].T
            amplitude = np.sqrt(any_phase[1]) * math.exp(-PHASE_JITTER)
            models.append((0.5, amplitude * np.exp(1j * TURN * cycles), any_phase[1] - amplitude**2))
        self._models = [
            (math.log(share / len(means)), means, variances, ceilings(self._spectra, means[0], variances))
            for share, means, variances in models
        ]

    def evidence(self, values: Sequence[int]) -> float:
        """ln of the likelihood ratio."""
        gains = self._spectra[np.arange(len(values)), values]
        return log_sum(
            [
                prior + log_sum(np.maximum(likelihood(gains, means, variances) - tops, MISS_NATS).sum(axis=1))
                for prior, means, variances, tops in self._models
            ]
        )
