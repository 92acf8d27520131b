"""The FFT against numpy's."""

import numpy as np
import pytest
from kernel_inputs import gaussian

from sfstream.kernels import fft


@pytest.mark.parametrize("size", [2**bits for bits in range(5, 16)])
def test_the_transform_pair_correlates(size):
    x, template = gaussian(2, size)
    work, table = x.copy(), fft.twiddles(size)
    fft.forward(work, table, False)
    assert np.allclose(work, np.fft.fft(x)[fft.bit_reversed(size)], atol=1e-3)
    work *= np.fft.fft(template).conj()[fft.bit_reversed(size)] / size
    fft.backward(work, table, False)
    assert np.allclose(work, np.fft.ifft(np.fft.fft(x) * np.fft.fft(template).conj()), atol=2e-3)


@pytest.mark.parametrize("size", [32, 64, 1024])
def test_a_tangled_spectrum_is_the_same_numbers_in_another_order(size):
    x = gaussian(size)
    fft.forward(work := x.copy(), fft.twiddles(size), True)
    assert np.allclose(np.sort(work.view(np.float32)), np.sort(np.fft.fft(x.astype(complex)).view(float)), atol=1e-3)
    fft.backward(work, fft.twiddles(size), True)
    assert np.allclose(work, size * x, atol=1e-2)


@pytest.mark.parametrize("size", [32, 64, 8192])
def test_rows_are_transformed_in_natural_order(size):
    x = gaussian(3, size)
    fft.transform_rows(rows := x.copy(), fft.twiddles(size), fft.bit_reversed(size))
    assert np.allclose(rows, np.fft.fft(x), atol=1e-3)
    assert np.allclose(fft.transform(x.copy()), np.fft.fft(x), atol=1e-3)
    assert np.allclose(fft.transform(x.copy(), inverse=True), size * np.fft.ifft(x), atol=1e-3)
