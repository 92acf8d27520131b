"""The receiver as a plain object."""

import subprocess
import sys

import numpy as np
import pytest
from receiving import chunks_of

import sfstream
from sfstream import Channel, Samples, SfstreamError
from sfstream.rx.cancellation.cancel import Cancelling
from sfstream.rx.default import DEFAULT_STEPS
from sfstream.rx.frontend.channelize import Channelize
from sfstream.rx.receiver import Receiver

CHANNEL = Channel(sf=8)


def test_it_gives_what_the_graph_does_through_collisions_and_a_break():
    plans = [sfstream.plan(bytes([i]) * 8, "lora", sf=8) for i in range(12)]
    (chunk, *rest) = sfstream.simulate(plans, -5, load=2, spread_db=20, rate_hz=500e3, gap_s=0.05).chunks()
    iq = np.concatenate([each.iq for each in (chunk, *rest)])
    chunks = [Samples(iq, 0, 500e3, 433.92e6), Samples(iq, len(iq), 500e3, 433.92e6, resync=True)]
    packets = Receiver(Channelize(CHANNEL), Cancelling(DEFAULT_STEPS)).run(*chunks)
    assert packets == list(sfstream.receive(chunks_of(chunks), CHANNEL))
    assert sum(bool(packet.verified) for packet in packets) >= 22


def test_its_default_steps_are_the_default_pipelines():
    _, *stages, _ = sfstream.load_pipeline().stages
    assert [(stage.operator.step_type, stage.parameters) for stage in stages] == [(step, {}) for step in DEFAULT_STEPS]


def test_it_checks_what_it_is_given():
    with pytest.raises(SfstreamError, match=r"Samples\.iq"):
        Receiver(Channelize(CHANNEL)).run(Samples([1, 2], 0, 500e3, 433.92e6))


def test_it_does_not_load_streamz():
    script = "import sys, sfstream.rx.scan.scanner, sfstream.rx.gateways.fuse; sys.exit('streamz' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
