"""The paper's mask synchronisation: slide the sync word, down-chirps and first block along the preamble's end.

Each place is tried with every slip, since the down-chirps are what separates delay from carrier offset.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sfstream.dsp.acquire import Acquired
from sfstream.dsp.capture import Capture
from sfstream.dsp.compiled import kernel
from sfstream.dsp.fit import TURN, Fit
from sfstream.dsp.reception import payload_chirps, signed
from sfstream.dsp.soft import ceilings, metric, score, soft_values
from sfstream.dsp.statistics import log_sum
from sfstream.dsp.track import Chirps
from sfstream.phy.chirps import sync_values
from sfstream.phy.modem import FIRST_BLOCK_CHIRPS
from sfstream.protocols.frame import Opening

CRYSTAL_SD, TUNING_SD = 15e-6, 0.4e-6
TRUST_IN_PRIORS = 0.9  # the rest allows any carrier offset within a quarter of the bandwidth
KEPT_NATS = 12.0
FOREIGN_WORD_NATS = 10.0  # another sync word this much likelier means another network's packet


class Sighting(NamedTuple):
    sync_time: int
    kind: str
    opening: Opening
    sync_word: int | None  # None: clearly not one of those asked for
    sync_chirps: tuple[int, int]
    slips: np.ndarray
    evidence: float


@kernel(
    "void(float32[:, ::1], complex64[:, ::1], complex128[::1], float64[::1], float32[::1], int64, int64, boolean, complex64[::1])"
)
def _add_chirp(
    nats: np.ndarray,
    spectra: np.ndarray,
    means: np.ndarray,
    variances: np.ndarray,
    tops: np.ndarray,
    value: int,
    grid_chips: int,
    down: bool,
    turns: np.ndarray,
) -> None:
    """Score one chirp of the mask at every place (row) and slip (column, centred)."""
    wrap = spectra.shape[1] - 1
    for place in range(len(nats)):
        m, spectrum = metric(means[place], variances[place]), spectra[place]
        for column in range(nats.shape[1]):
            slip = column - nats.shape[1] // 2
            if down:
                gain = np.conj(spectrum[(value - 2 * slip) & wrap]) * turns[(slip * (grid_chips - slip)) & wrap]
            else:
                gain = spectrum[value] * turns[(slip * (grid_chips - value)) & wrap]
            nats[place, column] += score(gain.real, gain.imag, m, tops[place])


class _Strip:
    """Spectra of consecutive chirps, over which the mask slides."""

    def __init__(self, capture: Capture, fit: Fit, chirps: Chirps) -> None:
        size = 2**capture.sf
        self._spectra, self._gain = capture.spectra(fit.track, chirps), fit.predict(chirps.times)
        self._tops = ceilings(self._spectra, *self._gain)
        self._grid_chips, self._down = round(chirps.times[0] % 1 * size), chirps.slopes[0] < 0
        self._turns = np.exp(-1j * TURN * np.arange(size) / size).astype(np.complex64)

    def add(self, nats: np.ndarray, index: int, value: int) -> None:
        rows, (means, variances) = slice(index, index + len(nats)), self._gain
        heard = self._spectra[rows], means[rows], variances[rows], self._tops[rows]
        _add_chirp(nats, *heard, value, self._grid_chips, self._down, self._turns)


def _slip_prior(fit: Fit, time: int, slips: np.ndarray) -> np.ndarray:
    """Crystals are seldom far off, and one crystal sets both carrier offset and clock skew."""
    model, size = fit.track.model, 2**fit.track.model.sf
    basis = model.basis(np.array([time - 1.0, time]))
    bins, skew_row = basis[1, 1] @ fit.track.parameters + slips, basis[2, 1] - basis[2, 0]
    prior = np.ones(len(slips))
    if model.chips_per_cycle:
        skews = -model.chips_per_cycle * bins
        skew_variance = skew_row @ fit.covariance @ skew_row + (TUNING_SD * size) ** 2
        for misfit in (skews / (CRYSTAL_SD * size), (skews - skew_row @ fit.track.parameters) / np.sqrt(skew_variance)):
            bell = prior * np.exp(-(misfit**2) / 2)
            prior = (
                TRUST_IN_PRIORS * bell / (bell.sum() + 1e-3 * prior.max()) + (1 - TRUST_IN_PRIORS) * prior / prior.sum()
            )
    return np.log(prior / prior.sum())


def _sync_words(
    capture: Capture, fit: Fit, ends: range, wanted: Sequence[int] | None
) -> list[tuple[int | None, tuple[int, int], float]]:
    """For each place: the likeliest wanted sync word, its two chirps, and the evidence."""
    chirps = Chirps.at(np.arange(ends.start, ends.stop + 1))
    soft = soft_values(capture.spectra(fit.track, chirps), *fit.predict(chirps.times, trust=0))
    forms = np.array([(sync_values(nibble, capture.sf) * 2)[:2] for nibble in range(16)])
    by_form, words = soft[:, forms], np.arange(256) if wanted is None else np.array(wanted)
    by_nibble, found = by_form.max(axis=2), []
    for place in range(len(ends)):
        nats = by_nibble[place, words >> 4] + by_nibble[place + 1, words & 15]
        word = int(words[nats.argmax()])
        first, second = (forms[n, by_form[place + i, n].argmax()] for i, n in enumerate(divmod(word, 16)))
        best_of_all = by_nibble[place : place + 2].max(axis=1).sum()
        if best_of_all - nats.max() > FOREIGN_WORD_NATS:
            found.append((None, (first, second), best_of_all - math.log(256)))
        else:
            found.append((word, (first, second), log_sum(nats) - math.log(len(words))))
    return found


def slide_mask(
    capture: Capture, acquired: Acquired, kinds: Mapping[str, Sequence[Opening]], sync_words: Sequence[int] | None
) -> list[Sighting]:
    """The plausible places and kinds of packet, likeliest first."""
    fit, ends, size = acquired.fit, acquired.ends, 2**capture.sf
    slips = np.arange(-size // 4, size // 4 + 1)
    words = _sync_words(capture, fit, ends, sync_words)
    by_place = acquired.end_nats + [nats for *_, nats in words]
    common = (by_place[:, None] + _slip_prior(fit, ends.start, slips)).astype(np.float32)
    delimiter = _Strip(capture, fit, Chirps.at(np.arange(ends.start + 2, ends.stop + 3), slopes=-1))
    for index in range(2):
        delimiter.add(common, index, 0)
    strips, sightings = {}, []
    for kind, openings in kinds.items():
        for opening in openings:
            nats = common - np.float32(math.log(len(kinds) * len(openings)))
            for index, value in enumerate(opening.values):
                slope = -1 if index in opening.inverted else 1
                if slope not in strips:
                    indices = np.arange(len(ends) + FIRST_BLOCK_CHIRPS - 1)
                    strips[slope] = _Strip(capture, fit, payload_chirps(capture.sf, ends.start, indices, slopes=slope))
                strips[slope].add(nats, index, value)
            for place in np.flatnonzero(nats.max(axis=1) > nats.max() - KEPT_NATS):
                evidence, posterior = log_sum(nats[place]), np.full(size, -np.inf)
                posterior[slips] = nats[place] - evidence
                sightings.append(Sighting(ends[place], kind, opening, *words[place][:2], posterior, evidence))
    # Variants of one kind of opening lead to the same frames, so only the likeliest is kept.
    distinct = {(s.sync_time, s.kind): s for s in sorted(sightings, key=lambda s: s.evidence)}
    ranked = sorted(distinct.values(), key=lambda s: -s.evidence)
    return [s for s in ranked if s.evidence > ranked[0].evidence - KEPT_NATS]


def likeliest_slip(sighting: Sighting) -> int:
    return int(signed(int(sighting.slips.argmax()), len(sighting.slips)))
