"""A pipe's chunks are sized by time, and by what is waiting."""

import os
import sys
import threading
import wave

import numpy as np
import pytest

from sfstream import Channel, open_recording, receive
from sfstream.io.recordings import pipes
from sfstream.protocols.transmission import transmission
from sfstream.sim.link import bury, radiate


@pytest.fixture
def writer(monkeypatch):
    """Of standard input."""
    ends = os.pipe()
    with open(ends[0]) as reader, open(ends[1], "wb", buffering=0) as writer:  # noqa: PTH123
        monkeypatch.setattr(sys, "stdin", reader)
        yield writer


@pytest.mark.parametrize("rate_hz", [125e3, 2e6])
def test_five_milliseconds_are_handed_on_at_any_rate(writer, monkeypatch, rate_hz):
    monkeypatch.setattr(pipes, "STALL_S", 600)
    count, chunks = round(0.005 * rate_hz), open_recording("-", format="cs8", rate_hz=rate_hz).chunks()
    for start in (0, count):
        writer.write(bytes(2 * count))
        chunk = next(chunks)
        assert (chunk.start, len(chunk.iq)) == (start, count)


def test_a_stall_hands_on_whole_samples_and_keeps_the_rest(writer):
    iq, chunks = np.arange(10, dtype=np.complex64), open_recording("-", format="cf32", rate_hz=1e6).chunks()
    writer.write(iq.tobytes()[:29])
    assert np.array_equal(next(chunks).iq, iq[:3])
    writer.write(iq.tobytes()[29:])
    assert np.array_equal(next(chunks).iq, iq[3:])


def test_samples_that_came_with_a_header_do_not_wait(writer, tmp_path):
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((2, 3, 48_000, 0, "NONE", ""))
        file.writeframes(bytes(6 * 48_000))
    writer.write((tmp_path / "a.wav").read_bytes()[:2000])
    assert len(next(open_recording("-", format="wav").chunks()).iq) == (2000 - 44) // 6


def test_all_that_is_waiting_is_one_chunk(writer):
    writer.write(bytes(16_000))
    assert len(next(open_recording("-", format="cs8", rate_hz=125e3).chunks()).iq) == 8000


def test_a_wrong_format_is_noticed_across_small_chunks(writer, caplog):
    chunks = open_recording("-", format="cs16", rate_hz=1e3).chunks()
    for piece in np.random.default_rng(0).normal(0, 0.1, (200, 100)).astype(np.float32):
        writer.write(piece.tobytes())
        next(chunks)
    assert caplog.text.count("look like cf32") == 1


@pytest.mark.parametrize(("count", "block_s"), [(8, 0.005), (16, 0.02), (48, 0.05)])
def test_many_branches_get_longer_chunks(writer, count, block_s):
    source = open_recording("-", format="cs8", rate_hz=2e6, center_hz=434e6)
    receive(source, [Channel(434e6 + 1e4 * each, sf=7) for each in range(count)])
    assert source.storage.block_s == pytest.approx(block_s)


def test_a_workers_packet_comes_while_the_pipe_is_idle(writer):
    rng = np.random.default_rng(0)
    samples = bury(radiate(transmission(b"now", "lora", sf=7), 500e3, rng), 10, 500e3, 250e3, rng, 0.05, 2)
    source = open_recording("-", format="cf32", rate_hz=500e3, center_hz=433.92e6)
    heard, in_time = threading.Event(), []
    packets = receive(source, [Channel(sf=7), Channel(sf=8)], cores=2)
    packets.sink(lambda packet: heard.set())

    def feed():
        writer.write(samples.astype(np.complex64).tobytes())
        in_time.append(heard.wait(60))
        source.stop()
        os.write(writer.fileno(), bytes(8))  # the workers hold its end open too

    threading.Thread(target=feed, daemon=True).start()
    source.run()
    assert in_time == [True]
