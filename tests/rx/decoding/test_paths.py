"""A packet reports its paths and jumps, files keep them, and `inspect` draws them."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from recording_helpers import packet
from streamz import Stream

import sfstream
from sfstream import Impairments, Jump, Paths, RadioPath, SfstreamError, plan, read_packets, simulate, to_file
from sfstream.inspection.observation import Observation
from sfstream.inspection.picture import draw
from sfstream.rx.decoding.path_resolution import resolve
from sfstream.stream import graph

SENT = plan("hello", sf=9, m=1)


@pytest.mark.parametrize("delay", [0.1, 0.25, 0.5, 0.8])
def test_one_path_between_two_chips_is_one(delay):
    taps = tuple(k for k in range(-4, 5) if np.sinc(k - delay) ** 2 > 0.02 * np.sinc(0.5) ** 2)
    gains = np.exp(1j * np.arange(20))[:, None] * np.sinc(np.array(taps) - delay)
    assert resolve(Paths(taps, gains, np.zeros(gains.shape)), 4096).powers == pytest.approx(np.ones((20, 1)), abs=0.1)


def test_the_receiver_finds_three_paths_where_they_are():
    air = simulate(SENT, 10, impairments=Impairments(echo_s=14e-6), gap_s=0.05, seed=1)
    (heard,) = sfstream.receive(air, air.channels)
    rays = sorted((ray.delay_s * 1e6, 20 * math.log10(abs(ray.gain[0]))) for ray in air.emission(0).rays)
    assert np.array([(path.delay_us, path.power_db) for path in heard.paths]) == pytest.approx(np.array(rays), abs=1.2)


def test_a_jump_has_its_time_and_size_and_is_no_drift():
    impairments = Impairments(drift_hz_s=200, settling_s=math.inf, jump_hz=-120, jump_s=0.06)
    air = simulate(SENT, 10, impairments=impairments, exact=True, gap_s=0.05)
    (heard,) = sfstream.true_sync(air.channelize(air.channels[0])).combine_quasi_sf().block_decode()
    assert heard.jumps == (Jump(pytest.approx(0.11, abs=0.002), pytest.approx(-120, abs=1)),)
    assert (heard.paths, heard.drift_hz_s) == ((RadioPath(0, 0),), pytest.approx(200, abs=5))


@pytest.mark.parametrize("name", ["a.jsonl", "a.msgpack"])
def test_files_keep_them(tmp_path, name):
    full = packet(paths=(RadioPath(0.0, -1.25), RadioPath(5.5, -6.0)), jumps=(Jump(1.234567, -80.5),))
    to_file(source := Stream(), tmp_path / name)
    graph.run([source], lambda: source.emit(full))
    assert set(read_packets(tmp_path / name)) == {full}
    assert full.as_dict()["jumps"] == [{"time_s": 1.234567, "size_hz": -80.5}]


@pytest.mark.parametrize("paths", [3, [3], [{"delay_us": 1}], [{"delay_us": 1, "power_db": "2"}]])
def test_malformed_paths_are_refused(tmp_path, paths):
    (tmp_path / "a.jsonl").write_text(json.dumps(packet().as_dict() | {"paths": paths}))
    with pytest.raises(SfstreamError, match="as its paths"):
        list(read_packets(tmp_path / "a.jsonl"))


def test_inspect_draws_them(tmp_path):
    air = simulate(SENT, 10, impairments=Impairments(echo_s=14e-6), gap_s=0.05, seed=1)
    sfstream.to_zarr(air, tmp_path / "a.zarr", integer=False)
    air.run()
    recording = sfstream.open_recording(tmp_path / "a.zarr")
    observation = Observation(recording, air.channels)
    recording.run()
    heard = observation.subject = replace(observation.subject, jumps=(Jump(0.1, -120.0),))
    _, _, carrier, *_, paths = draw("a.zarr", observation, []).get_axes()
    assert (carrier.lines[1].get_xdata()[0], carrier.texts[0].get_text()) == (0.1, "jump, -120 Hz")
    assert [line.get_ydata().mean() for line in paths.lines] == pytest.approx(
        [p.power_db for p in heard.paths], abs=0.5
    )
