import random
from itertools import product

import pytest

from sfstream.phy import coding
from sfstream.protocols.ostinato import OstinatoFrame, capacity
from sfstream.protocols.transmission import transmission
from sfstream.support.errors import SfstreamError


@pytest.mark.parametrize("sf", range(7, 13))
def test_every_mode_goes_through_a_modem_and_back(sf):
    rng = random.Random(sf)
    for m, cr in product((1, 2), range(5, 9)):
        for length in (1, rng.randint(2, 60), capacity(sf, m)):
            payload, frame = rng.randbytes(length), OstinatoFrame(sf, m, cr, length)
            sent = transmission(payload, "ostinato", sf=sf, m=m, cr=cr)
            on_air = coding.encode(sent.modem, sent.fifo, padding=rng.randrange(16))
            assert on_air[: frame.chirp_count] == frame.encode(payload)
            repeats = [[on_air[at] for at in block.chirps] for block in frame.blocks]
            assert all(copies == copies[:1] * 2**m for copies in repeats)
            assert frame.read([copies[:1] for copies in repeats]) == (payload, True, ())


@pytest.mark.parametrize(("m", "preamble", "flipped"), [(1, 16, (2, 3)), (2, 32, (2, 3, 4, 5))])
def test_the_modem_and_delimiter(m, preamble, flipped):
    sent = transmission(b"x", "ostinato", m=m)
    assert (sent.modem.preamble, sent.modem.ldro, sent.inverted_symbols) == (preamble, True, flipped)


@pytest.mark.parametrize(
    ("m", "length", "words"), [(0, 1, "1 or 2"), (3, 1, "1 or 2"), (2, 63, "1 to 62"), (1, 0, "not 0")]
)
def test_refusals(m, length, words):
    with pytest.raises(SfstreamError, match=words):
        OstinatoFrame(12, m, 8, length)
