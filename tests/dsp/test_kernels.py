"""The compiled kernels against plain numpy."""

import numpy as np
import pytest
from scipy import special

from sfstream.dsp.buffer import SampleBuffer
from sfstream.dsp.capture import Capture
from sfstream.dsp.convolve import backward, bit_reversed, forward, matched_response, transform, twiddles
from sfstream.dsp.reception import payload_chirps
from sfstream.dsp.statistics import surprise, threshold
from sfstream.dsp.track import CFO, STO, Chirps, Model, Track
from sfstream.phy.chirps import Waveform
from sfstream.phy.modem import Modem


@pytest.mark.parametrize("size", [2**bits for bits in range(5, 16)])
def test_the_transform_pair_correlates(size):
    x, template = np.random.default_rng(size).normal(size=(2, 2 * size)).astype(np.float32).view(np.complex64)
    work = x.copy()
    forward(work, twiddles(size))
    assert np.allclose(work, np.fft.fft(x)[bit_reversed(size)], atol=1e-3)
    assert np.allclose(transform(transform(x.copy()), inverse=True), size * x, atol=0.1)
    assert np.allclose(transform(x.copy()), np.fft.fft(x), atol=1e-3)
    backward(work, matched_response(template, size), twiddles(size))
    assert np.allclose(work, np.fft.ifft(np.fft.fft(x) * np.fft.fft(template).conj()), atol=2e-3)


@pytest.mark.parametrize("terms", [1, 4, 32, 128])
@pytest.mark.parametrize("nats", [7, 15, 30])
def test_thresholds_match_the_gamma_tail(terms, nats):
    total, _ = threshold(nats, terms)
    assert surprise(total, terms) == pytest.approx(nats)
    assert -np.log(special.gammaincc(terms, total)) == pytest.approx(nats, abs=0.15)


def test_the_buffer_reads_zeros_where_it_holds_nothing():
    buffer = SampleBuffer()
    for start in (0, 2, 6):
        buffer.append(start, np.arange(start + 1, start + 3, dtype=np.complex64))
    buffer.forget_before(2)
    assert buffer.read(-1, 9).tolist() == [0, 0, 0, 3, 4, 0, 0, 7, 8, 0]
    assert buffer.pick(np.array([[7, 5], [3, 99]])).tolist() == [[8, 0], [4, 0]]


@pytest.fixture
def offset_packet():
    """Eight payload chirps, two of them flipped, 7.3 chips late and 20.4 bins high."""
    values, size = [0, 1, 100, 128, 200, 255, 0, 77], 256
    chips = np.arange(2 * 22 * size) / 2 - 7.3
    cycles = Waveform(Modem(8), values, (6, 7)).cycles(chips) + 20.4 * chips / size
    model = Model(8, 0, size / 250e3, 0.0, 10.0, 0)
    parameters = np.zeros(len(model.precision))
    parameters[[CFO, STO]] = 20.4, 7.3
    chirps = payload_chirps(8, 8, range(8), values, [1] * 6 + [-1] * 2)
    return Capture(np.exp(2j * np.pi * cycles).astype(np.complex64), 0, 8), Track(model, parameters), chirps


def test_matched_filters_gather_every_chirp_in_phase(offset_packet):
    capture, track, chirps = offset_packet
    spectra, gains = capture.spectra(track, chirps), capture.despread(track, chirps)[0].sum(axis=1)
    assert np.abs(spectra).argmax(axis=1).tolist() == chirps.values.tolist()
    assert np.allclose(spectra[np.arange(8), chirps.values], np.sqrt(512), rtol=0.02)
    assert np.allclose(gains, np.sqrt(512), rtol=0.03)


def test_a_slip_spares_the_preamble_and_turns_the_payload(offset_packet):
    capture, track, chirps = offset_packet
    slipped, up = track.slipped(-3, 4), chirps.take(slice(6))
    assert np.allclose(capture.despread(slipped, Chirps.at(np.arange(1, 7)))[0].sum(axis=1), np.sqrt(512), rtol=0.03)
    gains = capture.despread(slipped, up)[0].sum(axis=1)
    assert np.allclose(gains, np.sqrt(512) * np.exp(2j * np.pi * 3 * up.slip_cycles(256)), rtol=0.06)
