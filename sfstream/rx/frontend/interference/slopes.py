"""Which chirp slope, if any, dominates each window (the one whose dechirped spectrum is sparsest), and its removal."""

from functools import cache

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


def _probe(windows: np.ndarray, levels: np.ndarray) -> set[int]:
    """Try every slope on the loudest of every few windows, and give the sizes found. Empty if they are all noise."""
    firsts = range(0, len(windows), WINDOWS_PER_PROBE)
    probes = [first + levels[first : first + WINDOWS_PER_PROBE].argmax() for first in firsts]
    scores = _peakedness(windows[probes], dechirpers(WINDOW))
    winners = scores.argmax(axis=1)[scores.max(axis=1) > CONTRAST * scores[:, TONE]]
    flat = np.sum(np.abs(windows[probes]) ** 2, axis=1, dtype=float) ** 2 * WINDOW
    if not len(winners) and not (scores[:, TONE] > TONE_SPARSITY * flat).any():
        return set()
    return {0, *np.abs(SLOPES[winners]).tolist()}


class SlopeScores:
    """How sparse each slope makes the chosen windows. A slope is scored once, when an SF first needs it."""

    def __init__(self, samples: np.ndarray, envelope: Envelope, chosen: np.ndarray) -> None:
        scale = envelope.unit_scale
        self._chosen, self._windows = chosen, samples.reshape(-1, WINDOW)[chosen]
        self._windows *= scale
        self._sizes = _probe(self._windows, envelope.levels[chosen])
        self._flat = spread((envelope.powers * chosen * float(scale) ** 2) ** 2 * WINDOW**3, np.add)
        self._scores: dict[int, np.ndarray] = {}

    def labels(self, sf: int) -> np.ndarray:
        """Each chosen window's index into SLOPES, or NO_SLOPE. The SF's own slope is always among those tried."""
        if not self._sizes:
            return np.full(len(self._chosen), NO_SLOPE)
        sizes = {sf, *self._sizes}  # a packet has chirps of both signs
        shortlist = [index for index, slope in enumerate(SLOPES.tolist()) if abs(slope) in sizes]
        scores = np.array([self._score(slope) for slope in shortlist])
        labels = np.where(scores[TONE] > TONE_SPARSITY * self._flat, TONE, NO_SLOPE)
        best = np.array(shortlist)[scores.argmax(axis=0)]
        labels = np.where(scores.max(axis=0) > CONTRAST * scores[TONE], best, labels)
        return np.where(self._chosen, labels, NO_SLOPE)

    def _score(self, slope: int) -> np.ndarray:
        if slope not in self._scores:
            scores = np.zeros(len(self._chosen))
            scores[self._chosen] = _peakedness(self._windows, dechirpers(WINDOW)[slope : slope + 1])[:, 0]
            self._scores[slope] = spread(scores, np.add)  # loud neighbours outvote a packet's partly filled edge
        return self._scores[slope]


def subtract_chirps(samples: np.ndarray, scale: np.float32, labels: np.ndarray) -> bool:
    """Subtract, in place, pieces of the slope that each window is labelled with. Say whether there were any."""
    fft = twiddles(SEED_BINS), bit_reversed(SEED_BINS)
    return bool(subtract_pieces(samples, scale, labels, dechirpers(LONGEST), _SEED_SAMPLES, *fft))
