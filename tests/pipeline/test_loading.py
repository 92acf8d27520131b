import codecs

import numpy as np
import pytest

from sfstream import Channel, SfstreamError, from_array
from sfstream.pipeline import load_pipeline
from sfstream.pipeline.receiving import receive

TEMPLATE = """version = 1
description = "Grüße"

[[stage]]
operator = "toy_operators:tunable"
{}

[[stage]]
operator = "toy_operators:count_samples"
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "mine.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_pipeline(path)

    return load


def test_parameters_reach_the_constructor_in_the_annotated_types(load):
    given = 'on = true\ncount = 3\nshare = 1\nlabel = "x"\nstyle = "exact"\nspans = [1, 8]\nlimit = 2'
    source = from_array(np.zeros(10), 1e6)
    (first,) = load(TEMPLATE.format(given)).build(source, Channel()).upstreams
    assert repr(first.values) == "(True, 3, 1.0, 'x', 'exact', (1, 8), 2.0)"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cuont = 3", "unknown parameter cuont; did you mean count?"),
        ("upstream = 3", "unknown parameter upstream"),
        ("on = 1", "on must be true or false, not 1"),
        ("count = true", "count must be a whole number, not true"),
        ("count = 2.5", "count must be a whole number, not 2.5"),
        ('share = "0.5"', 'share must be a number, not "0.5"'),
        ("share = nan", "share must be a number"),
        (f"share = {10**400}", "share must be a number"),
        ("label = 2026-01-01", "label must be a string"),
        ('style = "slow"', 'style must be one of "fast", "exact", not "slow"'),
        ("spans = 4", "spans must be a list, each item a whole number"),
        ("spans = [1, 2.5]", "spans must be a list"),
        ("limit = false", "limit must be a number, not false"),
        ("share = 1.5", "share must be 0 to 1, not 1.5"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_parameter_is_named_with_its_file_line_and_stage(load, line, message):
    with pytest.raises(SfstreamError) as raised:
        load(TEMPLATE.format(line))
    assert f"mine.toml, line 6, stage 1 (toy_operators:tunable): {message}" in str(raised.value)


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        ("dechrip", "unknown operator; did you mean dechirp?"),
        ("no_such_module:x", "cannot import no_such_module"),
        ("absent.py:x", "there is no file"),
        ("toy_operators:absent", "toy_operators has no absent"),
        ("toy_operators:packet", "packet is not a subclass of sfstream.Operator"),
        ("toy_operators:tunable", "the last stage must give Packet, not Samples"),
    ],
)
def test_a_bad_operator_is_named_with_its_place(load, operator, message):
    with pytest.raises(SfstreamError) as raised:
        load(TEMPLATE.format("").replace("toy_operators:count_samples", operator))
    assert f"line 9, stage 2 ({operator}): {message}" in str(raised.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEMPLATE.format("").replace("tunable", "count_samples"), r"line 9, stage 2 .*takes Samples.* gives Packet"),
        (TEMPLATE.format("").replace("count_samples", "needs_a_value"), r"line 8, stage 2 .*value is missing"),
        ("", "must begin with `version = 1`"),
        ("\nversion = 2", "line 2: this sfstream reads version 1, not 2"),
        ("version = true", "reads version 1, not true"),
        ("version = 1\n[[stages]]", r"line 2: unknown key stages; did you mean stage\?"),
        ("version = 1\n[stage]", r"line 2: .*its own \[\[stage\]\]"),
        ("version = 1\n[[stage]]\nname = 'sync'", "line 2, stage 1: each stage needs `operator"),
        ("version = 1\ndescription = 5", "line 2: description must be a string"),
        ("version = 1\n[[stage]]\noperator = sync", "not valid TOML.*line 3"),
        ("version = " + "[" * 5000, "not valid TOML"),
        ("version = 1\n" + "[[stage]]\n" * 65, "65 stages are more than the limit of 64"),
        ("#" * 70_000, "over 64 KiB"),
        (TEMPLATE.format("").encode("cp1252"), "line 2: not UTF-8 text; save the file as UTF-8"),
    ],
    ids=range(14),
)
def test_a_bad_file_is_refused(load, content, message):
    with pytest.raises(SfstreamError, match=message):
        load(content)


def test_lines_inside_a_long_string_are_not_mistaken_for_stages(load):
    content = TEMPLATE.format("count = 0.5").replace('"Grüße"', '"""\n[[stage]]\ncount = 1\n"""')
    with pytest.raises(SfstreamError, match="line 9, stage 1"):
        load(content)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
    ],
)
def test_files_load_as_editors_save_them(load, mark, encoding, newline):
    def saved(line):
        return mark + TEMPLATE.format(line).replace("\n", newline).encode(encoding)

    pipeline = load(saved("count = 7"))
    assert (pipeline.description, pipeline.stages[0].parameters) == ("Grüße", {"count": 7})
    with pytest.raises(SfstreamError, match="line 6, stage 1"):
        load(saved("count = 7.5"))


def test_a_file_operator_is_found_beside_the_pipeline_and_its_errors_are_reported(load, tmp_path):
    (tmp_path / "json.py").write_text("from toy_operators import count_samples as mine")
    (tmp_path / "broken.py").write_text("import absent_package")
    assert load("version = 1\n[[stage]]\noperator = 'json.py:mine'").stages[0].operator.__name__ == "count_samples"
    with pytest.raises(SfstreamError, match=r"line 3.*cannot import broken\.py: ModuleNotFoundError"):
        load("version = 1\n[[stage]]\noperator = 'broken.py:mine'")


def test_a_folder_is_no_pipeline(tmp_path):
    with pytest.raises(SfstreamError, match=r"cannot read .* as a pipeline file"):
        load_pipeline(tmp_path)


def test_each_distinct_channel_gets_one_branch(load):
    source = from_array(np.zeros(10), 1e6)
    channels = [Channel(sf=7), Channel(sf=9), Channel(sf=7), Channel(434e6, sf=7)]
    packets = receive(source, channels, load(TEMPLATE.format(""))).sink_to_list()
    source.run()
    assert sorted((packet.freq_hz, packet.sf) for packet in packets) == [(433.92e6, 7), (433.92e6, 9), (434e6, 7)]


def test_too_many_channels_are_refused():
    with pytest.raises(SfstreamError, match=r"1 to 128 .* not 129"):
        receive(from_array(np.zeros(10), 1e6), [Channel(433e6 + step) for step in range(129)])


def test_two_ports_need_a_sync_stage_to_be_joined_after(load):
    source = from_array(np.zeros(10), 1e6)
    source.ports = 2
    with pytest.raises(SfstreamError, match="no sync stage"):
        load(TEMPLATE.format("")).build(source, Channel())
