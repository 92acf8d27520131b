import random
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sfstream.phy import coding
from sfstream.phy.modem import Modem
from sfstream.support.errors import SfstreamError

seeded = settings(derandomize=True, deadline=None, database=None)
SFS, CRS, FLAGS = st.integers(7, 12), st.integers(5, 8), st.booleans()
MODEMS = st.builds(Modem, sf=SFS, cr=CRS, implicit_header=FLAGS, crc=FLAGS, ldro=FLAGS)


def test_the_whitening_sequence():
    assert coding.whiten(bytes(12)).hex() == "fffefcf8f0e1c2850b172f5e"
    assert sorted(coding.WHITENING) == [*range(1, 256)]


def test_the_crc_is_xmodem_with_the_last_two_bytes_xored_in():
    assert coding.payload_crc(b"123456789\0\0") == b"\xc3\x31"  # XMODEM's published check value
    assert coding.payload_crc(b"123456789\x01\x02") == b"\xc1\x30"
    assert coding.payload_crc(b"\x07") == b"\x07\x00"


def test_every_header_parses_and_no_single_bit_error_does():
    for fields in product(range(256), range(5, 9), (False, True)):
        nibbles = coding.Header(*fields).nibbles()
        assert coding.Header.parse(nibbles) == fields
        at, bit = divmod(fields[0] % 20, 4)
        nibbles[at] ^= 1 << bit
        assert coding.Header.parse(nibbles) is None


@pytest.mark.parametrize("sf", range(7, 13))
def test_every_setting_both_ways(sf):
    rng = random.Random(sf)
    for cr, implicit, crc, ldro, length in product(range(5, 9), *[(False, True)] * 3, (0, 1, 2, 17, 255)):
        modem, payload = Modem(sf, cr=cr, implicit_header=implicit, crc=crc, ldro=ldro), rng.randbytes(length)
        values = coding.encode(modem, payload, padding=rng.randrange(16))
        assert len(values) == modem.payload_chirps(length)
        assert coding.decode(modem, values, length) == (payload, True)


@seeded
@given(MODEMS, st.binary(max_size=255), st.integers(0, 15))
def test_any_payload_both_ways(modem, payload, padding):
    assert coding.decode(modem, coding.encode(modem, payload, padding), len(payload)) == (payload, True)


@seeded
@given(SFS, CRS, FLAGS, st.binary(min_size=1, max_size=240))
def test_the_chain_runs_backwards(sf, cr, ldro, fifo):
    modem = Modem(sf, cr=cr, implicit_header=True, crc=False, ldro=ldro)
    values = coding.encode(modem, fifo)
    recovered = coding.fifo_for(modem, values)
    assert recovered.startswith(fifo)
    assert coding.encode(modem, recovered)[: len(values)] == values


def test_the_whitening_sequence_as_payload_sends_only_zeros():
    assert set(coding.encode(Modem(implicit_header=True, crc=False), coding.WHITENING)) == {0}


@pytest.mark.parametrize("chirp", [0, 9])
def test_a_wrong_header_or_payload_chirp_is_caught(chirp):
    values = coding.encode(Modem(), bytes(30))
    values[chirp] ^= 4
    assert not coding.decode(Modem(), values, 30)[1]


def test_an_overfull_fifo_is_refused():
    with pytest.raises(SfstreamError, match="at most 255 bytes"):
        coding.encode(Modem(), bytes(256))
