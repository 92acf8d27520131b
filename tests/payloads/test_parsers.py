"""The parsers, against outside ones and against hostile bytes.

vectors.jsonl holds packets with what these made of them: PyPI's meshtastic 2.7.11 (protobufs, channel hashes and the
share URL) and aprslib 0.7.2, and npm's lora-packet 0.9.3 and @michaelhart/meshcore-decoder 0.3.0.
"""

import json
import subprocess
from functools import cache
from pathlib import Path

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from toy_operators import packet

import sfstream
from sfstream.payloads import ciphers
from sfstream.payloads.decoding import NETWORKS, Decoder, likely_format
from sfstream.payloads.keys import MESHTASTIC_DEFAULT

KEYS = Path(__file__).with_name("keys.toml")
VECTORS = [json.loads(line) for line in KEYS.with_name("vectors.jsonl").read_text().splitlines()]
FUZZ = settings(derandomize=True, deadline=None, max_examples=400)


@cache
def decoder(format):
    return Decoder(format, None if format == "aprs" else KEYS)


def vectors(format):
    return [(bytes.fromhex(each["payload"]), each["expected"]) for each in VECTORS if each["format"] == format]


def through_the_air(format, **settings):
    plans = [sfstream.plan(payload, "lora", sf=7, cr=5, **settings) for payload, _ in vectors(format)]
    air = sfstream.simulate(plans, 0, gap_s=0.02)
    return sfstream.receive(air, air.channels).decode(format, None if format == "aprs" else KEYS)


def on_longfast(data):
    return bytes(12) + b"\x63\x08\0\0" + ciphers.aes_ctr(MESHTASTIC_DEFAULT, bytes(16), data)


def assert_fit_for_output(fields):
    assert fields["summary"].isprintable()
    assert msgpack.unpackb(msgpack.packb(fields)) == json.loads(json.dumps(fields, allow_nan=False)) == fields


@pytest.mark.parametrize("format", NETWORKS)
def test_it_agrees_with_outside_decoders_through_simulated_air(format):
    for heard, (payload, expected) in zip(through_the_air(format), vectors(format), strict=True):
        assert heard.payload == payload and "error" not in heard.decoded
        assert {name: heard.decoded[name] for name in expected} == expected


@pytest.mark.needs("tshark")
def test_tshark_reads_the_same_lorawan_frames(tmp_path):
    packets = through_the_air("lorawan", sync_word=0x34)
    sfstream.to_file(packets, tmp_path / "a.pcap")
    ours = [each.decoded for each in packets if "dev_addr" in each.decoded]
    fields = [word for name in ("fhdr.devaddr", "fhdr.fcnt", "fport") for word in ("-e", f"lorawan.{name}")]
    text = subprocess.check_output(["tshark", "-r", tmp_path / "a.pcap", "-T", "fields", *fields], text=True)
    theirs = [[int(word, 0) for word in line.split()] for line in text.splitlines() if line.strip()]
    assert theirs == [[int(each["dev_addr"], 16), each["counter"] % 2**16, each["port"]] for each in ours] != []


@pytest.mark.parametrize("format", NETWORKS)
@FUZZ
@given(st.data())
def test_any_bytes_give_a_report(format, data):
    sound = data.draw(st.sampled_from(vectors(format)))[0]
    first = data.draw(st.integers(0, len(sound)))
    spliced = sound[:first] + data.draw(st.binary(max_size=8)) + sound[first + data.draw(st.integers(0, 8)) :]
    for payload in (spliced, sound[:first], data.draw(st.binary(max_size=255))):
        assert_fit_for_output(decoder(format).fields(payload))


