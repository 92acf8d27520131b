"""Packets that overlap on one channel."""

from dataclasses import replace

import numpy as np
import pytest
from receiving import receive

import sfstream
from sfstream import Channel, SfstreamError
from sfstream.protocols.transmission import transmission
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.cancellation import cancel, canceller
from sfstream.rx.cancellation.rebuilding import rebuild
from sfstream.rx.cancellation.subtraction import subtract_packet
from sfstream.rx.decoding import block_decode
from sfstream.rx.decoding.block_decode import BlockDecode
from sfstream.rx.demodulation.combine_quasi_sf import CombineQuasiSf
from sfstream.rx.receiver import Receiver
from sfstream.rx.sync import acquisition, delimiter
from sfstream.rx.sync.sync import Sync
from sfstream.rx.tracking.estimate_offsets import EstimateOffsets
from sfstream.sim.link import CHANNELS, noise, radiate

RATE_HZ, BANDWIDTH_HZ = 500e3, 250e3
CHANNEL = Channel(sf=9)
KINDS = {
    "lora": {"protocol": "lora", "cr": 5},
    "sfusion": {"m": 2},
    "paper": {"m": 1, "paper": True},
}


def crowd(*packets, seed=0, impairments="crystal", sf=9):
    """Each packet is a payload, its kind, when it starts, and its SNR."""
    rng = np.random.default_rng(seed)
    signals = [
        radiate(transmission(payload, sf=sf, **KINDS[kind]), RATE_HZ, rng, CHANNELS[impairments].draw(rng))
        for payload, kind, *_ in packets
    ]
    starts = [round(start_s * RATE_HZ) for _, _, start_s, _ in packets]
    count = max(start + len(signal) for start, signal in zip(starts, signals, strict=True)) + 20_000
    samples = noise(count, 0, RATE_HZ, BANDWIDTH_HZ, rng)
    for start, signal, (*_, snr_db) in zip(starts, signals, packets, strict=True):
        samples[start : start + len(signal)] += signal * 10 ** (snr_db / 20)
    return samples


def good(packets):
    return sorted(packet.payload for packet in packets if packet.verified is not False)


def without_cancel():
    pipeline = sfstream.load_pipeline()
    return replace(pipeline, stages=pipeline.stages[:-1])


