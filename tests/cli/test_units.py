import pytest

from sfstream import SfstreamError
from sfstream.units import format_hz, parse_byte, parse_cr, parse_hz


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (parse_hz, "250k", 250e3),
        (parse_hz, "433.92M", 433_920_000),
        (parse_hz, "1e6", 1e6),
        (parse_hz, " 868.1 MHz ", 868_100_000),
        (parse_hz, "2.4msps", 2.4e6),
        (parse_hz, "1.001M", 1_001_000),
        (parse_hz, 250e3, 250e3),
        (parse_cr, "4/8", 8),
        (parse_cr, "5", 5),
        (parse_byte, "0x2B", 0x2B),
        (parse_byte, "18", 0x12),
    ],
)
def test_values(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize(
    ("parse", "text"),
    [(parse_hz, text) for text in ("", "k", "nan", "inf", "1e999", "-1M", "433,92M", "5x")]
    + [(parse_cr, text) for text in ("4/9", "3/8", "1", "")]
    + [(parse_byte, text) for text in ("256", "0x100", "-1", "2B", "")],
)
def test_refusals_quote_the_text(parse, text):
    with pytest.raises(SfstreamError, match=repr(text)):
        parse(text)


@pytest.mark.parametrize(("hz", "text"), [(433.92e6, "433.92 MHz"), (7812.5, "7.8125 kHz"), (0, "0 Hz")])
def test_formatting_reads_back(hz, text):
    assert (format_hz(hz), parse_hz(text)) == (text, hz)
