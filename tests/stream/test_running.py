"""Iterating, running and stopping a chain."""

import asyncio
import threading
from itertools import count

import numpy as np
import pytest
from streamz import Stream
from toy_operators import packet

import sfstream
from sfstream import Channel, Operator, Samples, SfstreamError, from_array, fuse_gateways, plan, receive, simulate

PLANS = [plan(text, "lora", sf=7) for text in ("one", "two", "three")]


class Endless(sfstream.Source):
    read, closed = 0, False

    def chunks(self):
        try:
            for self.read in count(1):
                assert self.read < 1000, "it was never stopped"
                yield Samples(np.ones(10, np.complex64), 10 * self.read, 1e6, 433.92e6)
        finally:
            self.closed = True


class starts(Operator):
    closed = 0

    def process(self, chunk):
        yield chunk.start

    def flush(self):
        yield "end"

    def close(self):
        self.closed += 1


def ten_chunks(rate_hz=1e6):
    return from_array(np.ones(10, complex), rate_hz, chunk=1)


def test_a_loop_reads_no_further_than_it_must_and_break_ends_the_stream():
    node = starts(source := Endless())
    seen = node.sink_to_list()
    for start in node.filter(lambda start: start != 10).map(str):
        assert (start, source.read, source.closed) == ("20", 2, False)
        break
    assert (seen, source.closed, node.closed) == ([10, 20, "end"], True, 1)


def test_a_loop_gets_what_the_end_flushes_and_leaves_nothing_attached():
    node = starts(ten_chunks())
    assert list(node) == list(node) == [*range(10), "end"]
    assert not list(node.downstreams)


def test_a_loop_gets_the_items_before_a_fault_and_then_the_fault():
    class faulty(Operator):
        def process(self, chunk):
            yield "last words"
            raise KeyError("oops")

    items = iter(faulty(ten_chunks()))
    assert next(items) == "last words"
    with pytest.raises(SfstreamError, match="KeyError"):
        next(items)


def test_run_works_anywhere_in_a_chain_and_feeds_several_sources_in_step():
    slow, fast, times = ten_chunks(1.0), ten_chunks(4.0), []
    slow.union(fast).sink(lambda chunk: times.append(chunk.start / chunk.rate_hz)).run()
    assert len(times) == 20 and times == sorted(times)


@pytest.mark.parametrize("from_thread", [False, True])
def test_stop_ends_the_stream_in_good_order_and_the_source_can_run_again(from_thread):
    node = starts(source := Endless())

    def stop_at_30(start):
        if start == 30 and from_thread:
            (thread := threading.Thread(target=source.stop)).start()
            thread.join()
        elif start == 30:
            node.stop()

    node.sink(stop_at_30)
    assert list(node) == list(node) == [10, 20, 30, "end"]
    assert source.closed


async def store(item):
    await asyncio.sleep(0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("behind", [lambda source: source, starts])
@pytest.mark.parametrize(("node", "function"), [("sink", store), ("sink", lambda x: store(x)), ("map", store)])
def test_async_functions_are_refused(behind, node, function):
    with pytest.raises(SfstreamError, match="store is async"):
        getattr(behind(ten_chunks()), node)(function).run()


def test_a_node_that_needs_the_event_loop_is_named():
    with pytest.raises(SfstreamError, match=r"^partition would put the graph on streamz's event loop"):
        list(starts(ten_chunks()).partition(2))


def test_a_stream_without_a_source_is_not_iterable_and_streamz_still_tells_a_stream_from_a_list():
    first, second = Stream(), Stream()
    with pytest.raises(SfstreamError, match="no sfstream source"):
        first.run()
    pairs = first.combine_latest(second, emit_on=first).sink_to_list()
    second.emit(1), first.emit(2), second.emit(3)
    assert pairs == [(2, 1)] and not np.iterable(first)


def test_break_leaves_a_whole_file(tmp_path):
    packets = Endless().map(lambda chunk: packet(time_s=chunk.start))
    sfstream.to_file(packets, tmp_path / "a.msgpack")
    assert next(iter(packets)) == packet(time_s=10)
    assert list(sfstream.read_packets(tmp_path / "a.msgpack")) == [packet(time_s=10)]


def test_receive_takes_a_path(tmp_path):
    sfstream.to_zarr(simulate(PLANS, 0, gap_s=0.05), tmp_path / "a.zarr", integer=True).run()
    assert [each.payload for each in receive(tmp_path / "a.zarr", Channel(sf=7))] == [b"one", b"two", b"three"]


@pytest.mark.parametrize("ending", ["break", "stop"])
def test_fused_gateways_are_iterated_and_stopped_alike(ending):
    gateways = [simulate(PLANS, snr_db, gap_s=2.5, rate_hz=250e3, impairments="ideal") for snr_db in (0, 3)]
    packets, read = fuse_gateways(gateways, Channel(sf=7)), gateways[0].map(lambda chunk: chunk.start).sink_to_list()
    for each in packets.filter(lambda each: each.verified):
        assert (each.payload, each.gateways) == (b"one", 2)
        if ending == "break":
            break
        packets.stop()
    assert 0 < read[-1] / 250e3 < gateways[0].truth[1].time_s


def test_a_radio_is_iterated_while_it_is_silent_and_released_by_break(soapy_driver, tmp_path, monkeypatch):
    monkeypatch.setattr("sfstream.io.radio.reader.SILENCE_S", 0.2)
    radio = sfstream.Radio("sftest,speed=0,faults=timeout@0.1:1000", Channel())
    for item in starts(radio):
        if item == "end":
            assert radio._reader.is_alive()
            break
    assert item == "end" and not radio._reader.is_alive()
