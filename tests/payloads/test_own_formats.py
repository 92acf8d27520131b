"""Layouts, functions and keys: what users type."""

import json
import math
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from toy_operators import packet

import sfstream
from sfstream import SfstreamError
from sfstream.payloads.decoding import Decoder
from sfstream.payloads.key_files import load_keys
from sfstream.payloads.keys import MESHTASTIC_DEFAULT

URL = tomllib.loads(Path(__file__).with_name("keys.toml").read_text())["meshtastic"]["shared"]
SECRET = "5ec2e75ec2e75ec2e75ec2e75ec2e75e"


def test_a_three_byte_reading_comes_out_as_a_temperature(run_command, tmp_path):
    run_command("simulate", tmp_path / "a.zarr", "--sf", 8, "--snr", 0, "--hex", "9af741")
    done = run_command("replay", tmp_path / "a.zarr", "--decode", "struct:<hB:celsius/100, volts*0.02+2", "--json")
    fields = {"format": "struct", "celsius": -21.5, "volts": 3.3, "summary": "celsius -21.5, volts 3.3"}
    assert json.loads(done.out)["decoded"] == fields


def test_a_layout_gives_text_and_floats_and_refuses_another_length():
    decoder = Decoder("struct:>3sxf:name,level")
    assert decoder.fields(b"ab\0\0\x7f\xc0\0\0").items() >= {"name": "ab", "level": None}.items()
    assert decoder.fields(b"ab")["error"] == "it has 2 bytes, and the layout 8"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("meshtastc", "did you mean meshtastic"),
        ("struct:hB:a,b", "little-endian"),
        ("struct:<hB:a", "holds 2 values"),
        ("struct:<hB:a,a", "different names"),
        ("struct:<z:a", "not a format"),
        ("struct:<h", "written like"),
        ("struct:<h:a/0", "zero"),
        ("struct:<h:a**2", "not a field"),
        ("struct:<999999999h:a", "no packet"),
        ("absent.py:read", "no file"),
        ("math:pi", "not a function"),
    ],
)
def test_a_bad_format_is_refused(name, cause):
    with pytest.raises(SfstreamError, match=cause):
        Decoder(name)


@pytest.mark.parametrize(
    ("function", "fields"),
    [
        (lambda payload: {1: np.float32(2), "raw": payload, "n": [math.nan]}, {"1": 2.0, "raw": "6869", "n": [None]}),
        (lambda payload: 2**70, {"value": str(2**70)}),
        (lambda payload: {"summary": "a\x1b[2J"}, {"summary": "a\\x1b[2J"}),
        (lambda payload: int(payload), {"error": "invalid literal for int() with base 10: b'hi'"}),
        (lambda payload: "x" * 10**5, {"error": "the function's result is too long"}),
    ],
)
def test_whatever_a_function_gives_can_be_stored(function, fields):
    assert Decoder(function).fields(b"hi").items() >= fields.items()


@pytest.mark.parametrize("suffix", [".jsonl", ".msgpack"])
def test_a_named_function_decodes_stored_packets_and_the_result_is_stored(tmp_path, suffix):
    (tmp_path / "mine.py").write_text(
        "def first(payload):\n    return {'byte': payload[2]} if payload != b'no' else None"
    )

    def store(name, packets):
        stream = sfstream.from_array(np.zeros(1, complex), 1e6).map(lambda _: packets).flatten()
        sfstream.to_file(stream, tmp_path / f"{name}{suffix}")
        stream.run()
        return tmp_path / f"{name}{suffix}"

    raw = store("raw", [packet(payload=payload) for payload in (b"abc", b"no", b"x")])
    assert b"decoded" not in raw.read_bytes()
    decoded = list(sfstream.decode_packets(raw, f"{tmp_path}/mine.py:first"))
    assert decoded[0].decoded["byte"] == 99 and decoded[1].decoded is None
    assert re.search(r"IndexError.*mine\.py, line 2", decoded[2].decoded["error"])
    assert [each.decoded for each in sfstream.read_packets(store("decoded", decoded))] == [
        each.decoded for each in decoded
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_share_url_serves_alone_or_in_a_file(tmp_path, encoding):
    (tmp_path / "keys.txt").write_text(f"# ours\r\n{URL.replace('/#', '/?add=true#')}\r\n", encoding)
    keys = load_keys([URL]).meshtastic
    assert [each.channel for each in keys] == ["MediumFast", "Hillside", "Simple"] and keys[0].key == MESHTASTIC_DEFAULT
    assert load_keys([tmp_path / "keys.txt"]).meshtastic == keys


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"[meshtastic]\nOurs = {SECRET}", "line 2: not valid TOML"),
        (f'[meshtastic]\nOurs = "{SECRET}0!"', "entry 1 under .meshtastic. is neither"),
        (f'[meshcore]\n{SECRET} = "Ours"', "has 3 bytes, and not 16"),
        (f'Ours = "{SECRET}"', "belongs under"),
        (f'[lorawan.{SECRET}]\nAppSKey = "{SECRET}"', "DevAddr"),
        (f'[lorawan.26011BDA]\nAppKey = "{SECRET}"', "NwkSKey, AppSKey or both"),
        (f'version = 2\n[meshcore]\nOurs = "{SECRET}"', "upgrade"),
        (f'[meshcore]\nOurs = "{SECRET}"', "hold none for meshtastic"),
        (f"https://meshtastic.org/e/#{SECRET}", "not a whole Meshtastic share URL"),
    ],
)
def test_a_bad_file_of_keys_is_refused_without_being_quoted(tmp_path, text, cause):
    (tmp_path / "keys.toml").write_text(text)
    with pytest.raises(SfstreamError, match=cause) as refusal:
        Decoder("meshtastic", tmp_path / "keys.toml")
    assert SECRET[:8] not in str(refusal.value)


@pytest.mark.parametrize("words", [["--keys", SECRET], ["--keys", URL[:-9] + "!"], [URL], ["--decode", URL]])
def test_a_key_in_the_wrong_place_is_not_echoed(run_command, words):
    done = run_command("live", "--preset", "meshtastic", *words)
    assert done.code == 1 and SECRET not in done.err and URL[30:50] not in done.err
