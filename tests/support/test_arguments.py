"""What people pass is understood, or refused by name."""

import numpy as np
import pytest

from sfstream import (
    Channel,
    Impairments,
    Implicit,
    Radio,
    SfstreamError,
    from_array,
    fuse_gateways,
    open_recording,
    plan,
    receive,
    simulate,
)

IQ = np.array([0.5 - 0.25j, -0.5j], np.complex64)


@pytest.mark.parametrize(
    ("spelt", "plain"),
    [
        (lambda: plan("hi", cr="4/5"), lambda: plan("hi", cr=5)),
        (lambda: plan("hi", "LoRa", sf=9.0, sync_word=0x3444), lambda: plan("hi", "lora", sf=9, sync_word=0x34)),
        (lambda: Channel(protocols="LoRa"), lambda: Channel(protocols=("lora",))),
        (lambda: Channel(sync_words=0x34), lambda: Channel(sync_words=(0x34,))),
        (lambda: Channel(sync_words=[0x1424], sf=np.int64(12)), Channel),
        (lambda: Implicit(5, "4/6"), lambda: Implicit(5, 6)),
    ],
)
def test_a_natural_spelling_means_the_same(spelt, plain):
    assert repr(spelt()) == repr(plain())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plan("hi", cr="5/4"), "'5/4' is not a coding rate"),
        (lambda: plan("hi", sf="SF9"), "sf must be a whole number, not 'SF9'"),
        (lambda: plan("hi", m=1.5), "m must be a whole number, not 1.5"),
        (lambda: plan("hi", chip=1262), "chip must be text, not 1262"),
        (lambda: plan("hi", margin_db=None), "margin_db must be a number, not None"),
        (lambda: Channel("868.1M"), "freq_hz must be a number, not '868.1M'; write 868100000"),
        (lambda: Channel(protocols="fsk"), r"protocols must be some of .*not \('fsk',\)"),
        (lambda: Channel(sync_words="0x12"), "a sync word must be a whole number"),
        (lambda: Channel(sync_words=0x1234), "neither a byte nor an SX126x sync word"),
        (lambda: Channel(implicit=True), "implicit must be Implicit"),
        (lambda: Implicit("5"), "length must be a whole number"),
        (lambda: open_recording("a.cf32", rate_hz="1M"), "rate_hz must be a number, not '1M'; write 1000000"),
        (lambda: Radio("sftest", 433.92e6), "a channel is written like Channel"),
        (lambda: from_array("a.cf32", 1e6), "samples must be an array of numbers"),
        (lambda: from_array(np.ones((2, 5)), 1e6), r"not of shape \(2, 5\)"),
        (lambda: from_array([[1, 2]], 1e6), "int64 has no usual full scale"),
        (lambda: from_array(IQ, 0), "rate_hz must be above 0"),
        (lambda: receive(IQ, Channel()), "not ndarray; for samples, give from_array"),
        (lambda: receive(from_array(IQ, 1e6), 12), "a channel is written like"),
        (lambda: receive(from_array(IQ, 1e6), Channel(), None), "a pipeline is a name or the path"),
        (lambda: fuse_gateways(from_array(IQ, 1e6), Channel()), "not one source"),
        (lambda: fuse_gateways([IQ], Channel()), "a gateway is a source or a path"),
        (lambda: simulate(b"hi", 0), "takes one or more plans"),
        (lambda: simulate([plan("a"), plan("a", freq_hz=434e6)], 0), "share their frequency"),
        (lambda: simulate(plan("hi"), 0, impairments="rain"), "one of ideal, bench"),
        (lambda: Impairments(settling_s=0), "settling_s must be above 0"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises(SfstreamError, match=message):
        call()


@pytest.mark.parametrize("pairs", [np.float64([0.5, -0.25, 0, -0.5]), np.int16([16384, -8192, 0, -16384])])
def test_interleaved_samples_draw_advice_that_works(pairs, caplog):
    np.testing.assert_array_equal(from_array(pairs.reshape(-1, 2), 1e6).iq, IQ)
    assert not caplog.text
    from_array(pairs, 1e6)
    assert "give iq.reshape(-1, 2)" in caplog.text
