"""`replay` with several files, and on Dask. Everything here is simulated."""

import json
import os
import signal
import socket
import struct
import subprocess
import sys
from contextlib import suppress
from datetime import UTC, datetime

import msgpack
import numpy as np
import psutil
import pytest
from distributed import LocalCluster
from recording_helpers import record
from terminal import PATIENCE_S, on_terminal, started, wait_for
from toy_pipelines import toy_pipeline

from sfstream.pipeline import cluster
from sfstream.protocols.transmission import transmission
from sfstream.sim.scene import Scene

LISTENING = ("--sf", 7, "--bw", "500k")
STARTS = datetime(2026, 1, 1, tzinfo=UTC), datetime(2026, 6, 1, tzinfo=UTC)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """One that is long enough to be split, and a short one."""
    folder, paths = tmp_path_factory.mktemp("archive"), []
    for name, count, start_time in zip(("long.zarr", "short.zarr"), (16, 1), STARTS, strict=True):
        sent = [transmission(bytes([count, i]), sf=7, m=1, bandwidth_hz=500e3) for i in range(count)]
        paths.append(record(folder / name, Scene(sent, 0, 500e3).chunks(), start_time=start_time))
    (paths[0] / "iq0/c/7/0").write_bytes(b"damaged")  # in the first span, and in the second's lead-in
    return paths


@pytest.fixture(scope="module")
def scheduler():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, protocol="tcp", **local) as running:
        yield running.scheduler_address


def test_each_packet_names_its_file_and_has_its_time(run_command, files, tmp_path):
    outputs = ("-o", tmp_path / "a.pcap", "-o", tmp_path / "a.msgpack", "-o", tmp_path / "a.jsonl")
    done = run_command("replay", *files, *LISTENING, "--duration", 1, *outputs)
    lines = done.out.splitlines()
    assert (lines[0], lines[3]) == (f"{files[0]}:", f"{files[1]}:")
    assert done.err.splitlines()[-1] == "2 packets in 2.0 s of signal from 2 files"
    packets = [json.loads(line) for line in (tmp_path / "a.jsonl").read_text().splitlines()]
    assert [(p["file"], p["payload"], p["time_utc"][:10]) for p in packets] == [
        (str(files[0]), "1000", "2026-01-01"),
        (str(files[1]), "0100", "2026-06-01"),
    ]
    with (tmp_path / "a.msgpack").open("rb") as file:
        header, *packed = msgpack.Unpacker(file)
    assert header["start_time"] is None and [p["file"] for p in packed] == list(map(str, files))
    pcap = (tmp_path / "a.pcap").read_bytes()
    assert [struct.unpack_from("<I", pcap, at)[0] for at in (24, 57)] == [start.timestamp() for start in STARTS]


def test_a_scheduler_gives_the_serial_output_and_warnings(run_command, files, scheduler):
    serial = run_command("replay", *files, *LISTENING)
    assert serial.out.count(" ok ") >= 15 and serial.err.count("is corrupt") == 1
    assert run_command("replay", *files, *LISTENING, "--scheduler", scheduler) == serial


def test_a_workers_error_is_one_message(run_command, files, scheduler, tmp_path):
    words = ("--pipeline", toy_pipeline(tmp_path, "divide_by_zero"), "-o", tmp_path / "a.jsonl")
    done = run_command("replay", files[1], *words, "--scheduler", scheduler)
    assert done[:2] == (1, "") and done.err.count("error:") == 1
    assert "error: in or after divide_by_zero: ZeroDivisionError: division by zero (" in done.err.splitlines()[-1]
    assert not (tmp_path / "a.jsonl").exists()


def test_a_terminal_shows_progress(files, scheduler, tmp_path):
    piped, shown = on_terminal("replay", files[1], "--pipeline", toy_pipeline(tmp_path), "--scheduler", scheduler)
    assert "sfusion" in piped and "s of 1 s" in shown and "2 workers" in shown


def workers_of(process):
    found = []
    for child in psutil.Process(process.pid).children():
        with suppress(psutil.Error):
            found += [child] * ("--multiprocessing-fork" in child.cmdline())
    return found


def busy_worker(process):
    """The first to have begun a span, which loads the receiver."""
    return next((w for w in workers_of(process) if any("llvmlite" in m.path for m in w.memory_maps())), None)


def test_a_killed_worker_changes_nothing(run_command, files):
    words = ("replay", files[0], *LISTENING, "--json")
    with started(*words, "--workers", 2) as process:
        wait_for(lambda: busy_worker(process), process)
        family = [psutil.Process(process.pid), *workers_of(process)]
        listening = {c.laddr.ip for member in family for c in member.net_connections() if c.status == "LISTEN"}
        busy_worker(process).kill()
        out, err = process.communicate(timeout=PATIENCE_S)
    assert (process.returncode, out, err) == run_command(*words)
    assert listening == {"127.0.0.1"}


@pytest.mark.parametrize("while_starting", [True, False])
def test_ctrl_c_ends_every_process_quietly(tmp_path, while_starting):
    with (tmp_path / "in.cs8").open("wb") as file:
        file.truncate(2**36)
    pipeline = toy_pipeline(tmp_path, marker=(marker := tmp_path / "running"))
    words = ("replay", tmp_path / "in.cs8", "--rate", "100M", "--pipeline", pipeline, "--workers", 1)
    with started(*words, start_new_session=True) as process:
        wait_for((lambda: workers_of(process)) if while_starting else marker.exists, process)
        workers = workers_of(process)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        _, err = process.communicate(timeout=PATIENCE_S)
    assert (process.returncode, err.splitlines()[-1]) == (130, "0 packets in 0.0 s of signal, stopped before the end")
    assert "Traceback" not in err
    assert workers and not any(worker.is_running() for worker in workers)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["a.cf32", "none.cf32"], "none.cf32 does not exist"),
        (["a.cf32", "-"], "pipe"),
        (["-", "--workers", "2"], "pipe"),
        (["a.cf32", "--workers", "2", "--scheduler", "nowhere://"], "not both"),
        (["a.cf32", "--scheduler", ""], "needs an address"),
        (["a.cf32", "b.cf32", "-o", "b.cf32", "--force"], "named twice"),
        (["a.cf32", "b.cf32", "--center-freq", "900M", "--freq", "433M"], "a.cf32: the channel"),
    ],
)
def test_bad_input(run_command, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    for name in ("a.cf32", "b.cf32"):
        np.ones(100, np.complex64).tofile(name)
    done = run_command("replay", *words, "--rate", "1M")
    assert (done.code, done.out) == (1, "") and cause in done.err


def test_an_absent_scheduler_is_named(run_command, files, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        done = run_command("replay", files[1], "--scheduler", f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert done.code == 1 and "cannot reach a Dask scheduler" in done.err


def test_a_missing_dask_is_named(run_command, files, monkeypatch):
    monkeypatch.setattr(cluster, "find_spec", lambda name: None)
    done = run_command("replay", files[1], "--workers", 2)
    assert done.code == 1 and "pip install 'sfstream[dask]'" in done.err


def test_the_process_that_hands_out_spans_loads_no_kernels():
    script = "import sys, sfstream.cli.archive; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "sfstream.pipeline.archive.parallel" in loaded and "numba" not in loaded
