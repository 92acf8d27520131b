"""However the stream is cut, begun, broken or ended."""

import gc
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from receiving import chunks_of, drain, on_air, outcomes, receive

import sfstream
from sfstream import Channel, Operator, Samples, SfstreamError
from sfstream.protocols.transmission import transmission
from sfstream.sim.link import CHANNELS, noise, radiate

FREQ_HZ = 433.92e6


def receive_chunks(chunks, channel):
    source = chunks_of(chunks)
    return drain(source, sfstream.receive(source, channel))


@pytest.fixture(scope="module")
def off_centre():
    samples, rate_hz = on_air(transmission(b"pieces", sf=7, m=2), -12, 5, "crystal", 3.7, offset_hz=200e3)
    return samples, rate_hz, receive(samples, rate_hz, Channel(FREQ_HZ + 200e3, sf=7))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 180_000), max_size=12))
def test_output_does_not_depend_on_the_chunks(off_centre, cuts):
    samples, rate_hz, whole = off_centre
    edges = sorted([0, *cuts, *(cut + 1 for cut in cuts), len(samples)])
    chunks = [Samples(samples[a:b], a, rate_hz, FREQ_HZ) for a, b in zip(edges, edges[1:], strict=False)]  # noqa: RUF007
    assert outcomes(whole) == [(b"pieces", True)]
    assert receive_chunks(chunks, Channel(FREQ_HZ + 200e3, sf=7)) == whole


@pytest.mark.parametrize("oversample", [1, 1.024, 2, 3.976, 4, 9.6, 40])
def test_any_sample_rate(oversample):
    air = on_air(transmission(b"rate", sf=8, m=1), -8, 2, oversample=oversample, lead_s=0.01, trail_s=0.01)
    assert outcomes(receive(*air, Channel(sf=8))) == [(b"rate", True)]


@pytest.mark.parametrize("snr_db", [-8, 10, 200])
@pytest.mark.parametrize("sf", [7, 10])
def test_back_to_back_packets_from_the_first_sample_to_the_last(snr_db, sf):
    rng = np.random.default_rng(sf)
    kinds = [("sfusion", 0), ("lora", 0), ("lora", 0), ("sfusion", 3), ("sfusion", 1), ("sfusion", 1), ("lora", 0)]
    sent = [transmission(b"number %d" % i, protocol, sf=sf, m=m) for i, (protocol, m) in enumerate(kinds)]
    signal = np.concatenate([radiate(packet, 500e3, rng, CHANNELS["crystal"].draw(rng)) for packet in sent])
    packets = receive(signal + noise(len(signal), snr_db, 500e3, 250e3, rng), 500e3, Channel(sf=sf))
    assert outcomes(packets) == [(b"number %d" % i, True) for i in range(len(sent))]
    starts = np.cumsum([0, *(packet.airtime_s for packet in sent[:-1])])
    assert [packet.time_s for packet in packets] == pytest.approx(starts, abs=1e-4)


@pytest.mark.parametrize("order", [(30, -8), (-8, 30)])
def test_a_faint_packet_beside_a_loud_one(order):
    rng = np.random.default_rng(1)
    parts = [radiate(transmission(bytes([i]), sf=9, m=2), 500e3, rng) * 10 ** (db / 20) for i, db in enumerate(order)]
    signal = np.concatenate(parts)
    packets = receive(signal + noise(len(signal), 0, 500e3, 250e3, rng), 500e3, Channel(sf=9))
    assert outcomes(packets) == [(b"\0", True), (b"\1", True)]


