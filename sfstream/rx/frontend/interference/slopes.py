"""Which chirp slope, if any, dominates each window (the one whose dechirped spectrum is sparsest), and its removal."""

from functools import cache

import numpy as np

from sfstream.kernels.chirp_pieces import LONGEST, SEED_BINS, subtract_pieces
from sfstream.kernels.fft import bit_reversed, twiddles
from sfstream.kernels.moments import WINDOW
from sfstream.kernels.slopes import challenge, probe
from sfstream.rx.frontend.interference.envelope import Envelope

# A slope is named by the SF that has it at the channel's bandwidth: SF7 at double is 5, and SF12 at half is 14.
# Down-chirps are negative, and 0 is a steady tone.
SLOPES = np.array([0, *range(5, 15), *range(-5, -15, -1)])
NO_SLOPE = -1  # as an index into SLOPES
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


class SlopeScores:
    """How sparse each slope makes the chosen windows. Those that a probe finds are scored once for all SFs."""

    def __init__(self, samples: np.ndarray, envelope: Envelope, chosen: np.ndarray | None) -> None:
        self._windows = samples, envelope.unit_scale, envelope.powers if chosen is None else envelope.powers * chosen
        self._slopes = dechirpers(WINDOW), _SIZES, twiddles(WINDOW)
        self._sizes = probe(*self._windows, envelope.levels, *self._slopes)
        self._labels, self._to_beat = np.full(len(envelope.powers), NO_SLOPE), np.empty(len(envelope.powers))
        challenge(*self._windows, self._sizes, *self._slopes, self._labels, self._to_beat)

    def labels(self, sf: int) -> np.ndarray:
        """Each chosen window's index into SLOPES, or NO_SLOPE. The SF's own slope is always among those tried."""
        labels = self._labels.copy()
        if self._sizes and not self._sizes >> sf & 1:
            challenge(*self._windows, 1 << sf, *self._slopes, labels, self._to_beat.copy())
        return labels


def subtract_chirps(samples: np.ndarray, scale: np.float32, labels: np.ndarray) -> bool:
    """Subtract, in place, pieces of the slope that each window is labelled with. Say whether there were any."""
    fft = twiddles(SEED_BINS), bit_reversed(SEED_BINS)
    return bool(subtract_pieces(samples, scale, labels, dechirpers(LONGEST), _SEED_SAMPLES, *fft))
