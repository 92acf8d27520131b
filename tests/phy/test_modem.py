import math
from itertools import product

import pytest

from sfstream.phy.modem import BANDWIDTHS_HZ, Modem, exact_bandwidth
from sfstream.support.errors import SfstreamError


def test_airtime_is_semtechs_formula_less_one_chip():
    for sf, cr, implicit, crc, ldro in product(range(7, 13), range(5, 9), *[(False, True)] * 3):
        modem = Modem(sf, 125e3, cr, preamble=10, implicit_header=implicit, crc=crc, ldro=ldro)
        for length in (*range(30), 255):
            blocks = math.ceil((8 * length - 4 * sf + 28 + 16 * crc - 20 * implicit) / (4 * (sf - 2 * ldro)))
            chirps = 10 + 4.25 + 8 + max(blocks, 0) * cr
            assert round(modem.airtime_s(length) * 125e3, 6) == chirps * 2**sf - 1


def test_the_data_sheets_rounded_bandwidths_are_understood():
    rounded_khz = (7.8, 10.4, 15.6, 20.8, 31.25, 41.7, 62.5, 125, 250, 500)
    assert tuple(exact_bandwidth(1e3 * khz) for khz in rounded_khz) == BANDWIDTHS_HZ
    assert Modem(bandwidth_hz=7800).bandwidth_hz == 7812.5


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"sf": 13}, "7 to 12"),
        ({"cr": 9}, "4/5 to 4/8"),
        ({"preamble": 5}, "6 to 65535"),
        ({"sync_word": 256}, "one byte"),
        ({"bandwidth_hz": 200e3}, "not a LoRa bandwidth"),
        ({"bandwidth_hz": math.nan}, "not a LoRa bandwidth"),
    ],
)
def test_refusals(settings, words):
    with pytest.raises(SfstreamError, match=words):
        Modem(**settings)
