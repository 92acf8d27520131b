"""Each fault, injected by the test driver through the real library."""

import time

import numpy as np
import pytest

from sfstream import Channel, SfstreamError
from sfstream.io.radio import reader as soapy_reader
from sfstream.io.radio.source import Radio
from sfstream.io.radio.timeline import Timeline
from sfstream.stream.source import CHUNK_SAMPLES


def runs(chunks):
    """Each unbroken stretch as [start, samples, resync]."""
    found = []
    for chunk in chunks:
        if found and not chunk.resync and chunk.start == found[-1][0] + len(found[-1][1]):
            found[-1][1] = np.concatenate([found[-1][1], chunk.iq])
        else:
            found.append([chunk.start, chunk.iq, chunk.resync])
    return found


def stream(bench, count, **arguments):
    """The first `count` samples, with the centre on the file's so that they come unchanged."""
    with Radio(bench.device(**arguments), Channel(), center_hz=433.92e6) as radio:
        chunks = []
        for chunk in radio.chunks():
            chunks.append(chunk)
            if radio.health.samples >= count:
                radio.stop()
    return runs(chunks), radio.health


@pytest.mark.parametrize("faults", ["", "short@0.05:0.1", "timeout@0.15:0.1"])
def test_short_reads_and_brief_time_outs_lose_nothing(bench, monkeypatch, faults):
    monkeypatch.setattr(soapy_reader, "SILENCE_S", 600)
    air = bench.play_noise(0.35)
    ((start, iq, resync),), health = stream(bench, len(air), faults=faults)
    assert (start, resync, health.lost_samples, health.reconnects) == (0, False, 0, 0)
    np.testing.assert_array_equal(iq, air)
    assert health.level_dbfs == pytest.approx(-20, abs=0.2)


@pytest.mark.parametrize(("kind", "overflows"), [("overflow", 1), ("corrupt", 1), ("skip", 0)])
@pytest.mark.parametrize("model", ["b210", "rtlsdr"])
def test_time_stamps_give_a_gap_its_length(bench, model, kind, overflows):
    air = bench.play_noise(0.3)
    (before, after), health = stream(bench, 280_000, model=model, faults=f"{kind}@0.15:0.02")
    assert (len(before[1]), after[0], after[2]) == (150_000, 170_000, False)
    np.testing.assert_array_equal(np.r_[before[1], after[1]], np.r_[air[:150_000], air[170_000:]])
    assert (health.lost_samples, health.overflows) == (20_000, overflows)


def test_without_time_stamps_an_overflow_resynchronises_and_says_so_once(bench, caplog):
    bench.play_noise(0.3)
    found, _ = stream(bench, 260_000, model="hackrf", faults="overflow@0.05:0.02+overflow@0.2:0.02")
    assert [(start, resync) for start, _, resync in found] == [(0, False), (50_000, True), (180_000, True)]
    assert caplog.text.count("no time stamps") == 1


def test_a_reset_clock_resynchronises(bench):
    bench.play_noise(0.3)
    found, _ = stream(bench, 300_000, faults="clock@0.15")
    assert [(start, resync) for start, _, resync in found] == [(0, False), (150_000, True)]


def test_stamps_that_keep_stepping_back_are_given_up(caplog):
    timeline = Timeline(1e6)
    placed = [timeline.place(1000, read * 900_000) for read in range(6)]
    assert placed == [(0, False), (1000, True), (2000, True), (3000, True), (4000, False), (5000, False)]
    assert "ignored from here on" in caplog.text


def read_buffers(timeline, ticks, buffer=131_072, pieces=(131_072,), flagged=True):
    """Buffers stamped with these counts of microseconds, read in pieces whose stamps are right within each."""
    placed = []
    for tick in ticks:
        done = 0
        for piece in pieces:
            placed.append(timeline.place(piece, (tick + done) * 1000, flagged and done + piece < buffer))
            done += piece
    return placed


