"""Each operator alone, on the items that the one before it gives."""

from dataclasses import replace

import numpy as np
import pytest
from receiving import alone, on_air
from streamz import Stream

from sfstream import Channel, Samples, SfstreamError
from sfstream.phy import coding
from sfstream.protocols.transmission import transmission
from sfstream.rx.items import Baseband
from sfstream.sim.link import Impairments

CHANNEL, SIZE = Channel(sf=10), 1024
SENT = transmission(b"one by one", sf=10, m=2, cr=7)
PPM, DRIFT_HZ_S, LEAD_CHIPS = 15, 60, 25_000
CFO_BINS = PPM * 433.92 * CHANNEL.chirp_s
PULSE_CHIP = LEAD_CHIPS - CFO_BINS


@pytest.fixture(scope="module")
def after():
    samples, _ = on_air(SENT, -18, 0, Impairments(PPM, drift_hz_s=DRIFT_HZ_S, settling_s=1e3), lead_s=0.1)
    items = {"channelize": [Baseband(samples, 0, CHANNEL)]}
    for name in ("dechirp", "window_accumulate", "detect", "sync", "estimate_offsets", "combine_quasi_sf"):
        items[name] = alone(name, list(items.values())[-1])
    return items


@pytest.mark.parametrize("rate_hz", [1e6, 2.4e6, 994_065])
@pytest.mark.parametrize(("tone_hz", "gain"), [(0, 1), (-180e3, 1), (120e3, 1), (330e3, 0)])
def test_channelize_keeps_the_channel_and_its_timing(rate_hz, tone_hz, gain):
    tone = np.exp(2j * np.pi * (tone_hz - 100e3) * np.arange(7, 20_007) / rate_hz).astype(np.complex64)
    out = alone("channelize", [Samples(tone, 7, rate_hz, CHANNEL.freq_hz + 100e3)], CHANNEL)
    iq = np.concatenate([baseband.iq for baseband in out])
    expected = gain * np.exp(2j * np.pi * tone_hz * (out[0].start + np.arange(len(iq))) / 500e3)
    assert len(iq) == pytest.approx(20_000 * 500e3 / rate_hz, abs=1)
    assert np.abs(iq - expected)[50:-50].max() < 0.01


def test_sync_finds_the_frame_and_the_payloads_start(after):
    (burst,) = after["sync"]
    assert (burst.frame.protocol, burst.frame.m, burst.frame.cr, burst.frame.length) == ("sfusion", 2, 7, 10)
    assert burst.views[0].offsets.start_chip[36] == pytest.approx(
        LEAD_CHIPS + (36.25 * SIZE - 1) * (1 - PPM * 1e-6), abs=0.6
    )


@pytest.mark.parametrize("decisions", [True, False])
def test_estimate_offsets_follows_the_carrier_to_the_end(after, decisions):
    (burst,) = alone("estimate_offsets", after["sync"], decisions=decisions)
    bins = burst.views[0].offsets.cfo_bins[-1]
    true_bins = CFO_BINS + DRIFT_HZ_S * SENT.airtime_s * CHANNEL.chirp_s
    assert bins == pytest.approx(true_bins, abs=0.01 if decisions else 0.1)


@pytest.mark.parametrize("metric", ["coherent", "power", "magnitude"])
def test_combine_quasi_sf_peaks_at_the_values_sent(after, metric):
    (combined,), values = (
        alone("combine_quasi_sf", after["estimate_offsets"], metric=metric),
        coding.encode(SENT.modem, SENT.fifo),
    )
    for block, symbols in zip(combined.burst.frame.blocks, combined.symbols, strict=True):
        assert symbols.argmax(axis=1).tolist() == values[block.first : block.first + 7]


@pytest.mark.parametrize("decoder", ["list", "opportunistic", "per-symbol"])
def test_block_decode_repairs_a_lost_symbol(after, decoder):
    (combined,) = after["combine_quasi_sf"]
    symbols = [block.copy() for block in combined.symbols]
    symbols[1][2] = np.random.default_rng(0).normal(size=SIZE)
    (packet,) = alone("block_decode", [replace(combined, symbols=symbols)], decoder=decoder)
    assert (packet.payload, packet.verified) == (b"one by one", True)


def test_block_decode_does_not_vouch_for_a_wrong_block(after):
    (combined,) = after["combine_quasi_sf"]
    first, _, *rest = combined.symbols
    (packet,) = alone("block_decode", [replace(combined, symbols=[first, rest[0], *rest])])
    assert packet.verified is False


@pytest.mark.parametrize(
    ("operator", "parameters"),
    [
        ("combine_quasi_sf", {"metric": "loudest"}),
        ("block_decode", {"decoder": "guess"}),
        ("block_decode", {"list_size": 0}),
    ],
)
def test_bad_parameters_are_named(operator, parameters):
    with pytest.raises(SfstreamError, match=next(iter(parameters))):
        getattr(Stream(), operator)(**parameters)
