"""Signal combining within a chirp (Section 5.3.3, Eq. 9)."""

import numpy as np

from sfstream.phy.chirps import phasors
from sfstream.rx.reference.paper.signal import Fit, up_chirp, windows


def chip_sets(samples: np.ndarray, sf: int, stos: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """g1 and g2 (Eq. 7b and 7c) for every value z, from windows without δ.

    At two samples a chip, the first chip set dechirps to bin z and the second to bin z - N, so one FFT parts them.
    """
    size = 2**sf
    dechirped = samples * up_chirp(sf).conj()
    spectra = np.fft.fft(dechirped * phasors(np.outer(stos, np.arange(2 * size) / (2 * size))))
    return spectra[:, :size], spectra[:, size:]


def compensate(samples: np.ndarray, sf: int, stos: np.ndarray) -> np.ndarray:
    """Eq. 9: Y = g1 + g2 exp(-j2πτ)."""
    g1, g2 = chip_sets(samples, sf, stos)
    return g1 + g2 * phasors(-stos)[:, None]


def magnitudes(fit: Fit, times: np.ndarray, slope: int = 1) -> np.ndarray:
    """|Y| of the chirps at these times: shape (times, 2^sf). A `slope` of -1 reads down-chirps."""
    samples, stos = windows(fit.buffer, fit.sf, *fit.locate(times))
    return np.abs(compensate(samples if slope > 0 else samples.conj(), fit.sf, stos))
