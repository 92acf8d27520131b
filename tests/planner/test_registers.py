from dataclasses import replace

import numpy as np
import pytest
from planner.sx1278_model import RuleBroken, Sx1278, json_writes

import sfstream
from sfstream.phy.modem import BANDWIDTHS_HZ
from sfstream.planner import plan
from sfstream.sim import link


def on_air(planned, chip=None):
    return (chip or Sx1278()).run(json_writes(planned.as_dict())).finish()


def test_the_data_sheet_sequence():
    assert plan(b"x", m=0, cr=5, freq_hz=433e6).registers[:-1] == [
        *[(0x01, 0x08), (0x01, 0x88), (0x01, 0x89), (0x06, 0x6C), (0x07, 0x40), (0x08, 0x00)],
        *[(0x09, 0x88), (0x4D, 0x84), (0x0B, 0x2B), (0x1D, 0x83), (0x1E, 0xC0), (0x26, 0x04), (0x20, 0), (0x21, 16)],
        *[(0x39, 0x12), (0x33, 0x27), (0x3B, 0x1D), (0x24, 0x00), (0x40, 0x40), (0x0E, 0x00), (0x0D, 0x00)],
    ]


@pytest.mark.parametrize("protocol", ["sfusion", "lora", "ostinato"])
def test_the_chip_sends_what_was_planned(protocol):
    for index, bandwidth_hz in enumerate(BANDWIDTHS_HZ):
        settings = {"sf": 7 + index % 6, "cr": 5 + index % 4, "implicit": index % 3 == 0, "sync_word": 25 * index}
        planned = plan(b"abc", protocol, bandwidth_hz=bandwidth_hz, **settings)
        assert on_air(planned).sent == replace(planned.sent, inverted_symbols=())


@pytest.mark.parametrize("freq_hz", [137e6, 169.4e6, 433.92e6, 525e6, 862e6, 868.1e6, 1020e6])
def test_frequency_is_within_half_a_step(freq_hz):
    assert abs(on_air(plan(b"x", chip="sx1276", freq_hz=freq_hz, bandwidth_hz=125e3)).freq_hz - freq_hz) < 30.6


@pytest.mark.parametrize(("pa", "powers_dbm"), [("boost", range(2, 21)), ("rfo", range(-4, 16))])
def test_every_power(pa, powers_dbm):
    for power_dbm in powers_dbm:
        planned = plan(b"x", pa=pa, power_dbm=power_dbm)
        heard = on_air(planned)
        assert (heard.pa, heard.power_dbm) == (pa, pytest.approx(power_dbm, abs=0.25))
        assert heard.current_limit_ma > planned.radio.current_ma


@pytest.mark.parametrize("limit_ma", [45, 120, 130, 240])
def test_current_limit(limit_ma):
    assert on_air(plan(b"x", current_limit_ma=limit_ma)).current_limit_ma == limit_ma


def test_a_plan_does_not_depend_on_what_the_chip_sent_before():
    chip = Sx1278()
    on_air(plan(b"earlier", "lora", power_dbm=20), chip)
    assert on_air(plan(b"later"), chip) == on_air(plan(b"later"))


def test_a_full_fifo_is_sent_whole():
    assert on_air(plan(bytes(range(255)), "lora")).sent.fifo == bytes(range(255))


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda writes: writes[1:], "sleep only"),
        (lambda writes: [w for w in writes if w != (0x01, 0x89)], "never in sleep"),
        (lambda writes: [w for w in writes if w[0] != 0x0E], "base address"),
        (lambda writes: [*writes[:-2], *[(0x00, 0)] * 255], "255 bytes"),
        (lambda writes: [(0x1D, 0x83), *writes], "FSK"),
    ],
)
def test_the_model_enforces_the_rules(spoil, complaint):
    with pytest.raises(RuleBroken, match=complaint):
        Sx1278().run(spoil(json_writes(plan(b"x").as_dict())))


@pytest.mark.parametrize(
    ("protocol", "settings"),
    [
        ("sfusion", {"sf": 7, "m": 3}),
        ("sfusion", {"sf": 9, "m": 1, "cr": 5, "sync_word": 0x34}),
        ("sfusion", {"sf": 8, "m": 2, "paper": True}),
        ("sfusion", {"sf": 8, "m": 2, "cr": 7, "implicit": True}),
        ("lora", {"sf": 7}),
        ("ostinato", {"sf": 8, "m": 2}),
    ],
)
def test_the_receiver_gets_what_the_chip_sends(protocol, settings):
    planned, rng, rate_hz = plan(b"21.5 C", protocol, **settings), np.random.default_rng(1), 500e3
    heard = on_air(planned)
    modem = heard.sent.modem
    signal = link.radiate(
        replace(heard.sent, inverted_symbols=planned.inverted_symbols),
        rate_hz,
        rng,
        link.CHANNELS["crystal"].draw(rng),
        offset_hz=heard.freq_hz - 433.92e6,
    )
    implicit = sfstream.Implicit(6, modem.cr, planned.m) if planned.fixed_length else None
    channel = sfstream.Channel(sf=modem.sf, protocols=(protocol,), sync_words=(modem.sync_word,), implicit=implicit)
    source = sfstream.from_array(link.bury(signal, -3, rate_hz, modem.bandwidth_hz, rng), rate_hz, 433.92e6)
    bursts = source.channelize(channel).dechirp().window_accumulate().detect().sync()
    packets = bursts.estimate_offsets().combine_quasi_sf().block_decode().sink_to_list()
    source.run()
    verified = None if planned.inverted_symbols else True
    assert [(p.protocol, p.payload, p.verified) for p in packets] == [(protocol, b"21.5 C", verified)]
