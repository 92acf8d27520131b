"""Which chirp slope, if any, dominates each window (the one whose dechirped spectrum is sparsest), and its removal."""

from functools import cache, lru_cache

import numpy as np

from sfstream.kernels.chirp_pieces import LONGEST, SEED_BINS, subtract_pieces
from sfstream.kernels.fft import bit_reversed, twiddles
from sfstream.kernels.moments import WINDOW, sum_fourth_powers
from sfstream.rx.frontend.interference.envelope import Envelope, spread

# A slope is named by the SF that has it at the channel's bandwidth: SF7 at double is 5, and SF12 at half is 14.
# Down-chirps are negative, and 0 is a steady tone.
SLOPES = np.array([0, *range(5, 15), *range(-5, -15, -1)])
TONE, NO_SLOPE = 0, -1  # as indices into SLOPES
WINDOWS_PER_PROBE = 8  # 16 SF7 chirps: no packet is shorter
# Over the sparsity without dechirping, which allows for coloured noise. Noise's varies by 4.4% from window to window.
CONTRAST = 1.3
TONE_SPARSITY = 16.0  # noise has 2 and a pure tone WINDOW, so this is a tone with a sixth of the power
_SIZES = np.append(np.abs(SLOPES), 0)  # the last is NO_SLOPE's
# Steep chirps come in short pieces.
_SEED_SAMPLES = np.where((SLOPES != 0) & (np.abs(SLOPES) <= 8), SEED_BINS // 2, SEED_BINS)


@cache
def dechirpers(length: int) -> np.ndarray:
    """For each slope, the conjugate of a chirp that starts at zero frequency."""
    cycles_per_sample_squared = np.sign(SLOPES) / (4 * 2.0 ** np.abs(SLOPES))
    return np.exp(-1j * np.pi * np.outer(cycles_per_sample_squared, np.arange(length) ** 2)).astype(np.complex64)


def is_own(labels: np.ndarray, sf: int) -> np.ndarray:
    return _SIZES[labels] == sf


def _peakedness(windows: np.ndarray, references: np.ndarray) -> np.ndarray:
    out = np.empty((len(windows), len(references)))
    sum_fourth_powers(windows, references, twiddles(WINDOW), out)
    return out


@lru_cache(maxsize=256)
def _of_both_signs(sizes: frozenset[int]) -> tuple[np.ndarray, np.ndarray]:
    """A packet has up- and down-chirps. Their indices into SLOPES, and their dechirpers."""
    slopes = np.flatnonzero(np.isin(np.abs(SLOPES), list(sizes)))
    return slopes, dechirpers(WINDOW)[slopes]


def _probe(windows: np.ndarray, levels: np.ndarray, powers: np.ndarray) -> set[int]:
    """Try every slope on the loudest of every few windows, and give the sizes found. Empty if they are all noise."""
    by_window, firsts = levels.tolist(), range(0, len(windows), WINDOWS_PER_PROBE)
    probes = [
        max(range(len(windows))[first : first + WINDOWS_PER_PROBE], key=by_window.__getitem__) for first in firsts
    ]
    scores = _peakedness(windows[probes], dechirpers(WINDOW))
    winners = scores.argmax(axis=1)[scores.max(axis=1) > CONTRAST * scores[:, TONE]]
    if not len(winners) and not (scores[:, TONE] > TONE_SPARSITY * WINDOW**3 * powers[probes] ** 2).any():
        return set()
    return {0, *_SIZES[winners].tolist()}


class SlopeScores:
    """How sparse each slope makes the chosen windows. Those that a probe finds are scored once for all SFs."""

    def __init__(self, samples: np.ndarray, envelope: Envelope, chosen: np.ndarray) -> None:
        scale, windows = envelope.unit_scale, samples.view(np.float32).reshape(-1, 2 * WINDOW)
        windows = windows if chosen.all() else windows[chosen]
        self._chosen, self._windows = chosen, (windows * scale).view(np.complex64)
        self._sizes = _probe(self._windows, envelope.levels[chosen], envelope.powers[chosen] * float(scale) ** 2)
        self._labels = np.full(len(chosen), NO_SLOPE)
        if self._sizes:
            slopes, scores = self._scores(frozenset(self._sizes))
            flat = spread((envelope.powers * chosen * float(scale) ** 2) ** 2 * WINDOW**3, np.add)
            self._labels[chosen & (scores[TONE] > TONE_SPARSITY * flat)] = TONE
            self._to_beat = np.where(chosen, CONTRAST * scores[TONE], np.inf)
            self._labels, self._to_beat = self._challenged(slopes, scores)

    def labels(self, sf: int) -> np.ndarray:
        """Each chosen window's index into SLOPES, or NO_SLOPE. The SF's own slope is always among those tried."""
        if not self._sizes or sf in self._sizes:
            return self._labels
        return self._challenged(*self._scores(frozenset([sf])))[0]

    def _challenged(self, slopes: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The labels and the scores to beat, once these slopes have been tried too."""
        best, winners = scores.max(axis=0), slopes[scores.argmax(axis=0)]
        return np.where(best > self._to_beat, winners, self._labels), np.maximum(best, self._to_beat)

    def _scores(self, sizes: frozenset[int]) -> tuple[np.ndarray, np.ndarray]:
        slopes, references = _of_both_signs(sizes)
        scores = np.zeros((len(slopes), len(self._chosen)))
        scores[:, self._chosen] = _peakedness(self._windows, references).T
        return slopes, spread(scores, np.add)  # loud neighbours outvote a packet's partly filled edge


def subtract_chirps(samples: np.ndarray, scale: np.float32, labels: np.ndarray) -> bool:
    """Subtract, in place, pieces of the slope that each window is labelled with. Say whether there were any."""
    fft = twiddles(SEED_BINS), bit_reversed(SEED_BINS)
    return bool(subtract_pieces(samples, scale, labels, dechirpers(LONGEST), _SEED_SAMPLES, *fft))
