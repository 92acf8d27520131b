"""The whole way: firmware in simavr, the register model, the air, `live`, and a broker's subscriber."""

import numpy as np
import pytest
from mosquitto_broker import Mosquitto
from planner.avr import UNO_NEEDS, Uno

from sfstream.planner import plan
from sfstream.sim.link import CHANNELS, bury, radiate

RATE_HZ, SNR_DB = 1e6, -14
# Node 1's number takes a byte; the others' are in the hash alone.
NODES = {1: (b"21.5 C", 1), 42: (b"dry", 2), 255: (b"\x00\xff", 3)}


@pytest.mark.needs(*UNO_NEEDS)
def test_three_nodes_reach_a_subscriber(bench, run_command, tmp_path):
    uno, rng, air = Uno(tmp_path), np.random.default_rng(1), []
    for node, (payload, m) in NODES.items():
        (packet,) = uno.run(plan(payload, sf=9, m=m, node=node)).chip.packets
        signal = radiate(packet.sent, RATE_HZ, rng, CHANNELS["crystal"].draw(rng), offset_hz=packet.freq_hz - 433.92e6)
        air.append(bury(signal, SNR_DB, RATE_HZ, 250e3, rng))
    samples = np.concatenate(air) * np.float32(0.005)
    samples.tofile(bench.file)

    with Mosquitto(tmp_path) as broker:
        words = ["--device", bench.device(), "--freq", "433.92M", "--sf", 9, "--duration", len(samples) / RATE_HZ]
        done = run_command("live", *words, "--output", broker.url("farm/packets"))
        assert done.code == 0, done.err
        heard = [(fields["node"], bytes.fromhex(fields["payload"])) for fields in broker.packets(len(NODES))]
    assert heard == [(node, payload) for node, (payload, _) in NODES.items()]
