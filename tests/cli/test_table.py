import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from streamz import Stream
from toy_operators import packet

from sfstream.sinks.table import show_payload, to_table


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
