"""`max_ppm` reaches past a quarter of the bandwidth, and each packet is still reported once."""

import json
from dataclasses import replace

import numpy as np
import pytest
from recording_helpers import packet
from streamz import Stream

from sfstream import Channel, Impairments, Samples, from_array, fuse_gateways, plan, receive, simulate
from sfstream.io.bursts.reader import read_bursts
from sfstream.operators.merge import merge
from sfstream.rx.branches import with_branches

WIDE = Channel(sf=7, bandwidth_hz=62.5e3, max_ppm=90)  # a quarter of the bandwidth is 36 ppm


def air(ppm, gap_s=0.03, **options):
    sent = plan("far", "lora", sf=7, bandwidth_hz=62.5e3)
    return simulate(sent, 10, impairments=Impairments(ppm), exact=True, gap_s=gap_s, **options)


@pytest.mark.parametrize(("ppm", "steps"), [(36, [0]), (37, [0, -1, 1]), (93, [0, -1, 1]), (94, [0, -1, 1, -2, 2])])
def test_there_are_just_enough_branches(ppm, steps):
    assert [each.offset_hz for each in with_branches([replace(WIDE, max_ppm=ppm)])] == [25e3 * s for s in steps]


def test_their_number_is_bounded(caplog):
    assert len(with_branches([Channel(915e6, 7.8e3, max_ppm=200)])) == 25
    assert "only as far as 43 ppm" in caplog.text
    assert len(with_branches([replace(WIDE, freq_hz=430e6 + 1e5 * n) for n in range(100)])) <= 256


@pytest.mark.parametrize(("ppm", "pipeline"), [(29, "default"), (-80, "default"), (60, "lora")])
def test_a_packet_arrives_once_with_its_whole_offset(ppm, pipeline):
    (heard,) = receive(air(ppm), WIDE, pipeline)
    assert (heard.payload, heard.verified, heard.freq_hz) == (b"far", True, WIDE.freq_hz)
    assert heard.cfo_hz == pytest.approx(433.92 * ppm, abs=300)


def test_gateways_are_fused_on_a_side_branch_that_one_of_them_cannot_hold():
    (heard,) = fuse_gateways([air(60), air(60, gap_s=0.04), noise()], WIDE)
    assert (heard.payload, heard.gateways) == (b"far", 2)


def noise():
    return from_array(np.random.default_rng(0).normal(0, 0.1, (8000, 2)), 62.5e3)


@pytest.mark.parametrize("states_its_rate", [True, False])
def test_branches_outside_the_band_are_left_out_with_one_warning(caplog, states_its_rate):
    source = air(5, rate_hz=80e3)
    packets = receive(source if states_its_rate else source.map(lambda chunk: chunk), WIDE)
    assert [heard.payload for heard in packets] == [b"far"]
    assert caplog.text.count("cannot hold every carrier within 90 ppm") == 1


def test_a_failed_packet_waits_for_a_better_hearing():
    clock, streams, out = Stream(), {branch: Stream() for branch in with_branches([WIDE])}, []
    merge(streams, [clock]).sink(out.append)
    middle, below, above = streams.values()
    good, weak = (
        packet(time_s=1.0, duration_s=0.1),
        packet(time_s=2.0, duration_s=0.1, verified=False, level_dbfs=-40.0),
    )
    middle.emit(replace(good, verified=False, payload=b"alias"))
    above.emit(good)
    middle.emit(weak)
    below.emit(strong := replace(weak, level_dbfs=-30.0))
    assert out == [good]
    clock.emit(Samples(np.zeros(1), 5000, 1000.0, 0.0))
    assert out == [good, strong]


def test_two_nodes_that_say_the_same_at_once_are_both_reported():
    streams, out = {branch: Stream() for branch in with_branches([WIDE])}, []
    merge(streams, []).sink(out.append)
    for stream, node in zip(streams.values(), (1, 2, 2), strict=True):
        stream.emit(packet(node=node))
    assert [each.node for each in out] == [1, 2]


def test_recordings_and_bursts_carry_the_limits(run_command, tmp_path):
    recording, bursts = tmp_path / "a.zarr", tmp_path / "a.bursts"
    words = "--protocol lora --sf 7 --bw 62.5k --snr 10 --gap 0.03 --channel dongle --drift 150 --seed 4 --json"
    made = run_command("simulate", recording, *words.split())
    truth = json.loads(made.out)
    assert abs(truth["crystal_ppm"]) > 45 and made.err.endswith("--max-ppm 71 --max-drift 150\n")
    heard = run_command("replay", recording, "--bursts", bursts, "--json")
    header = next(read_bursts(bursts))
    assert [(c.max_ppm, c.max_drift_hz_s, c.offset_hz) for c in header.channels] == [
        (71, 150, hz) for hz in (0, -25e3, 25e3)
    ]
    for done in (heard, run_command("fuse", bursts, "--json")):
        assert "offsets to 71 ppm, drift to 150 Hz/s" in done.err
        assert json.loads(done.out)["cfo_hz"] == pytest.approx(433.92 * truth["crystal_ppm"], abs=200)


def test_a_sweep_listens_as_far_as_it_is_told(run_command, tmp_path):
    words = "--protocol lora --sf 7 --bw 31.25k --channel dongle --snr 10 --trials 3 --workers 0 --max-ppm 75"
    assert "100% (" in run_command("sweep", tmp_path / "out", *words.split()).out