@pytest.mark.parametrize("first_offset", range(0, 60, 20))
def test_a_faint_frame_behind_a_loud_packet_wherever_it_lies_in_the_stream(first_offset):
    rng, sent = (
        np.random.default_rng(first_offset),
        [transmission(b"loud", "lora", sf=8), transmission(b"faint", sf=8, m=4)],
    )
    for offset in range(first_offset, first_offset + 20, 2):
        loud, faint = (radiate(packet, 500e3, rng, CHANNELS["crystal"].draw(rng)) for packet in sent)
        signal = np.concatenate([np.zeros(offset * 139), loud, np.zeros(11_000), faint * 10 ** (-17 / 20)])
        packets = receive(signal + noise(len(signal), 0, 500e3, 250e3, rng), 500e3, Channel(sf=8))
        assert outcomes(packets) == [(b"loud", True), (b"faint", True)], offset


def test_a_packet_between_stretches_of_a_constant():
    """As an idle dongle gives. Long windows then detect the short preamble best."""
    samples, rate_hz = on_air(transmission(b"idle", "lora", sf=9), 40, lead_s=0.02, trail_s=0.02)
    idle = np.full(150_000, -0.003 - 0.003j)
    assert outcomes(receive(np.concatenate([idle, samples, idle]), rate_hz, Channel(sf=9))) == [(b"idle", True)]


@pytest.mark.parametrize("scale", [1e-30, 1e-9, 3e4, 1e30])
def test_any_amplitude_and_leading_silence(scale):
    samples, rate_hz = on_air(transmission(b"scale", sf=8, m=1), -10)
    (packet,) = receive(np.concatenate([np.zeros(70_001), samples * scale]), rate_hz, Channel(sf=8))
    assert (packet.payload, packet.verified) == (b"scale", True)
    assert packet.level_dbfs == pytest.approx(20 * np.log10(scale), abs=1)


@pytest.mark.parametrize("where", [0.1, 0.5, 0.8])
def test_a_long_packet_survives_a_gap_of_known_length(where):
    samples, rate_hz = on_air(transmission(b"gap", sf=11, m=3), -27, 4, "crystal")
    cut, lost = int(where * len(samples)), int(0.02 * rate_hz)
    chunks = [Samples(samples[:cut], 0, rate_hz, FREQ_HZ), Samples(samples[cut + lost :], cut + lost, rate_hz, FREQ_HZ)]
    assert outcomes(receive_chunks(chunks, Channel(sf=11))) == [(b"gap", True)]


@pytest.mark.parametrize(("jump", "resync"), [(0, True), (10**12, False)])
def test_packets_either_side_of_a_break(jump, resync):
    (first, rate_hz), (second, _) = (on_air(transmission(text, sf=8, m=1), 0, trail_s=0) for text in (b"a", b"b"))
    chunks = [Samples(first, 0, rate_hz, FREQ_HZ), Samples(second, len(first) + jump, rate_hz, FREQ_HZ, resync)]
    packets = receive_chunks(chunks, Channel(sf=8))
    assert outcomes(packets) == [(b"a", True), (b"b", True)]
    assert packets[1].time_s == pytest.approx((len(first) + jump) / rate_hz + 0.05, abs=1e-4)


@pytest.mark.parametrize("options", [{"protocol": "lora"}, {"m": 1}, {"m": 1, "paper": True}])
@pytest.mark.parametrize("kept", [0.35, 0.5, 0.7])
def test_a_packet_cut_short_is_never_vouched_for(options, kept):
    samples, rate_hz = on_air(transmission(bytes(range(40)), sf=8, **options), 10, trail_s=0, lead_s=0)
    packets = receive(samples[: int(kept * len(samples))], rate_hz, Channel(sf=8))
    assert [packet.verified for packet in packets] == [False]


@pytest.mark.parametrize("samples", [np.zeros(0), np.zeros(1), np.zeros(300_000), np.ones(300_000)])
def test_nothing_from_nothing(samples):
    assert receive(samples, 500e3, Channel(sf=9)) == []


