"""Ports, gateways and bursts go by what operators declare, whatever they are called."""

import numpy as np
import pytest
from receiving import chunks_of, drain

from sfstream import Channel, Samples, SfstreamError, from_array, fuse_gateways, load_pipeline, receive
from sfstream.operators.channelize import channelize

BACK = ("estimate_offsets", "combine_quasi_sf", "block_decode")


@pytest.fixture
def pipeline(tmp_path):
    def write(*operators, last=""):
        stages = "".join(f"[[stage]]\noperator = '{name.replace('+', 'toy_stages:')}'\n" for name in operators)
        (tmp_path / "mine.toml").write_text(f"version = 1\n{stages}{last}")
        return tmp_path / "mine.toml"

    return write


def two_ports():
    source = chunks_of([Samples(np.ones(5000, np.complex64), 0, 5e5, 433.92e6, port=port) for port in (0, 1)])
    source.ports = 2
    return source


def test_a_users_sync_joins_ports_and_gateways_through_the_operator_it_names(pipeline):
    path, source = pipeline("channelize", "+detect_nothing", "+count", last="label = 'x'"), two_ports()
    assert [(p.payload, p.gateways) for p in drain(source, receive(source, Channel(), path))] == [(b"x", 2)]
    fused = fuse_gateways([from_array(np.ones(5000, complex), 5e5) for _ in range(3)], Channel(), path)
    assert [(p.payload, p.gateways) for p in drain(fused, fused)] == [(b"x", 3)]


@pytest.mark.parametrize("stages", [("+count_alone",), ("+changed_sync", *BACK)], ids=lambda stages: stages[0])
def test_a_sync_that_names_no_such_operator_is_refused_and_not_replaced(pipeline, stages):
    with pytest.raises(SfstreamError, match=f"{stages[0][1:]} takes one gateway or port.*fused_by"):
        receive(two_ports(), Channel(), pipeline("channelize", "+detect_nothing", *stages))


def test_bursts_leave_before_a_users_sync_and_enter_at_a_users_detector(pipeline, run_command, tmp_path):
    air, bursts = tmp_path / "air.sigmf-meta", tmp_path / "air.bursts"
    assert run_command("simulate", air, "--sf", 7, "--protocol", "lora", "--snr", 10, "--gap", 0.05).code == 0
    usual = pipeline("channelize", "dechirp", "window_accumulate", "detect", "+count_alone")
    assert run_command("replay", air, "--sf", 7, "--pipeline", usual, "--bursts", bursts).code == 0
    fused = fuse_gateways([bursts], Channel(sf=7), pipeline("channelize", "suppress", "+detect_nothing", "+count"))
    assert len(drain(fused, fused)) == 1
    with pytest.raises(SfstreamError, match="no stage at which bursts would enter"):
        fuse_gateways([bursts], Channel(sf=7), pipeline("channelize", "+untyped", "+count"))


def test_spreading_factors_share_one_channelizer_however_it_is_spelt(pipeline):
    source = from_array(np.ones(10, complex), 1e6)
    stages = load_pipeline(pipeline("sfstream.operators.channelize:channelize", "+detect_nothing", "+count"))
    receive(source, [Channel(sf=7), Channel(sf=8), Channel(434e6, sf=7)], stages)
    assert [type(node) for node in source.downstreams].count(channelize) == 2
