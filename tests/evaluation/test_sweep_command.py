import csv
import socket
import subprocess
import sys
import time

import psutil
import pytest
from distributed import LocalCluster
from project import ROOT

from sfstream.cli.sweep import parse_snrs
from sfstream.evaluation import plots, workers
from sfstream.evaluation.link import Link
from sfstream.evaluation.measurements import Reception
from sfstream.evaluation.runner import Run, measure
from sfstream.evaluation.trial import Outcome

LINK = ("--sf", 7, "--m", 1)
SEARCH = (*LINK, "--trials", 12)
QUICK = (*LINK, "--snr", "-5", "--trials", 1, "--workers", 0)


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(plots, "find_spec", lambda name: None)


@pytest.fixture
def ran(monkeypatch, no_plots):
    """Lists the trials that run in this process, and spares them the receiver."""
    trials = []
    monkeypatch.setattr(workers, "run_trial", lambda trial: trials.append(trial) or Outcome(True, True, True, 0, 0))
    return trials


def test_a_sweep_writes_rates_with_intervals_and_a_plot(tmp_path, run_command):
    done = run_command("sweep", tmp_path, *LINK, "--snr", "-40,-5", "--trials", 3, "--workers", 0)
    buried, strong = ({name: float(value) for name, value in row.items()} for row in rows(tmp_path / "sweep.csv"))
    assert done.code == 0 and "100% (44% to 100%)" in done.out
    assert [buried[name] for name in ("detection", "reception", "ber", "unreported")] == [0, 0, 0.5, 3]
    assert [strong[name] for name in ("detection", "reception", "ber", "wrong_verified")] == [1, 1, 0, 0]
    assert strong["throughput_bit_s"] == pytest.approx(24 / Link(sf=7, m=1).send(bytes(3)).airtime_s, rel=1e-4)
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("no_plots")
def test_the_result_is_the_same_in_process_on_a_cluster_and_after_a_kill(tmp_path, run_command):
    def results(name):
        return [(tmp_path / name / file).read_text() for file in ("search.csv", "threshold.csv")]

    assert run_command("sweep", tmp_path / "here", *SEARCH, "--workers", 0).code == 0
    assert -20 < float(rows(tmp_path / "here/threshold.csv")[0]["snr_db"]) < -10

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, protocol="tcp", **local) as cluster:
        assert run_command("sweep", tmp_path / "there", *SEARCH, "--scheduler", cluster.scheduler_address).code == 0
    assert results("there") == results("here")

    words, journal = ("sweep", tmp_path / "killed", *SEARCH), tmp_path / "killed/trials.jsonl"
    with psutil.Popen([sys.executable, "-m", "sfstream", *map(str, words), "--workers", "1"]) as process:
        while process.poll() is None and not (journal.exists() and journal.read_text().count("\n") > 2):
            time.sleep(0.01)
        family = [process, *process.children(recursive=True)]
        listening = {c.laddr.ip for each in family for c in each.net_connections() if c.status == "LISTEN"}
        process.kill()
    assert listening == {"127.0.0.1"}
    assert not (tmp_path / "killed/search.csv").exists()
    assert run_command(*words, "--workers", 0).code == 0
    assert results("killed") == results("here")


def test_a_rerun_does_only_what_is_missing_or_torn(tmp_path, run_command, ran):
    run_command("sweep", tmp_path, *QUICK, "--trials", 3)
    journal = tmp_path / "trials.jsonl"
    journal.write_bytes(journal.read_bytes()[:-20])
    for _ in range(2):
        assert run_command("sweep", tmp_path, *QUICK, "--trials", 4).code == 0
    assert [trial.index for trial in ran] == [0, 1, 2, 2, 3]


@pytest.mark.parametrize(("change", "cause"), [(("--seed", 1), "seed 0, not 1"), (("--cr", "4/5"), "cr 8, not 5")])
def test_other_settings_are_refused_until_forced(tmp_path, run_command, ran, change, cause):
    run_command("sweep", tmp_path, *QUICK)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = run_command("sweep", tmp_path, *QUICK, *change)
    assert done.code == 1 and cause in done.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert run_command("sweep", tmp_path, *QUICK, *change, "--force").code == 0 and len(ran) == 2