@FUZZ
@given(st.sampled_from([1, 3, 4, 67]), st.data())
def test_any_bytes_under_a_known_key_give_a_report(port, data):
    field = st.tuples(st.integers(1, 15), st.sampled_from([0, 2, 5]), st.binary(min_size=4, max_size=4))
    fields = st.lists(
        field.map(lambda f: bytes([f[0] << 3 | f[1]]) + {0: b"\1", 2: b"\4" + f[2], 5: f[2]}[f[1]]), max_size=9
    )
    content = data.draw(st.binary(max_size=60) | fields.map(b"".join))
    for body in (content, bytes([0x1A, len(content)]) + content):
        decoded = decoder("meshtastic").fields(on_longfast(bytes([8, port, 0x12, len(body)]) + body))
        assert decoded["port"] == port
        assert_fit_for_output(decoded)


@FUZZ
@given(
    st.text("0123456789 .NSEWLKZP/\\_!}{:=A-²", max_size=30),
    st.sampled_from("!=@`:;"),
    st.text("09APLZ", min_size=6, max_size=6),
)
def test_any_aprs_body_gives_a_report(body, kind, destination):
    for text in (body, f"49{body[:2]}.{body[2:4]}N/072{body[4:6]}.{body[6:8]}W>{body}"):
        assert_fit_for_output(decoder("aprs").fields(f"N0CALL>{destination}:{kind}{text}".encode()))


@pytest.mark.parametrize(
    ("format", "payload", "reason"),
    [
        ("meshtastic", bytes(9), "shorter than"),
        ("meshcore", b"\x11\x05ab", "ends within its path"),
        ("lorawan", b"\x40" + bytes(4) + b"\x0f" + bytes(9), "MAC options"),
        ("aprs", b"<\xff\x01N0CALL>APRS:!9903.50N/07201.75W>", "not on Earth"),
    ],
)
def test_what_does_not_parse_is_reported_with_the_reason(format, payload, reason):
    (heard,) = sfstream.decode_packets([packet(payload=payload)], format)
    assert heard.payload == payload and reason in heard.decoded["error"] and reason in heard.decoded["summary"]


def test_only_packets_that_passed_or_carry_no_check_are_decoded():
    heard = [packet(payload=vectors("aprs")[0][0], verified=verified) for verified in (True, None, False)]
    assert [bool(each.decoded) for each in sfstream.decode_packets(heard, "aprs")] == [True, True, False]


def test_without_its_key_a_payload_stays_closed():
    for format, index in (("meshtastic", 8), ("meshtastic", 9), ("meshcore", 1), ("lorawan", 0)):
        fields = Decoder(format).fields(vectors(format)[index][0])
        assert fields["encrypted"] and not {"text", "data", "mic", "error"} & set(fields)


def test_tampering_shows():
    def flipped(format, index, at):
        payload = bytearray(vectors(format)[index][0])
        payload[at] ^= 1
        return decoder(format).fields(bytes(payload))

    assert flipped("lorawan", 0, 10)["mic"] == "failed" and "data" not in flipped("lorawan", 0, 10)
    assert flipped("meshcore", 2, -1)["signature"] == "failed" and flipped("meshcore", 0, -1)["encrypted"]


def test_an_admin_message_which_may_carry_a_key_shows_only_its_port():
    assert "data" not in decoder("meshtastic").fields(on_longfast(b"\x08\x06\x12\x03key"))


def test_without_cryptography_headers_still_show(monkeypatch, caplog):
    monkeypatch.setattr(ciphers, "is_available", lambda: False)
    fields = Decoder("meshtastic").fields(vectors("meshtastic")[0][0])
    assert fields["encrypted"] and fields["hops"] == 2 and "sfstream[decrypt]" in caplog.text
    with pytest.raises(sfstream.SfstreamError, match=r"sfstream\[decrypt\]"):
        Decoder("lorawan", KEYS)


def test_a_network_is_recognised_by_its_sync_word_or_by_proof():
    heard = [
        (b"x", 0x34),
        (b"x", 0x2B),
        (vectors("aprs")[0][0], 0x12),
        (vectors("meshcore")[2][0], 0x12),
        (b"\x15\0", 0x12),
    ]
    found = [likely_format(packet(protocol="lora", payload=payload, sync_word=word)) for payload, word in heard]
    assert found == ["lorawan", "meshtastic", "aprs", "meshcore", None]
