import errno
import os
import shutil
import signal
import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pytest
import zarr
from project import ROOT
from recording_helpers import CENTER_HZ, Scripted, chunk_of, radio_iq, read_all, record, runs

from sfstream.io.recordings.opening import open_recording
from sfstream.io.recordings.zarr_writer import to_zarr
from sfstream.rx.items import Samples
from sfstream.stream.source import CHUNK_SAMPLES
from sfstream.support.errors import SfstreamError

N = CHUNK_SAMPLES


@pytest.mark.parametrize("integer", [True, False])
def test_samples_gaps_ports_and_facts_come_back(tmp_path, caplog, integer):
    script = [(40, 100_000, False), (100_040, 200_000, False), (320_040, 7, False), (320_047, 300_000, True)]
    chunks = [
        chunk_of(radio_iq(count, seed=start + port), start, resync=resync, port=port)
        for start, count, resync in script
        for port in (0, 1)
    ]
    began = datetime(2024, 1, 31, 12, tzinfo=UTC)
    record(tmp_path / "a.zarr", chunks, integer, settings={"gain_db": 40, "antenna": "RX2"}, start_time=began)
    recording = open_recording(tmp_path / "a.zarr")
    assert (recording.rate_hz, recording.center_hz, recording.ports) == (1e6, CENTER_HZ, 2)
    assert (recording.start_time, recording.settings) == (began, {"gain_db": 40, "antenna": "RX2"})
    assert (recording.first_sample, recording.sample_count) == (40, 620_007)
    got = list(recording.chunks())
    assert [chunk.port for chunk in got] == [0, 1] * (len(got) // 2)
    for port in (0, 1):
        assert runs(got, port) == [(40, 300_000, False), (320_040, 7, False), (320_047, 300_000, True)]
        assert np.array_equal(*(np.concatenate([c.iq for c in each[port::2]]) for each in (got, chunks)))
    assert zarr.open_array(tmp_path / "a.zarr" / "iq1", mode="r").dtype == ("int16" if integer else "complex64")
    assert not caplog.text


def test_silence_is_stored_and_overload_clips_instead_of_wrapping(tmp_path, caplog):
    iq = np.zeros(N + 2, np.complex64)
    iq[N:] = 1 - 1j, 3e38 - 3e38j
    got = read_all(open_recording(record(tmp_path / "a.zarr", [chunk_of(iq)])))
    assert got[N - 1 :].tolist() == [0, 32767 / 32768 - 1j, 32767 / 32768 - 1j]
    assert len(caplog.messages) == 1 and "are clipped" in caplog.text


def test_a_crash_between_any_two_writes_leaves_only_real_samples(tmp_path, monkeypatch, caplog):
    iq, path, snapshots = radio_iq(2 * N + 1000), tmp_path / "a.zarr", []
    store = zarr.storage.LocalStore.set

    async def store_and_copy(self, key, value):
        await store(self, key, value)
        unfinished = shutil.ignore_patterns("*.partial")  # zarr's other threads rename these under us
        snapshots.append(shutil.copytree(path, tmp_path / f"{len(snapshots)}.zarr", ignore=unfinished))

    monkeypatch.setattr(zarr.storage.LocalStore, "set", store_and_copy)
    record(path, [chunk_of(iq[: N + 9]), chunk_of(iq[N + 9 :], 2 * N)])
    lengths = []
    for snapshot in snapshots:
        try:
            recording = open_recording(snapshot)
        except SfstreamError as error:
            assert "holds no samples" in str(error)
            lengths.append(0)
            continue
        got = read_all(recording)
        assert np.array_equal(got, iq[: len(got)])
        assert zarr.open_array(snapshot / "iq0", mode="r").shape[0] == len(got)
        assert [start for start, _, _ in runs(recording.chunks())] == [0, 2 * N][: 1 + (len(got) > N)]
        lengths.append(len(got))
    assert lengths == sorted(lengths)
    assert set(lengths) == {0, N, 2 * N, len(iq)}
    assert not caplog.text


def test_kill_9(tmp_path, caplog):
    script = """
import itertools, sys
from recording_helpers import chunk_of, radio_iq, record
def chunks(iq=radio_iq(100_000)):
    for index in itertools.count():
        print(flush=True)
        yield chunk_of(iq, index * len(iq))
record(sys.argv[1], itertools.islice(chunks(), 300))
sys.stdin.read()
"""
    command = [sys.executable, "-c", script, tmp_path / "a.zarr"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=ROOT / "tests") as child:
        assert child.stdout.read(11) == b"\n" * 11
        child.kill()
    assert child.returncode == -signal.SIGKILL
    got = read_all(open_recording(tmp_path / "a.zarr"))
    assert len(got) >= 3 * N
    assert np.array_equal(got, np.resize(radio_iq(100_000), len(got)))
    assert not caplog.text


@pytest.mark.parametrize("full_from", ["iq0/c/2/0", "iq0/c/3/0"], ids=["while running", "while closing"])
def test_a_full_disk_keeps_what_was_committed(tmp_path, monkeypatch, full_from):
    iq, store = radio_iq(3 * N + 1000), zarr.storage.LocalStore.set

    async def store_until_full(self, key, value):
        if key == full_from:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        await store(self, key, value)

    monkeypatch.setattr(zarr.storage.LocalStore, "set", store_until_full)
    kept = int(full_from.split("/")[2]) * N
    with pytest.raises(SfstreamError, match=f"No space left on device; its first {kept / 1e6:.1f} s"):
        record(tmp_path / "a.zarr", [chunk_of(iq)])
    assert np.array_equal(read_all(open_recording(tmp_path / "a.zarr")), iq[:kept])


def test_an_error_elsewhere_still_commits_the_rest(tmp_path):
    with pytest.raises(SfstreamError, match="cannot go on at 2e"):
        record(tmp_path / "a.zarr", [chunk_of(radio_iq(10)), Samples(radio_iq(10), 10, 2e6, CENTER_HZ)])
    assert np.array_equal(read_all(open_recording(tmp_path / "a.zarr")), radio_iq(10))


def test_nothing_is_overwritten_unasked_or_before_there_are_samples(tmp_path):
    path = record(tmp_path / "a.zarr", [chunk_of(radio_iq(N + 10))])
    with pytest.raises(SfstreamError, match=r"already exists.*--force"):
        to_zarr(Scripted([]), path, integer=True)
    record(path, [], overwrite=True)
    assert open_recording(path).sample_count == N + 10
    record(path, [chunk_of(radio_iq(5))], overwrite=True)
    assert open_recording(path).sample_count == 5
    assert not (path / "iq0/c/1").exists()


def test_force_does_not_replace_an_ordinary_directory(tmp_path):
    (tmp_path / "notes.txt").write_text("keep")
    with pytest.raises(SfstreamError, match="no Zarr recording"):
        to_zarr(Scripted([]), tmp_path, integer=True, overwrite=True)
    with pytest.raises(SfstreamError, match="there is no directory"):
        to_zarr(Scripted([]), tmp_path / "typo" / "a.zarr", integer=True)


@pytest.mark.parametrize(("scale", "said"), [(1e-6, "too faint"), (50, "are clipped"), (0.3, "")])
def test_floats_that_16_bits_cannot_hold_are_reported_once(tmp_path, caplog, scale, said):
    record(tmp_path / "a.zarr", [chunk_of(radio_iq(100) * np.float32(scale), start) for start in (0, 100)])
    assert len(caplog.messages) == bool(said) and said in caplog.text


def test_a_quiet_radios_exact_codes_are_no_loss(tmp_path, caplog):
    iq = np.resize(np.array([1, -1j, 0], np.complex64) / 32768, 99)
    assert np.array_equal(read_all(open_recording(record(tmp_path / "a.zarr", [chunk_of(iq)]))), iq)
    assert not caplog.text


def test_a_part_keeps_its_sources_time_and_settings(tmp_path):
    began, settings = datetime(2024, 1, 31, 12, tzinfo=UTC), {"listening": {"sfs": [7]}}
    path = record(tmp_path / "a.zarr", [chunk_of(radio_iq(2000))], start_time=began, settings=settings)
    source = open_recording(path, start_s=0.001)
    to_zarr(source, tmp_path / "b.zarr", integer=True)
    source.run()
    part = open_recording(tmp_path / "b.zarr")
    assert (part.start_time, part.first_sample, part.settings) == (began, 1000, settings)