@pytest.mark.usefixtures("ran")
def test_an_edited_pipeline_is_refused(tmp_path, run_command):
    pipeline = tmp_path / "mine.toml"
    text = (ROOT / "pipelines/paper.toml").read_text()
    pipeline.write_text(text)
    assert run_command("sweep", tmp_path / "out", *QUICK, "--pipeline", pipeline).code == 0
    pipeline.write_text(text.replace('"opportunistic"', '"per-symbol"'))
    assert "another receiver or pipeline" in run_command("sweep", tmp_path / "out", *QUICK, "--pipeline", pipeline).err


@pytest.mark.usefixtures("ran")
@pytest.mark.parametrize(("name", "cause"), [("sweep.csv", "holds other files"), ("trials.jsonl", "not from a sweep")])
def test_other_files_are_left_alone(tmp_path, run_command, name, cause):
    (tmp_path / name).write_text("mine")
    done = run_command("sweep", tmp_path, *QUICK)
    assert done.code == 1 and cause in done.err and (tmp_path / name).read_text() == "mine"


@pytest.mark.usefixtures("ran")
def test_a_damaged_line_is_named(tmp_path, run_command):
    run_command("sweep", tmp_path, *QUICK)
    with (tmp_path / "trials.jsonl").open("a") as file:
        file.write("[]\n")
    assert "line 3 of" in run_command("sweep", tmp_path, *QUICK).err


@pytest.mark.usefixtures("ran")
def test_a_running_sweep_reports_progress_and_keeps_others_out(tmp_path, run_command):
    seen = []

    def progress(share):
        seen.append((share, "another sweep is running" in run_command("sweep", tmp_path, *QUICK, "--force").err))

    measure([Reception(Link(), -5.0)], Run(tmp_path, 4, workers=0, progress=progress), {})
    assert seen == [(0, True), (0.25, True), (0.5, True), (0.75, True)]


@pytest.mark.usefixtures("ran")
def test_missing_extras_say_what_to_install(tmp_path, run_command, monkeypatch):
    monkeypatch.setattr(workers, "find_spec", lambda name: None)
    done = run_command("sweep", tmp_path, *SEARCH)
    assert done.code == 0 and "sfstream[dask]" in done.err and "sfstream[plot]" in done.err
    done = run_command("sweep", tmp_path, *SEARCH, "--workers", 2)
    assert done.code == 1 and "sfstream[dask]" in done.err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--snr loud", "--snr: 'loud'"),
        ("--snr -20:-30", "must run upwards"),
        ("--snr -30:-20:0", "steps of at least"),
        ("--snr -90:90:0.1", "more than 200"),
        ("--channel moon", "unknown --channel"),
        ("--protocol fsk", "unknown protocol"),
        ("--protocol lora --m 2", "leave out --m"),
        ("--m 5 --length 30", "carries 1 to 3 bytes"),
        ("--gateways 0", "--gateways must be"),
        ("--pipeline nope", "no pipeline"),
        ("--workers 1 --scheduler tcp://127.0.0.1:1", "not both"),
        ("--page x.md", "needs --experiments"),
        ("--experiments nope", "no experiment 'nope'"),
        ("--experiments all --channel crystal", "choose their own --channel"),
    ],
)
def test_bad_input_names_its_cause_and_writes_nothing(tmp_path, run_command, words, cause):
    done = run_command("sweep", tmp_path / "out", *words.split())
    assert done.code == 1 and cause in done.err and not (tmp_path / "out").exists()


@pytest.mark.parametrize("scheme", ["tcp", "nonsense"])
def test_a_scheduler_that_is_not_there_is_one_error(tmp_path, run_command, monkeypatch, scheme):
    monkeypatch.setattr("sfstream.pipeline.cluster.CONNECT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        done = run_command("sweep", tmp_path, *SEARCH, "--scheduler", f"{scheme}://127.0.0.1:{deaf.getsockname()[1]}")
    assert done.code == 1 and "cannot reach a Dask scheduler" in done.err and done.err.count("\n") == 1


def test_snr_ranges_include_both_ends():
    assert parse_snrs("-30:-29.7:0.1,-5:-4,-30") == [-30, -29.9, -29.8, -29.7, -5, -4]


def test_help_loads_nothing_heavy():
    script = "import sys; from sfstream.cli import main; main(['sweep', '--help']); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "--scheduler" in loaded and not {"numpy", "streamz", "distributed"} & set(loaded)
