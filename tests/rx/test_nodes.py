"""A node's number, in the check tail's hash or in a byte of its own."""

import numpy as np
import pytest
from receiving import on_air, receive

from sfstream import Channel, SfstreamError
from sfstream.io.packets.fields import json_fields, packet_from
from sfstream.protocols.senders import senders
from sfstream.protocols.sfusion import Mode, SfusionFrame
from sfstream.protocols.transmission import transmission
from sfstream.rx.decoding.verification import VERIFIED, choose
from sfstream.rx.items import Codewords


@pytest.mark.parametrize("node", [None, 1, 77, 255])
@pytest.mark.parametrize(("m", "snr_db"), [(0, -16), (1, -19), (2, -21.5), (3, -23), (5, -26)])
def test_a_faint_packet_gives_its_node(m, snr_db, node):
    sent = transmission(b"h", sf=9, m=m, node=node)
    (packet,) = receive(*on_air(sent, snr_db, m, "crystal"), Channel(sf=9))
    assert (packet.payload, packet.node, packet.verified) == (b"h", node, True)
    assert packet_from(json_fields(packet), "line 1").node == node


def test_the_longest_mode_spends_no_byte_and_a_short_tail_does():
    assert SfusionFrame.carrying(Mode(12, 5), 3, 9).length == 3
    assert SfusionFrame.carrying(Mode(12, 1), 3, 9).length == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"node": 0}, "1 to 255, not 0"),
        ({"node": 256}, "1 to 255, not 256"),
        ({"node": 1, "paper": True}, "no check tail"),
        ({"node": 1, "protocol": "lora"}, "only SFusion"),
        ({"node": 1, "m": 0}, "carries 1 to 62 bytes, not 63"),
    ],
)
def test_impossible_numbers_are_refused(options, message):
    with pytest.raises(SfstreamError, match=message):
        transmission(bytes(63 if "m" in options else 3), **options)


def blocks_of(frame, values):
    return [values[block.first : block.first + block.columns] for block in frame.blocks]


@pytest.mark.parametrize("sf", range(7, 13))
@pytest.mark.parametrize("m", range(6))
def test_every_length_reads_back(sf, m):
    mode, rng = Mode(sf, m, 6), np.random.default_rng(sf)
    for length in range(1, mode.capacity):
        payload, node = rng.bytes(length), int(rng.integers(1, 256))
        frame = SfusionFrame.carrying(mode, length, node)
        values = frame.encode(payload, node)
        sound = senders(frame, blocks_of(frame, values))
        at = sound.nodes.index(node)
        assert sound.payloads[at] == payload and sound.tails[at].tolist() == values[frame.tail.start :]


def test_a_sure_payload_is_not_verified_while_its_node_is_in_doubt():
    frame = SfusionFrame(Mode(12, 5), 3)
    blocks = [Codewords(np.array([each]), np.ones(1), 0, 30) for each in blocks_of(frame, frame.encode(b"abc", 7))]
    tail = [np.zeros((8, 4096), np.float32) for _ in frame.tail_layout]
    for node in (7, 8):
        for symbols, values in zip(
            tail, np.reshape(frame.encode(b"abc", node)[frame.tail.start :], (-1, 8)), strict=True
        ):
            symbols[np.arange(8), values] = 3
        payload, error_probability, found = choose(frame, blocks, tail)
        assert payload == b"abc" and found in (7, node) and (error_probability < VERIFIED) == (node == 7)
