import numpy as np
import pytest

from sfstream.phy.chirps import Waveform, chirp_cycles, sync_values
from sfstream.phy.modem import Modem


def tone(waveform, start_chip, slope=1):
    """The value of the chirp that starts here, which must hold all the energy."""
    size = 2**waveform.modem.sf
    chip = np.arange(size)
    dechirped = slope * waveform.cycles(start_chip + chip) - chip * (chip / size - 1) / 2
    spectrum = np.abs(np.fft.fft(np.exp(2j * np.pi * dechirped)))
    assert spectrum.max() == pytest.approx(size)
    return spectrum.argmax()


@pytest.mark.parametrize("sf", range(7, 13))
def test_the_packets_parts_and_the_payload_one_chip_early(sf):
    size, values = 2**sf, [0, 1, 2**sf - 1, 77, 5]
    waveform = Waveform(Modem(sf, preamble=6, sync_word=0x34), values, inverted=(3,))
    assert [tone(waveform, index * size) for index in range(8)] == [0] * 6 + [24, 32]
    assert [tone(waveform, index * size, -1) for index in (8, 9)] == [0, 0]
    payload_chip = 10.25 * size - 1
    assert [tone(waveform, payload_chip + at * size, -1 if at == 3 else 1) for at in range(5)] == values
    assert waveform.chips == payload_chip + 5 * size


@pytest.mark.parametrize("sf", [7, 10])
def test_phase_is_continuous_and_frequency_stays_in_the_band(sf):
    waveform = Waveform(Modem(sf), np.random.default_rng(sf).integers(2**sf, size=12).tolist(), inverted=(0, 1, 7))
    steps = np.diff(waveform.cycles(np.arange(0, waveform.chips, 1 / 16)))
    assert np.abs((steps + 0.5) % 1 - 0.5).max() <= 0.5 / 16


def test_a_chirp_starts_and_ends_at_phase_zero():
    assert np.abs(chirp_cycles(np.array([[0], [512]]), np.arange(512), 9)).max() == 0


def test_high_sync_nibbles_have_a_signed_and_an_unsigned_value():
    assert [sync_values(7, 12), sync_values(0xA, 12), sync_values(0xA, 7)] == [(56,), (4048, 80), (80,)]