@pytest.mark.parametrize("impairments", ["crystal", "urban", "hot"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_subtraction_leaves_little_more_than_the_noise(kind, impairments):
    samples = crowd((b"a loud one", kind, 0.05, 20), impairments=impairments, sf=10)
    baseband = sfstream.from_array(samples, RATE_HZ).channelize(Channel(sf=10))
    pieces = baseband.sink_to_list()
    (combined,) = baseband.dechirp().window_accumulate().detect().sync().estimate_offsets().combine_quasi_sf()
    left, packet = np.concatenate([piece.iq for piece in pieces]), rebuild(combined.burst, b"a loud one")
    during = slice(*(2 * packet.offsets.start_chip[[3, -1]]).astype(int))
    subtract_packet(left, 0, packet)
    assert np.var(left[during]) < 1.15 * np.var(left[:20_000])


@pytest.mark.parametrize("loud", KINDS)
@pytest.mark.parametrize(("faint", "snr_db"), [("lora", -12), ("sfusion", -19)])
@pytest.mark.parametrize("start_s", [0.03, 0.13])
def test_a_packet_survives_one_that_is_30_db_louder(loud, faint, snr_db, start_s):
    samples = crowd(
        (b"L" * 24, loud, 0.1, snr_db + 30), (b"the faint one" * (1 + (faint == "lora")), faint, start_s, snr_db)
    )
    packets = receive(samples, RATE_HZ, CHANNEL)
    assert len(packets) == len(good(packets)) == 2
    assert good(packets)[0] == b"L" * 24 and good(packets)[1].startswith(b"the faint one")


def staircase():
    return crowd(*((bytes([i]) * 30, "lora", 0.05 + 0.013 * i, 26 - 12 * i) for i in range(4)))


def test_faint_packets_that_follow_each_other_closely_are_not_searched_again(monkeypatch):
    """A long window that ends in one packet's preamble begins in the packet before."""
    monkeypatch.setattr(cancel, "_Search", lambda *_: pytest.fail("a later round was needed"))
    payloads = [word * 8 for word in (b"one", b"six", b"two")]
    step_s = transmission(payloads[0], sf=8, m=2).airtime_s + 0.05
    packets = [(payload, "sfusion", 0.05 + n * step_s, -11) for n, payload in enumerate(payloads)]
    assert good(receive(crowd(*packets, sf=8), RATE_HZ, Channel(sf=8), chunk=2000)) == payloads


@pytest.mark.parametrize("is_subtracted", [True, False])
def test_a_packet_under_a_loud_one_is_searched_for_once_whether_that_is_subtracted_or_not(is_subtracted, monkeypatch):
    monkeypatch.setattr(delimiter, "readable_snr", lambda sf: np.inf)
    if not is_subtracted:
        monkeypatch.setattr(canceller, "rebuild", lambda *_: None)
    loud, starts, identify = bytes(range(60)), [], acquisition.TrackedAcquisition._identify
    monkeypatch.setattr(
        acquisition.TrackedAcquisition,
        "_identify",
        lambda own, *rest: starts.append(own.preamble.start_chip) or identify(own, *rest),
    )
    samples = crowd((loud, "lora", 0.02, 3), (b"under", "lora", 0.1, -3))
    assert good(receive(samples, RATE_HZ, CHANNEL)) == [loud, b"under"]
    assert sum(abs(chip / BANDWIDTH_HZ - 0.1) < 0.02 for chip in starts) == 1


def test_a_buried_packet_is_found_even_if_no_packet_comes_before_it(monkeypatch):
    monkeypatch.setattr(delimiter, "readable_snr", lambda sf: np.inf)
    monkeypatch.setattr(block_decode, "REPORTED_FAILURE_LLR", np.inf)
    samples = crowd((bytes(range(100)), "lora", 0.02, 3), (b"under", "lora", 0.1, -3))
    samples[round(0.2 * RATE_HZ) :] = samples[round(0.2 * RATE_HZ) :].conj()
    assert [packet.payload for packet in receive(samples, RATE_HZ, CHANNEL)] == [b"under"]


def test_each_round_uncovers_one_more_packet():
    assert len(good(receive(staircase(), RATE_HZ, CHANNEL, without_cancel()))) == 1
    assert good(receive(staircase(), RATE_HZ, CHANNEL)) == [bytes([i]) * 30 for i in range(4)]
    assert len(good(without_cancel().build(sfstream.from_array(staircase(), RATE_HZ), CHANNEL).cancel(rounds=1))) == 2


def test_mixed_traffic_is_reported_once_however_the_stream_is_cut():
    plans = [sfstream.plan(bytes([i]) * 8, sf=9, **({"m": 1} if i % 2 else {"protocol": "lora"})) for i in range(24)]
    air = sfstream.simulate(plans, -10, load=2, spread_db=20, rate_hz=RATE_HZ, seed=3)
    samples = np.concatenate([chunk.iq for chunk in air.chunks()])
    whole, cut = (receive(samples, RATE_HZ, CHANNEL, chunk=chunk) for chunk in (len(samples), 3001))
    assert len(set(good(whole))) == len(good(whole)) >= 22
    assert set(good(whole)) <= {bytes([i]) * 8 for i in range(24)}
    assert good(cut) == good(whole)


def test_hidden_packets_come_while_the_stream_runs_and_memory_stays_bounded():
    pair = crowd((b"L" * 24, "lora", 0.3, 15), (b"faint", "lora", 0.32, -10))
    source, held = sfstream.from_array(np.tile(pair, 12), RATE_HZ, chunk=2**15), []
    fed = source.map(lambda chunk: chunk.start / RATE_HZ).sink_to_list()
    node = sfstream.load_pipeline().build(source, CHANNEL)
    delays_s = []
    for packet in node:
        delays_s.append(fed[-1] - packet.time_s)
        held += [sum(len(iq) for _, iq in node._cancel._canceller.residual.chunks)] if node._cancel._canceller else []
    assert len(delays_s) == 24 and max(delays_s) < 1.6
    assert max(held) < 2 * RATE_HZ


def test_a_packet_that_no_round_mends_is_still_reported_as_failed():
    samples = crowd((b"cut short" * 8, "lora", 0.05, 5))[:90_000]
    assert [packet.verified for packet in receive(samples, RATE_HZ, CHANNEL)] == [False]


def test_replacing_samples_leaves_shared_arrays_alone():
    buffer, shared = SampleBuffer(), np.ones(10, np.complex64)
    buffer.append(0, shared)
    buffer.append(10, shared)
    buffer.replace(7, np.zeros(5, np.complex64))
    assert buffer.read(0, 20).real.tolist() == [1] * 7 + [0] * 5 + [1] * 8 and shared.all()


def test_stages_that_cannot_be_copied_are_refused():
    packets = without_cancel().build(sfstream.from_array(np.zeros(10, complex), RATE_HZ), CHANNEL)
    with pytest.raises(SfstreamError, match="but not unique"):
        packets.unique().cancel()
    with pytest.raises(SfstreamError, match="rounds must be 1 to 32"):
        packets.cancel(rounds=0)


class own_sync(sfstream.Operator):
    """Says nothing of how far it has come."""

    accepts, emits = sfstream.Detected, sfstream.Burst
    open_copies = 0

    def __init__(self, upstream):
        super().__init__(upstream)
        self.inner, own_sync.open_copies = Sync(), own_sync.open_copies + 1

    def process(self, detected):
        return self.inner.process(detected)

    def flush(self):
        return self.inner.flush()

    def close(self):
        own_sync.open_copies -= 1


def detections(trail_samples=0):
    samples = np.concatenate([staircase(), noise(trail_samples, 0, RATE_HZ, BANDWIDTH_HZ, np.random.default_rng(1))])
    source = sfstream.from_array(samples, RATE_HZ, chunk=2**15)
    return source, source.channelize(CHANNEL).dechirp().window_accumulate().detect()


def decoded(bursts):
    return bursts.estimate_offsets().combine_quasi_sf().block_decode()


STAIRS = [bytes([i]) * 30 for i in range(4)]


def test_it_works_behind_a_sync_of_ones_own_before_the_stream_ends():
    source, found = detections(trail_samples=5_000_000)
    fed = source.map(lambda chunk: chunk.start).sink_to_list()
    heard = [(packet.payload, fed[-1]) for packet in decoded(own_sync(found)).cancel() if packet.verified]
    assert [payload for payload, _ in heard] == STAIRS and heard[-1][1] < fed[-1]
    assert own_sync.open_copies == 0


def test_it_works_behind_functions_in_the_place_of_steps():
    bursts = detections()[1].filter(bool).sync().map(EstimateOffsets().process).flatten()
    packets = bursts.combine_quasi_sf().map(BlockDecode().process).flatten()
    assert good(packets.cancel()) == STAIRS


def test_a_step_of_ones_own_may_give_carrier_offsets_in_single_precision():
    def narrowed(burst):
        view = burst.views[0]
        offsets = replace(view.offsets, cfo_bins=view.offsets.cfo_bins.astype(np.float32))
        return replace(burst, views=[replace(view, offsets=offsets)])

    bursts = detections()[1].sync().estimate_offsets().map(narrowed)
    assert good(bursts.combine_quasi_sf().block_decode().cancel()) == STAIRS


def test_what_is_changed_or_dropped_behind_the_decoder_is_still_subtracted_as_sent():
    seen = []

    def shortened(packet, length):
        seen.append(packet)
        return replace(packet, payload=packet.payload[:length])

    packets = decoded(detections()[1].sync()).map(shortened, 2).filter(lambda packet: packet.payload != b"\0\0")
    assert good(packets.cancel()) == [b"\1\1", b"\2\2", b"\3\3"]
    assert good(seen) == STAIRS


def test_it_says_so_when_no_step_tells_where_the_chirps_lie(caplog):
    whole = Receiver(Sync(), EstimateOffsets(), CombineQuasiSf(), BlockDecode())
    packets = detections(trail_samples=500_000)[1].map(whole.process).map(list).flatten()
    assert good(packets.cancel()) == STAIRS[:1]
    assert caplog.text.count("cancel subtracts nothing") == 1