@pytest.mark.parametrize(("sf", "m", "bandwidth_hz"), [(12, 0, 250e3), (12, 4, 250e3), (12, 1, 125e3), (7, 0, 125e3)])
def test_a_packet_is_reported_within_a_second_of_its_end(sf, m, bandwidth_hz):
    sent = transmission(b"soon", sf=sf, m=m, bandwidth_hz=bandwidth_hz)
    samples, rate_hz = on_air(sent, -2.5 * (sf - 4 + m), trail_s=2)
    source, newest = sfstream.from_array(samples, rate_hz, chunk=5000), []
    clock = source.sink(lambda chunk: newest.append(chunk.start / rate_hz))
    (heard_s,) = drain(
        source, sfstream.receive(source, Channel(bandwidth_hz=bandwidth_hz, sf=sf)).map(lambda _: newest[-1])
    )
    clock.destroy()
    assert 0 < heard_s - (0.05 + sent.airtime_s) < 1


def test_an_error_in_an_operator_ends_the_run_with_its_name():
    class faulty(Operator):
        closed = False

        def process(self, item):
            raise ZeroDivisionError("oops")

        def close(self):
            self.closed = True

    source = sfstream.from_array(np.zeros(1000), 500e3)
    node = faulty(source.channelize(Channel()))
    with pytest.raises(SfstreamError, match="faulty: ZeroDivisionError: oops"):
        source.run()
    assert node.closed


def test_stages_that_do_not_fit_say_so():
    source = sfstream.from_array(np.zeros(1000), 500e3)
    source.dechirp()
    with pytest.raises(SfstreamError, match="dechirp takes Baseband, not Samples"):
        source.run()


def test_a_graph_that_could_hang_is_refused():
    source = sfstream.from_array(np.zeros(1000), 500e3)
    _kept = source.buffer(2)
    with pytest.raises(SfstreamError, match="synchronous"):
        source.run()


@pytest.mark.parametrize(
    ("rate_hz", "freq_hz", "message"), [(200e3, FREQ_HZ, "cannot hold"), (1e6, FREQ_HZ + 450e3, "outside the sampled")]
)
def test_a_channel_that_the_stream_does_not_hold(rate_hz, freq_hz, message):
    with pytest.raises(SfstreamError, match=message):
        receive(np.zeros(10), rate_hz, Channel(freq_hz))


def test_packets_that_overlap_on_other_channels_and_spreading_factors_all_arrive_once():
    rng, samples = np.random.default_rng(0), noise(700_000, 0, 1e6, 125e3, np.random.default_rng(1))
    places = [(offset_hz, sf) for offset_hz in (-200e3, 0, 200e3) for sf in (7, 9)]
    for index, (offset_hz, sf) in enumerate(places):
        sent = transmission(bytes([index]) * 8, ("lora", "sfusion")[index % 3 == 0], sf=sf, m=1, bandwidth_hz=125e3)
        signal = radiate(sent, 1e6, rng, CHANNELS["crystal"].draw(rng), offset_hz=offset_hz)
        samples[50_000 + 3001 * index :][: len(signal)] += signal
    source = sfstream.from_array(samples, 1e6)
    stream = sfstream.receive(
        source, [Channel(FREQ_HZ + hz, 125e3, sf) for hz in (-200e3, 0, 200e3) for sf in (7, 8, 9)]
    )
    assert sum(type(node).__name__ == "channelize" for node in source.downstreams) == 3  # one for each frequency
    heard = sorted((p.payload, p.verified, p.freq_hz - FREQ_HZ, p.sf) for p in drain(source, stream))
    assert heard == [(bytes([index]) * 8, True, *place) for index, place in enumerate(places)]


def test_a_tone_yields_no_packet():
    tone = 0.5 * np.exp(2j * np.pi * np.arange(100_000) / 8)
    assert receive(tone, 500e3, Channel(bandwidth_hz=125e3, sf=8)) == []


def test_a_finished_run_leaves_no_memory_behind():
    """tracemalloc also sees what the compiled kernels allocate."""
    air = on_air(transmission(b"abc", m=4), -35, 1, "bench")
    receive(*air, Channel())  # fills the caches
    tracemalloc.start()
    try:
        assert outcomes(receive(*air, Channel())) == [(b"abc", True)]
        gc.collect()
        left, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert left < 100_000