@pytest.mark.parametrize("ticks_per_sample", [2, 4, 1.001])
@pytest.mark.parametrize(("buffer_samples", "flagged"), [(131_072, False), (1024, True)])
def test_stamps_that_outrun_the_samples_never_make_a_gap(caplog, ticks_per_sample, buffer_samples, flagged):
    """Either the buffers' size or the flag on their pieces shows that agreement within one proves nothing."""
    timeline, ticks = Timeline(1e6, buffer_samples), [round(131_072 * n * ticks_per_sample) for n in range(20)]
    placed = read_buffers(timeline, ticks, pieces=[32_768] * 4, flagged=flagged)
    assert placed == [(32_768 * n, False) for n in range(80)]
    assert caplog.text.count("ignored from here on") == 1


def test_stamps_that_drift_too_slowly_for_the_first_read_to_tell_make_no_gap():
    timeline, starts = Timeline(1e6, 1000), [0, *range(1000, 2_000_000, 100_000)]
    placed = [timeline.place(100_000 if start else 1000, start * 1001) for start in starts]
    assert placed == [(start, False) for start in starts]


@pytest.mark.parametrize("buffers_before", [1, 20])
def test_an_overflow_under_false_stamps_resynchronises_and_gets_no_length(buffers_before):
    timeline = Timeline(1e6, 131_072)
    read_buffers(timeline, [262_144 * n for n in range(buffers_before)])
    timeline.overflowed()
    placed = read_buffers(timeline, [262_144 * n for n in range(40, 43)])
    assert placed == [(131_072 * (buffers_before + n), n == 0) for n in range(3)]


def test_a_loss_before_the_stamps_are_believed_is_made_up_once_they_are():
    placed = read_buffers(Timeline(1e6, 1000), [0, 5000, 6000, 7000], 1000, [1000])
    assert placed == [(0, False), (1000, False), (6000, False), (7000, False)]


def test_an_honest_driver_that_loses_samples_again_and_again_keeps_every_gap(caplog):
    timeline, starts = Timeline(1e6, 1000), [0, 1000]
    for _ in range(30):
        starts += [starts[-1] + 1500, starts[-1] + 2500]
    assert read_buffers(timeline, starts, 1000, [1000]) == [(start, False) for start in starts]
    for start in range(starts[-1] + 1500, 150_000, 1500):
        timeline.overflowed()
        assert timeline.place(1000, start * 1000) == (start, False)
    assert not caplog.text


