from itertools import permutations

import numpy as np
import pytest
from recording_helpers import read_all

from sfstream import open_recording
from sfstream.io.pairs import RAW_TYPES, from_complex64
from sfstream.io.recordings.misreading import misreading

NOISE = np.random.default_rng(0).normal(size=(2**13, 2)).view(complex)[:, 0]
CHIRP = np.exp(1j * np.pi * (np.arange(2**13) % 1024 - 512) ** 2 / 4096)


@pytest.mark.parametrize(("true", "given"), list(permutations(["cf32", "cs16", "cs8", "cu8"], 2)))
def test_reading_names_the_true_type(tmp_path, caplog, true, given):
    from_complex64(NOISE / 16, RAW_TYPES[true]).tofile(tmp_path / "a.bin")
    recording = open_recording(tmp_path / "a.bin", rate_hz=1e6, format=given)
    read_all(recording)
    assert recording.format_doubt == f"the samples look like {true}, not {given}: try --format {true}"
    assert caplog.text.count(recording.format_doubt) == 1


@pytest.mark.parametrize("name", RAW_TYPES)
def test_the_true_type_is_never_doubted(name):
    for signal in NOISE, CHIRP, CHIRP + NOISE / 30, NOISE + 3 - 1j, NOISE.real + 0j, np.full(2**13, 1 + 1j):
        for level in np.geomspace(1e-5, 100, 15):
            assert misreading(from_complex64(signal * level, RAW_TYPES[name])) is None, level


@pytest.mark.parametrize("factor", [16, 255, 256, 257])
def test_nor_are_fewer_bits_widened_to_16(factor):
    for level in 0.01, 0.05, 0.2:
        assert misreading(from_complex64(NOISE * level, RAW_TYPES["cs8"]).astype("<i2") * factor) is None


def test_bytes_read_as_floats_reach_the_receiver_within_full_scale(tmp_path):
    from_complex64(CHIRP / 2 + NOISE / 50, RAW_TYPES["cu8"]).tofile(tmp_path / "a.cf32")
    recording = open_recording(tmp_path / "a.cf32", rate_hz=1e6)
    assert np.abs(read_all(recording)).max() < 1 and "--format" in recording.format_doubt


@pytest.mark.parametrize("given", ["cf32", "cs16"])
def test_a_quiet_rtl_sdr_with_only_two_codes(given):
    pairs = from_complex64(NOISE / 500, RAW_TYPES["cu8"]).reshape(-1).view(RAW_TYPES[given]).reshape(-1, 2)
    assert misreading(pairs).endswith("try --format cu8")
