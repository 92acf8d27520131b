"""Spans against a serial run, without Dask. Everything here is simulated."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import zarr
from recording_helpers import record

from sfstream import Channel, Samples, open_recording, receive
from sfstream.phy.modem import BANDWIDTHS_HZ
from sfstream.pipeline.archive import spans
from sfstream.pipeline.archive.entries import Entry
from sfstream.pipeline.archive.hearing import hear
from sfstream.pipeline.archive.spans import Span, lead_in_s, split
from sfstream.protocols.transmission import transmission
from sfstream.rx.frontend.interference import suppressor
from sfstream.rx.sync.sync import TrackingAcquirer
from sfstream.sim.link import Impairments, noise, radiate
from sfstream.stream.source import CHUNK_SAMPLES

RATE_HZ, FREQ_HZ = 500e3, 433.92e6
SF7, SF8 = (Channel(FREQ_HZ, RATE_HZ, sf) for sf in (7, 8))


def sending(payload=b"abc", protocol="sfusion", sf=7):
    return transmission(payload, protocol, sf=sf, m=1, bandwidth_hz=RATE_HZ)


def air(seconds, packets):
    """`packets` are pairs of a first sample and a transmission."""
    rng = np.random.default_rng(3)
    iq = noise(int(seconds * RATE_HZ), 0, RATE_HZ, RATE_HZ, rng)
    for start, sent in packets:
        signal = radiate(sent, RATE_HZ, rng, Impairments(crystal_ppm=rng.uniform(-10, 10)))
        iq[start : start + len(signal)] += signal
    return iq / np.float32(10)


def entry_of(path, channels=(SF7,), **options):
    return Entry.of(str(path), None, open_recording(path, rate_hz=RATE_HZ, center_hz=FREQ_HZ, **options), channels)


def serially(entry):
    recording = entry.open()
    packets = receive(recording, entry.channels).sink_to_list()
    recording.run()
    return packets


def in_spans(entry, *cuts):
    edges = [entry.samples.start, *cuts, entry.samples.stop]
    return [hear(Span(entry, range(*edge)), "default").packets for edge in pairwise(edges)]


def as_raw(folder, iq):
    iq.tofile(folder / "in.cf32")
    return folder / "in.cf32"


def as_zarr(folder, iq):
    return record(folder / "in.zarr", [Samples(iq, 0, RATE_HZ, FREQ_HZ)])


def as_zarr_with_big_chunks(folder, iq):
    zarr.create_array(folder / "in.zarr", data=iq, chunks=(1_000_003,), compressors=None)
    return folder / "in.zarr"


@pytest.mark.parametrize("save", [as_raw, as_zarr, as_zarr_with_big_chunks])
def test_spans_give_the_serial_packets_in_the_serial_order(tmp_path, save):
    cut = 8 * CHUNK_SAMPLES
    short = [(cut + 60_000 * i, sending(bytes([i + 9]), sf=7 + i % 2)) for i in range(-4, 6) if i not in (-1, 0, 1)]
    longest = (cut - 50_000, sending(bytes(range(255)), "lora"))
    entry = entry_of(save(tmp_path, air(5.3, [*short, longest])), (SF8, SF7), start_s=0.0123)
    assert cut - lead_in_s(entry) * RATE_HZ > CHUNK_SAMPLES + entry.samples.start  # so the later span skips some
    serial, (first, second) = serially(entry), in_spans(entry, cut)
    assert [packet.verified for packet in serial] == [True] * 8 and first and second
    assert first + second == serial != sorted(serial, key=lambda packet: packet.time_s)


def test_a_span_of_a_wide_band_is_cut_into_the_chunks_of_a_serial_run(tmp_path, monkeypatch):
    """Or two spans would disagree on who reports a packet near their edge."""
    with (path := tmp_path / "in.cs8").open("wb") as file:
        file.truncate(2 * 32 * CHUNK_SAMPLES)
    channels = [Channel(FREQ_HZ + 1e5 * step, RATE_HZ, 7, "lora") for step in range(-4, 5)]
    entry, starts = Entry.of(str(path), None, open_recording(path, rate_hz=2e6, center_hz=FREQ_HZ), channels), []
    receive(recording := entry.open(), channels)
    serial = [chunk.start for chunk in recording.chunks()]
    monkeypatch.setattr(type(recording), "emit", lambda _, chunk: starts.append(chunk.start))
    for cut in range(28, 32):
        starts.clear()
        hear(Span(entry, entry.samples[cut * CHUNK_SAMPLES :]), "default")
        assert 0 < len(starts) < len(serial) and starts == serial[-len(starts) :]


def test_a_preamble_longer_than_the_lead_in_keeps_its_start(tmp_path):
    pipeline, operators = tmp_path / "long.toml", Path(__file__).with_name("long_memory.py")
    pipeline.write_text(f"version = 1\n[[stage]]\noperator = '{operators}:follow_run'")
    codes = np.zeros((int(22 * RATE_HZ), 2), np.int8)
    codes[int(4 * RATE_HZ) : int(20 * RATE_HZ)] = 1
    codes.tofile(tmp_path / "in.cs8")
    entry = entry_of(tmp_path / "in.cs8")
    assert lead_in_s(entry) < 4
    (packet,) = hear(Span(entry, entry.samples[int(19 * RATE_HZ) :]), str(pipeline)).packets
    assert packet.time_s == 4


def test_two_antennas_are_fused_across_a_cut(tmp_path):
    cut = 7 * CHUNK_SAMPLES
    first = air(4.2, [(cut - 10_000, sending())])
    ports = first, first + noise(len(first), 20, RATE_HZ, RATE_HZ, np.random.default_rng(4))
    chunks = [Samples(iq, 0, RATE_HZ, FREQ_HZ, port=port) for port, iq in enumerate(ports)]
    entry = entry_of(record(tmp_path / "in.zarr", chunks))
    assert cut - lead_in_s(entry) * RATE_HZ > CHUNK_SAMPLES
    (packet,) = serially(entry)
    assert packet.gateways == 2 and in_spans(entry, cut) == [[], [packet]]


@pytest.mark.parametrize("resync", [False, True])
def test_a_packet_that_ends_at_a_long_gap_is_reported_once(tmp_path, resync):
    sent = sending()
    before = air(0.2 + sent.airtime_s + 0.001, [(100_000, sent)])
    after = Samples(air(0.5, [(50_000, sending(b"xyz"))]), 10_000_000, RATE_HZ, FREQ_HZ, resync)
    entry = entry_of(record(tmp_path / "in.zarr", [Samples(before, 0, RATE_HZ, FREQ_HZ), after]))
    serial = serially(entry)
    assert [packet.payload for packet in serial] == [b"abc", b"xyz"]
    assert in_spans(entry, 4_000_000, 9_000_000) == [[], [], serial]


def test_the_last_span_reports_a_packet_before_a_missing_end(tmp_path):
    sent = sending()
    path = as_zarr(tmp_path, air(5, [(CHUNK_SAMPLES - int(sent.airtime_s * RATE_HZ) - 100, sent)]))
    for index in range(1, 10):
        (path / f"iq0/c/{index}/0").unlink()
    entry = entry_of(path)
    (packet,) = serially(entry)
    assert in_spans(entry, 9 * CHUNK_SAMPLES) == [[], [packet]]


def sparse(path, seconds):
    with path.open("wb") as file:
        file.truncate(int(seconds * RATE_HZ) * 2)
    return entry_of(path)


@pytest.mark.parametrize("workers", [1, 2, 7])
def test_a_long_recording_is_shared_evenly_with_little_overlap(tmp_path, workers):
    entry = sparse(tmp_path / "in.cs8", 600)
    found = [span.samples for span in split([entry], workers)]
    assert [run.start for run in found] == [0, *(run.stop for run in found[:-1])] and found[-1].stop == 300_000_000
    assert len(found) % workers == 0 and max(map(len, found)) - min(map(len, found)) <= 1
    assert len(found) * lead_in_s(entry) < 0.06 * 600


def test_short_files_stay_whole_and_gaps_are_no_work(tmp_path):
    chunks = [Samples(np.zeros(1000, np.complex64), start, RATE_HZ, FREQ_HZ) for start in (0, 10**11)]
    entries = [sparse(tmp_path / "a.cs8", 1), entry_of(record(tmp_path / "b.zarr", chunks))]
    assert split(entries, 8) == [Span(entry, entry.samples) for entry in entries]


@pytest.mark.parametrize("bandwidth_hz", BANDWIDTHS_HZ)
def test_the_lead_in_covers_the_receivers_memory(bandwidth_hz):
    held_chips = (suppressor.HOLD_BLOCKS + 2) * suppressor.block_samples(bandwidth_hz) / 2
    assert held_chips <= max(spans.HISTORY_CHIPS, spans.HISTORY_S * bandwidth_hz)
    assert TrackingAcquirer.history_chirps <= spans.HISTORY_CHIRPS
