"""The kernels of fast decimation against plain numpy."""

import numpy as np
from kernel_inputs import gaussian

from sfstream.kernels import decimation
from sfstream.kernels.decimation import POINTS
from sfstream.kernels.fft import tangled, twiddles


def test_strand_spectra():
    samples, spectra = gaussian(3 * (240 + POINTS)), np.empty((2, 3, POINTS), np.complex64)
    decimation.strand_spectra(samples, 240, twiddles(POINTS), spectra)
    strands = [samples[first : first + 3 * POINTS].reshape(-1, 3).T for first in (0, 3 * 240)]
    assert np.allclose(spectra, np.apply_along_axis(tangled, -1, np.fft.fft(strands)), atol=1e-3)


def test_join_strands():
    spectra, responses, ramp, turns = gaussian(2, 3, POINTS), gaussian(3, POINTS), gaussian(240), gaussian(2)
    both = (np.apply_along_axis(tangled, -1, each) for each in (spectra, responses))
    decimation.join_strands(*both, twiddles(POINTS), ramp, turns, out := np.empty(480, np.complex64))
    blocks = np.fft.ifft((spectra * responses).sum(axis=1), norm="forward")
    assert np.allclose(out, (blocks[:, :240] * ramp * turns[:, None]).ravel(), atol=1e-2)
