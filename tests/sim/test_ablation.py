import importlib.util
import re

import numpy as np
import pytest
from project import ROOT

from sfstream.evaluation.link import Link


@pytest.fixture
def ablation():
    spec = importlib.util.spec_from_file_location("ablation", ROOT / "tools/ablation.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def test_the_search_finds_any_threshold_and_ends_at_its_limits(ablation):
    for threshold in range(-40, 41):
        for guess in (-32, 0, 5, 32):
            assert ablation.lowest_step(threshold.__le__, guess) == np.clip(threshold, -32, 32)


def test_true_values_replace_just_their_steps(ablation):
    names = {step: [stage.name for stage in each.stages] for step, each in ablation.receivers(Link()).items()}
    assert names["Detection"][1:-3] == ["suppress", "true_detect", "sync", "estimate_offsets"]
    assert names["Sync"][1:-3] == ["suppress", "true_sync", "estimate_offsets"]
    assert names["Offsets"][1:-1] == ["suppress", "true_sync", "true_offsets", "combine_quasi_sf", "block_decode"]


def test_each_step_is_charged_its_own_loss(ablation):
    thresholds_db = dict.fromkeys(ablation.SWITCHES, -30) | {"Default": -30, "Sloped windows": -26}
    thresholds_db |= {"Detection": -31, "Sync": -33, "Offsets": -33.5}
    results = [{"thresholds_db": {name: db + luck for name, db in thresholds_db.items()}} for luck in (-1, 0, 1)]
    rows = dict(re.findall(r"^\| (.*) \| (.*) \|$", ablation.tables([Link()], [results]), re.M))
    assert [rows[f"Lost in {step}"].split()[0] for step in ("detection", "sync", "offsets")] == ["1.0", "2.0", "0.5"]
    assert (rows["Sloped windows"], rows["Phase tracking"]) == ("4.0 (3.6 to 4.4)", "0.0 (-0.4 to 0.4)")
    assert rows["Mean threshold as shipped"] == "-30.0 (-32.5 to -27.5)"


def test_a_run_prints_finite_intervals_and_resumes(ablation, tmp_path, capsys):
    ablation.LINKS, ablation.SWITCHES = (Link(sf=7, m=1, length=8),), {}
    ablation.main(tmp_path, trials=2, workers=0)
    printed = capsys.readouterr().out
    perfect_db, *_, shipped_db = map(float, re.findall(r"\| (\S+) \(-?[\d.]+ to -?[\d.]+\) \|", printed))
    assert len(_) == 3 and -22 < perfect_db < shipped_db < -12
    ablation.measure_packet = None
    ablation.main(tmp_path, trials=2, workers=0)
    assert capsys.readouterr().out == printed
