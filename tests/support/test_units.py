import pytest

from sfstream import SfstreamError
from sfstream.cli.sweep import parse_snrs
from sfstream.support.units import (
    format_hz,
    parse_byte,
    parse_cr,
    parse_hz,
    parse_hz_list,
    parse_number,
    parse_seconds,
    parse_sf,
    parse_sfs,
    parse_sync_word,
    parse_whole,
)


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
        (parse_cr, "CR4/5", 5),
        (parse_sync_word, "2B", 0x2B),
        (parse_sync_word, "0x1424", 0x12),
        (parse_sync_word, "3444", 0x34),
        (parse_sync_word, "0x24B4", 0x2B),
        (parse_sync_word, "0x0012", 0x12),
        (parse_sf, "SF12", 12),
        (parse_sfs, "SF7\u2013SF9, sf12", (7, 8, 9, 12)),
        (parse_number, "\u221231.5", -31.5),
        (parse_whole, "\u22124", -4),
        (parse_whole, "14.0", 14),
        (parse_seconds, "1s", 1),
        (parse_seconds, "350 ms", 0.35),
        (parse_seconds, "2min", 120),
        (parse_seconds, "1.5h", 5400),
        (parse_seconds, "1e3", 1000),
        (parse_hz_list, "433.92M,434M", (433.92e6, 434e6)),
        (parse_hz_list, "868100000, 868300000", (868.1e6, 868.3e6)),
    ],
)
def test_values(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize(
    ("parse", "text"),
    [(parse_hz, text) for text in ("", "k", "nan", "inf", "1e999", "-1M", "433,92M", "5x")]
    + [(parse_cr, text) for text in ("4/9", "3/8", "1", "")]
    + [(parse_byte, text) for text in ("256", "0x100", "-1", "2G", "")]
    + [(parse_seconds, text) for text in ("s", "1e999s", "3 days", "nan")]
    + [(parse_whole, text) for text in ("1.5", "", "x")],
)
def test_refusals_quote_the_text(parse, text):
    with pytest.raises(SfstreamError, match=repr(text)):
        parse(text)


@pytest.mark.parametrize(
    ("parse", "text", "likely"),
    [
        (parse_hz, "433,92M", "433.92M"),
        (parse_hz, "250,000", "250000"),
        (parse_hz_list, "433,92M", "433.92M"),
        (parse_hz_list, "433,920,000", "433920000"),
        (parse_hz_list, "868.1,868.3M", "868.1M,868.3M"),
        (parse_hz_list, "433,434M", "433M,434M"),
        (parse_number, "-31,5", "-31.5"),
        (parse_seconds, "5m", "5min"),
        (parse_cr, "1", "4/5"),
        (parse_sf, "SF12+3", "--sf 12 --m 3"),
        (parse_sync_word, "0x1020", "0x12"),
    ],
)
def test_an_ambiguous_value_names_the_likely_one(parse, text, likely):
    with pytest.raises(SfstreamError) as refusal:
        parse(text)
    assert str(refusal.value).endswith(f"did you mean {likely}?")


@pytest.mark.parametrize(("hz", "text"), [(433.92e6, "433.92 MHz"), (7812.5, "7.8125 kHz"), (0, "0 Hz")])
def test_formatting_reads_back(hz, text):
    assert (format_hz(hz), parse_hz(text)) == (text, hz)


def test_sweep_takes_units_and_a_typeset_minus():
    assert parse_snrs("\u221231dB:-30dB:0.5dB,-20 dB") == [-31, -30.5, -30, -20]
