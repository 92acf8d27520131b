import random
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sfstream.phy import blocks, coding
from sfstream.protocols.sfusion import Mode, SfusionFrame, default_opening, mix, paper_opening
from sfstream.protocols.transmission import transmission
from sfstream.support.errors import SfstreamError

seeded = settings(derandomize=True, deadline=None, database=None)
MODES = st.builds(Mode, st.integers(7, 12), st.integers(0, 5), st.integers(5, 8), st.booleans(), st.booleans())


@st.composite
def packets(draw):
    mode = draw(MODES)
    length = draw(st.integers(1, mode.capacity))
    return SfusionFrame(mode, length), draw(st.binary(min_size=length, max_size=length))


def first_copies(frame, values):
    return [values[block.first : block.first + block.columns] for block in frame.blocks]


def test_capacities_at_sf12():
    capacities = [Mode(m=m).capacity for m in range(6)]
    assert capacities[:2] + capacities[4:] == [63, 63, 7, 3]
    assert capacities[2] >= 54
    assert capacities[3] >= 24
    assert [Mode(m=m, implicit=True).capacity for m in (3, 4, 5)] == [30, 12, 6]


@pytest.mark.parametrize("sf", range(7, 13))
def test_every_mode_goes_through_a_modem_and_back(sf):
    rng = random.Random(sf)
    for m, cr, paper, implicit in product(range(6), range(5, 9), (False, True), (False, True)):
        mode = Mode(sf, m, cr, paper, implicit)
        payload = rng.randbytes(mode.capacity)
        frame = SfusionFrame(mode, len(payload))
        sent = transmission(payload, sf=sf, m=m, cr=cr, paper=paper, implicit=implicit)
        on_air = coding.encode(sent.modem, sent.fifo, padding=rng.randrange(16))
        assert on_air[: frame.chirp_count] == frame.encode(payload)
        assert frame.read(first_copies(frame, on_air)) == (payload, True, tuple(on_air[at] for at in frame.tail))
        assert bool(frame.tail) == frame.checked == (not paper)


@seeded
@given(packets())
def test_the_layout_describes_the_chirps(packet):
    frame, payload = packet
    values = frame.encode(payload)
    assert [*range(8), *(at for block in frame.blocks for at in block.chirps), *frame.tail] == [*range(len(values))]
    for block, copy in zip(frame.blocks, first_copies(frame, values), strict=True):
        assert values[block.first : block.chirps.stop] == copy * 2**frame.m
        assert copy == blocks.add_parity(copy[:4], frame.cr, frame.sf, frame.sf)
    for block in (*frame.blocks, frame.mode.header_block):
        assert all(values[block.first + at] & mask == bits for at, (mask, bits) in enumerate(block.fixed))
    assert frame.read(first_copies(frame, values))[:2] == (payload, True)


@seeded
@given(packets())
def test_only_an_odd_nibble_count_spills_a_block(packet):
    frame, payload = packet
    modem = frame.mode.modem(250e3)
    nibbles = frame.sf - 2 + frame.sf * (frame.chirp_count - 8) // frame.cr
    fifo = coding.fifo_for(modem, frame.encode(payload))
    assert len(fifo) == (nibbles + 1) // 2 <= 255
    assert modem.payload_chirps(len(fifo)) == frame.chirp_count + frame.cr * (nibbles % 2)


@seeded
@given(packets(), st.data())
def test_no_wrong_chirp_goes_unnoticed_in_a_checked_packet(packet, data):
    frame, payload = packet
    values = frame.encode(payload)
    heard = first_copies(frame, values)
    block = data.draw(st.sampled_from(heard))
    block[data.draw(st.integers(0, 3))] ^= data.draw(st.integers(1, 2**frame.sf - 1))
    reading = frame.read(heard)
    assert not reading.sound or reading.payload != payload
    if frame.checked:
        assert reading.tail != tuple(values[at] for at in frame.tail)


def test_fill_rejects_wrong_payloads_as_often_as_check_bits_says():
    frame, rng = SfusionFrame(Mode(sf=9, m=0, implicit=True), 4), random.Random(1)
    assert frame.check_bits == 4 * 9 - 32
    passed = sum(frame.read([[rng.randrange(2**9) for _ in range(4)]]).sound for _ in range(3200))
    assert passed == pytest.approx(3200 / 2**4, rel=0.2)


@pytest.mark.parametrize("byte", [0x00, 0xFF])
def test_a_constant_payload_does_not_look_like_a_preamble(byte):
    values = SfusionFrame(Mode(m=0), 63).encode(bytes([byte]) * 63)
    assert all(len(set(values[at : at + 3])) > 1 for at in range(len(values) - 2))


@pytest.mark.parametrize("sf", range(7, 13))
def test_the_opening_is_varied_and_no_lora_header(sf):
    opening = default_opening(sf)
    assert (len(set(opening.values)), opening.inverted) == (8, ())
    assert coding.Header.parse(blocks.decode_block(opening.values, sf - 2, sf)) is None


def test_the_papers_opening():
    assert (paper_opening().values, paper_opening().inverted) == ((0,) * 8, tuple(range(8)))
    assert paper_opening(missed=2).inverted == (2, 3, 4, 5, 6, 7)


def test_mix_is_murmur3s_finaliser():
    assert [mix(1), mix(0xFFFFFFFF)] == [0x514E28B7, 0x81F16F39]  # MurmurHash3 of no bytes, with these seeds


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Mode(m=6), "0 to 5"),
        (lambda: Mode(sf=6), "7 to 12"),
        (lambda: Mode(cr=4), "4/5 to 4/8"),
        (lambda: SfusionFrame(Mode(m=5), 4), "1 to 3 bytes"),
        (lambda: SfusionFrame(Mode(), 0), "not 0"),
        (lambda: SfusionFrame(Mode(), 2).encode(b"abc"), "2 bytes, not 3"),
        (lambda: transmission(b"x", "fsk"), "unknown protocol"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(SfstreamError, match=words):
        make()
