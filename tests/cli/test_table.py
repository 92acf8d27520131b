import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from streamz import Stream
from toy_operators import packet

from sfstream.cli.reporting import Tally
from sfstream.io.packets.table import show_payload, to_table


def test_rows_follow_one_header_and_show_each_kind_of_check():
    stream, file = Stream(), io.StringIO()
    to_table(stream, file)
    for each in (packet(), packet(verified=False, protocol="lora", m=0), packet(verified=None, payload=b"\xff")):
        stream.emit(each)
    header, *rows = (line.split() for line in file.getvalue().splitlines())
    assert header[-2:] == ["check", "payload"]
    assert rows[0] == ["1.500", "433.9200", "sfusion", "SF12+3", "4/8", "-20.0", "+0", "ok", "6869", '"hi"']
    assert (rows[1][3], rows[1][7], rows[2][7:]) == ("SF12", "FAILED", ["none", "ff"])


@pytest.mark.parametrize("text", ["\x1b[2J", "a\rb", "a\nb", "\x9b31m", "\u202eabc", "\x07", "\x7f"])
def test_control_codes_appear_only_as_hex(text):
    assert show_payload(text.encode()) == text.encode().hex()


@settings(derandomize=True, deadline=None)
@given(st.binary() | st.text().map(str.encode))
def test_any_payload_is_shown_whole_and_printable(payload):
    shown = show_payload(payload)
    assert shown.isprintable() and shown.startswith(payload.hex())


def table_of(each):
    stream, file = Stream(), io.StringIO()
    to_table(stream, file)
    stream.emit(each)
    return file.getvalue().splitlines()


def test_hello_fits_80_columns():
    widest = packet(payload=b"hello", protocol="ostinato", time_s=86400.0, cfo_hz=-17000.0, verified=False)
    lines = table_of(widest) + table_of(packet(payload=b"hello", verified=False, error_probability=1.25e-4))
    assert max(map(len, lines)) < 80 and lines[1].endswith('68656c6c6f  "hello"')


def test_an_unsure_packet_is_told_from_a_failed_one():
    unsure, failed = packet(verified=False, error_probability=0.002), packet(verified=False, error_probability=1.0)
    _, row, remark = table_of(unsure)
    assert row.split()[7] == "unsure" and remark.endswith("wrong is 0.002)")
    assert [line.split()[7] for line in table_of(failed)[1:]] == ["FAILED"]
    tally = Tally()
    for each in (unsure, failed, failed, packet(), packet(verified=None)):
        tally.add(each)
    assert (str(tally), tally.good) == ("5 packets (1 unsure, 2 failed the check)", 2)


@pytest.mark.parametrize(
    ("payload", "text"),
    [
        (b"<\xff\x01N0CALL>APRS:>test", '  "<..N0CALL>APRS:>test"'),
        (b"\xff\xff\x00\x0021.5\xc2\xb0C", '  "....21.5\u00b0C"'),
        (b"\x1b[2Jwiped", '  ".[2Jwiped"'),
        (bytes(30) + b"a long enough text", '  "' + "." * 30 + 'a long enough text"'),
        (b"\x80\x01\x02abcd\x03\x04\x05\x06", ""),
    ],
)
def test_text_among_binary_is_shown(payload, text):
    assert show_payload(payload) == payload.hex() + text
