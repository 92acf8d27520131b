"""Branches in several processes."""

import multiprocessing

import numpy as np
import pytest

import sfstream
from sfstream import Channel, SfstreamError
from sfstream.io.radio.overload import Overload
from sfstream.pipeline.cores.spreading import shares
from sfstream.protocols.transmission import transmission
from sfstream.sim.link import CHANNELS, noise, radiate
from sfstream.stream import graph

RATE_HZ, CENTER_HZ, OFFSETS_HZ = 1e6, 433.92e6, (-200e3, 0, 200e3)
BAND = [Channel(CENTER_HZ + offset_hz, 125e3, sf) for offset_hz in OFFSETS_HZ for sf in (7, 8)]


def source(chunk=2**15):
    rng = np.random.default_rng(0)
    samples = noise(1_000_000, 0, RATE_HZ, 125e3, rng)
    for index in range(10):
        sent = transmission(
            bytes([index]), "lora", sf=7 + index % 2, bandwidth_hz=125e3, sync_word=0x12 + 0x22 * (index == 9)
        )
        packet = radiate(sent, RATE_HZ, rng, CHANNELS["crystal"].draw(rng), offset_hz=OFFSETS_HZ[index % 3])
        samples[20_000 + 90_000 * index :][: len(packet)] += packet
    return sfstream.from_array(samples, RATE_HZ, CENTER_HZ, chunk)


@pytest.mark.parametrize("cores", [2, 4])
@pytest.mark.parametrize("chunk", [2**15, 10**6])
def test_several_cores_give_the_packets_of_one(cores, chunk):
    alone, spread = (
        list(sfstream.receive(source(chunk), BAND)),
        sfstream.receive(air := source(chunk), BAND, cores=cores),
    )
    assert sorted(spread, key=lambda each: each.time_s) == sorted(alone, key=lambda each: each.time_s)
    assert len(alone) == 9 and [each.sync_word for each in graph.overheard(air)] == [0x34]
    assert not multiprocessing.active_children()


def test_a_frequency_stays_in_one_process_if_it_can():
    assert shares(BAND, 3) == [BAND[:2], BAND[2:4], BAND[4:]]
    assert sorted(map(len, shares(BAND, 4))) == [1, 1, 2, 2]


def test_an_error_in_a_worker_names_its_cause():
    with pytest.raises(SfstreamError, match="outside the sampled band"):
        list(sfstream.receive(source(), [*BAND, Channel(868e6)], cores=2))
    assert not multiprocessing.active_children()


def test_a_workers_death_is_an_error():
    packets = sfstream.receive(source(), BAND, cores=2)
    multiprocessing.active_children()[0].kill()
    with pytest.raises(SfstreamError, match="died with code -9"):
        list(packets)


def test_work_is_shed_as_a_backlog_grows_and_taken_back_slowly(caplog):
    overload = Overload(queue_s=8)
    assert [overload.update(backlog, 1) for backlog in (0.1, 0.3, 0.4, 0.8, 0.3)] == [0, 0, 1, 3, 3]
    assert [overload.update(0, 3) for _ in range(6)] == [3, 2, 2, 1, 1, 0]
    assert len(caplog.records) == 2


def test_a_backlog_that_drains_by_itself_sheds_nothing():
    overload = Overload(queue_s=8)
    assert not any(overload.update(backlog, 0.1) for backlog in [0, *np.linspace(0.7, 0, 80)])
