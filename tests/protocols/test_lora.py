import random
from itertools import product

import pytest

from sfstream.phy import coding
from sfstream.phy.modem import Modem
from sfstream.protocols.lora import WEAK_SPOT_BITS, LoraFrame, header_block
from sfstream.protocols.transmission import transmission
from sfstream.support.errors import SfstreamError


def cut(frame, values):
    return [[values[at] for at in block.chirps] for block in frame.blocks]


@pytest.mark.parametrize("sf", range(7, 13))
def test_the_layout_describes_the_chirps(sf):
    rng = random.Random(sf)
    for cr, crc, ldro, implicit in product(range(5, 9), *[(False, True)] * 3):
        payload = rng.randbytes(rng.randint(1, 40))
        frame = LoraFrame(sf, cr, len(payload), crc, ldro, implicit)
        values = coding.encode(Modem(sf, cr=cr, implicit_header=implicit, crc=crc, ldro=ldro), payload)
        assert [at for block in frame.blocks for at in block.chirps] == [*range(len(values))]
        assert (frame.chirp_count, frame.checked, frame.check_bits) == (len(values), crc, 16 * crc)
        assert frame.blocks[0].chirps == header_block(sf).chirps
        assert frame.read(cut(frame, values)) == (payload, True, ())


def test_every_block_where_one_wrong_chirp_can_fool_the_crc_is_marked():
    sf, fooled = 7, set()
    for length in range(1, 9):
        payload, frame = bytes(length), LoraFrame(sf, 5, length)
        values = coding.encode(Modem(sf, cr=5), payload)
        for (index, block), column, value in product(enumerate(frame.blocks), range(4), range(2**sf)):
            heard = cut(frame, values)
            heard[index][column] = value
            reading = frame.read(heard)
            if reading.sound and reading.payload != payload:
                fooled.add(block.check_bits)
    assert fooled == {WEAK_SPOT_BITS}


@pytest.mark.parametrize(("sf", "bandwidth_hz", "ldro"), [(12, 250e3, True), (11, 125e3, True), (11, 250e3, False)])
def test_ldro_follows_the_16_ms_rule(sf, bandwidth_hz, ldro):
    sent = transmission(b"abc", "lora", sf=sf, bandwidth_hz=bandwidth_hz)
    assert (sent.fifo, sent.modem.ldro, sent.modem.crc) == (b"abc", ldro, True)


@pytest.mark.parametrize("length", [0, 256])
def test_refusals(length):
    with pytest.raises(SfstreamError, match="1 to 255 bytes"):
        transmission(bytes(length), "lora")
