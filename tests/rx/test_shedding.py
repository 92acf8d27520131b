"""Giving up the least promising work first, and one budget for many branches."""

import numpy as np
import pytest
from receiving import on_air

import sfstream
from sfstream import Channel
from sfstream.pipeline import Pipeline
from sfstream.protocols.transmission import transmission
from sfstream.sim.link import noise
from sfstream.stream import graph

CHANNEL = Channel(sf=9)
PACKETS = {b"faint": ({"m": 4}, -25.5), b"usual": ({"protocol": "lora"}, -16), b"loud": ({"protocol": "lora"}, 0)}


def air():
    sent = [(transmission(payload, sf=9, **mode), snr_db) for payload, (mode, snr_db) in PACKETS.items()]
    parts = [on_air(each, snr_db, 1, lead_s=0.3, trail_s=0.3)[0] for each, snr_db in sent]
    return np.concatenate([part / part[:1000].std() for part in parts])


@pytest.mark.parametrize(("level", "lost"), [(0, set()), (1, set()), (2, {b"faint"}), (3, {b"faint", b"usual"})])
def test_the_faintest_packets_go_first(level, lost):
    source = sfstream.from_array(air(), 500e3)
    packets = sfstream.receive(source, CHANNEL)
    graph.shed(source, level)
    assert {packet.payload for packet in packets if packet.verified} == set(PACKETS) - lost


def test_full_work_resumes():
    source = sfstream.from_array(air(), 500e3, chunk=2**14)
    packets = sfstream.receive(source, CHANNEL)
    graph.shed(source, 3)
    sink = source.sink(lambda chunk: graph.shed(source, 3 * (chunk.start < 145_000)))
    assert {packet.payload for packet in packets if packet.verified} == set(PACKETS)
    sink.destroy()


def test_many_branches_share_one_budget():
    samples = noise(2_000_000, 0, 500e3, 250e3, np.random.default_rng(0))

    def candidates(branches):
        stages = sfstream.load_pipeline().shared_by(branches).stages[:4]
        front = Pipeline("front", "", stages).build(sfstream.from_array(samples, 500e3), Channel())
        return sum(len(each.candidates) for each in front)

    assert candidates(8) == candidates(1) == pytest.approx(6 * candidates(48), rel=0.4)
