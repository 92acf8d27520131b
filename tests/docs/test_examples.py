"""The examples that replace a step."""

import ast
import inspect
import runpy

import numpy as np
import pytest
from project import ROOT

import sfstream
from sfstream.phy.blocks import encode_block

EXAMPLES = ROOT / "docs/examples"


@pytest.mark.parametrize("name", ["own_detector.py", "own_combiner.py", "own_decoder.py"])
def test_an_example_is_short_uses_only_public_names_and_receives(name, capsys):
    text = (EXAMPLES / name).read_text()
    imports = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Import | ast.ImportFrom)]
    (ours,) = [node for node in imports if "sfstream" in ast.unparse(node)]
    assert ours.module == "sfstream" and {each.name for each in ours.names} <= set(sfstream.__all__)
    assert len(text.splitlines()) < 60
    runpy.run_path(EXAMPLES / name, run_name="__main__")
    assert capsys.readouterr().out == "b'one' ok\nb'two' ok\n"


@pytest.mark.parametrize(("columns", "rows"), [(5, 7), (6, 7), (7, 5), (8, 7), (8, 5)])
def test_the_decoder_mends_a_column_whose_best_value_is_wrong(columns, rows):
    rng, chase = np.random.default_rng(columns), runpy.run_path(EXAMPLES / "own_decoder.py")["chase"]
    sent, symbols = encode_block(rng.integers(16, size=rows).tolist(), columns, 7), rng.random((columns, 128))
    symbols[np.arange(columns), sent] = 5
    symbols[2, sent[2] ^ 64] = 6
    assert chase(symbols, sfstream.Block(0, columns, rows)) == sent


def test_the_detector_serves_two_gateways_from_a_pipeline_file(tmp_path):
    stages = ["channelize", f"{EXAMPLES}/own_detector.py:median_detector", "sync", "estimate_offsets"]
    tables = [f"[[stage]]\noperator = '{name}'\n" for name in (*stages, "combine_quasi_sf", "block_decode")]
    (tmp_path / "mine.toml").write_text("version = 1\n" + "".join(tables))
    sent = sfstream.plan("both", sf=8, m=1)
    gateways = [sfstream.simulate(sent, -8, impairments="ideal", gap_s=0.1, seed=seed) for seed in (1, 2)]
    packets = sfstream.fuse_gateways(gateways, gateways[0].channels, tmp_path / "mine.toml")
    assert [(packet.payload, packet.verified, packet.gateways) for packet in packets] == [(b"both", True, 2)]


@pytest.mark.parametrize(
    ("mode", "snr_db"), [({"protocol": "lora", "sf": 7, "cr": 5}, -9.5), ({"sf": 8, "m": 2}, -20.6)]
)
def test_the_combiner_has_under_20_lines_and_does_as_well_as_the_power_metric(mode, snr_db):
    combine = runpy.run_path(EXAMPLES / "own_combiner.py")["combine"]
    assert len(inspect.getsourcelines(combine)[0]) < 20
    plans = [sfstream.plan(bytes([i]) * 16, **mode) for i in range(60)]
    air = sfstream.simulate(plans, snr_db, gap_s=0.02, rate_hz=500e3)
    bursts = air.channelize(air.channels[0]).dechirp().window_accumulate().detect().sync().estimate_offsets()
    ends = [each.block_decode().sink_to_list() for each in (bursts.map(combine), bursts.combine_quasi_sf("power"))]
    air.run()
    own, built_in = ({packet.payload for packet in packets if packet.verified} for packets in ends)
    assert own <= {each.payload for each in plans}
    assert 20 <= len(built_in) <= len(own) + 1 and len(built_in) < 58  # near the threshold, where a loss would show