def test_rounded_stamps_far_from_zero_make_no_gaps():
    timeline = Timeline(3e6)
    placed = [timeline.place(1000, 1_800_000_000 * 10**9 + read * 10**6 // 3) for read in range(1000)]
    assert placed == [(1000 * read, False) for read in range(1000)]


@pytest.mark.parametrize("kind", ["unplug", "error", "hang", "empty"])
def test_a_lost_radio_is_reopened_with_its_settings(bench, monkeypatch, caplog, kind):
    monkeypatch.setattr(soapy_reader, "SILENCE_S", 0.1)
    air = bench.play_noise(0.4)
    (before, after), health = stream(bench, 350_000, faults=f"{kind}@0.15:0.05")
    assert (len(before[1]), after[2]) == (150_000, True) and after[0] > 150_000
    np.testing.assert_array_equal(after[1], air[200_000:])
    assert health.reconnects >= 1 and "reconnecting" in caplog.text
    events = bench.events()
    assert events.count("gain 0 46") == events.count("open") == events.count("close") >= 2


def test_attempts_to_reconnect_slow_down_to_a_limit(bench, monkeypatch):
    waits_s = []
    monkeypatch.setattr(soapy_reader.Reader, "_wait", lambda self, seconds: waits_s.append(seconds) or len(waits_s) < 8)
    with Radio(bench.device(faults="unplug@0.01:600"), Channel()) as radio:
        assert sum(len(chunk.iq) for chunk in radio.chunks()) == 10_000
    assert waits_s == [0.25, 0.5, 1, 2, 4, 8, 8, 8]


def test_only_a_steady_connection_resets_the_back_off(bench, monkeypatch):
    waits_s = []
    monkeypatch.setattr(soapy_reader, "STEADY_S", 0.1)
    monkeypatch.setattr(soapy_reader.Reader, "_wait", lambda self, seconds: waits_s.append(seconds) or len(waits_s) < 3)
    with Radio(bench.device(faults="error@0.01+error@0.02+error@0.2"), Channel()) as radio:
        radio.run()
    assert waits_s == [0.25, 0.5, 0.25]


def test_the_duration_runs_out_during_an_outage_too(bench):
    with (
        Radio(bench.device(faults="unplug@0:600"), Channel(), duration_s=0.3) as radio,
        pytest.raises(SfstreamError, match="delivered no samples"),
    ):
        radio.run()


def test_reading_goes_on_while_the_graph_is_stuck_and_the_queue_stays_bounded(bench, monkeypatch, caplog):
    monkeypatch.setattr(soapy_reader, "QUEUE_BYTES", 3 * 800_000)
    monkeypatch.setattr(soapy_reader, "SILENCE_S", 600)
    with Radio(bench.device(length=1), Channel()) as radio:
        radio.start()
        while "end" not in bench.events():
            time.sleep(0.01)
        radio.stop()
        chunks = list(radio.chunks())
    start, iq, _ = runs(chunks)[0]  # the block that was being filled may follow, after a gap
    assert start == 0 and 200_000 < len(iq) <= 300_000
    assert radio.health.dropped_samples == 1_000_000 - radio.health.samples
    assert len(chunks) <= 3 and max(len(chunk.iq) for chunk in chunks) <= CHUNK_SAMPLES
    assert caplog.text.count("not keeping up") == 1


@pytest.mark.parametrize(("format", "step"), [("CS16", 2**-15), ("CS8", 2**-7)])
def test_integer_streams_are_scaled_to_one(bench, format, step):
    air = bench.play_noise(0.1)
    ((_, iq, _),), _ = stream(bench, len(air), format=format)
    assert iq.dtype == np.complex64 and np.abs(iq - air).max() < step


def test_clipping_is_counted_and_nans_are_zeroed(bench):
    air = bench.play_noise(0.1)
    air[:1000], air[2000] = 1 - 1j, np.nan
    air.tofile(bench.file)
    ((_, iq, _),), health = stream(bench, len(air))
    assert (health.clipped_samples, health.clipped_share, iq[2000]) == (1000, 0.01, 0)


def test_two_channels_start_together_and_alternate(bench, tmp_path):
    air = bench.play_noise(0.25)
    (-air).tofile(tmp_path / "second.cf32")
    device = bench.device(file1=tmp_path / "second.cf32", faults="overflow@0.15:0.02")
    with Radio(device, Channel(), rx_channels=(0, 1), duration_s=0.25) as radio:
        chunks = list(radio.chunks())
    assert "activate timed" in bench.events()
    assert [(chunk.start, chunk.port) for chunk in chunks] == [(each.start, p) for each in chunks[::2] for p in (0, 1)]
    assert [(start, len(iq)) for start, iq, _ in runs(chunks[::2])] == [(0, 150_000), (170_000, 80_000)]
    for chunk in chunks:
        np.testing.assert_array_equal(chunk.iq, (-1) ** chunk.port * air[chunk.start :][: len(chunk.iq)])


@pytest.mark.parametrize("block_s", [0.01, 0.05])
def test_a_receiver_that_keeps_up_gets_short_chunks(bench, block_s):
    with Radio(bench.device(speed=1), Channel(), duration_s=0.6) as radio:
        radio.lengthen_blocks(block_s)
        assert np.median([len(chunk.iq) for chunk in radio.chunks()]) == block_s * radio.rate_hz


def test_the_level_is_that_of_the_last_tenth_of_a_second(bench):
    air = bench.play_noise(0.6)
    air[:300_000] *= 3
    air[-50_000:] = 0
    air.tofile(bench.file)
    _, health = stream(bench, len(air), speed=1)
    assert health.level_dbfs == pytest.approx(-23, abs=1.5)
