"""Packets through the simulated air and the real operators."""

import numpy as np
from streamz import Stream

import sfstream
from sfstream.sim.link import CHANNELS, bury, radiate
from sfstream.stream.graph import flush


def on_air(sent, snr_db, seed=0, impairments="bench", oversample=2, lead_s=0.05, trail_s=0.05, **where):
    """Samples and their rate. `sent` is a Transmission or a Waveform; a named channel is drawn from."""
    rng, bandwidth_hz = np.random.default_rng(seed), sent.modem.bandwidth_hz
    if isinstance(impairments, str):
        impairments = CHANNELS[impairments].draw(rng)
    signal = radiate(sent, oversample * bandwidth_hz, rng, impairments, **where)
    return bury(
        signal, snr_db, oversample * bandwidth_hz, bandwidth_hz, rng, lead_s, trail_s
    ), oversample * bandwidth_hz


def alone(operator, items, *arguments, **parameters):
    source = Stream()
    sink = getattr(source, operator)(*arguments, **parameters).sink((out := []).append)
    for item in items:
        source.emit(item)
    flush(source)
    sink.destroy()
    return out


def drain(source, stream):
    sink = stream.sink((items := []).append)
    source.run()
    sink.destroy()
    return items


def receive(samples, rate_hz, channel, pipeline="default", **source_options):
    source = sfstream.from_array(samples, rate_hz, **source_options)
    return drain(source, sfstream.receive(source, channel, pipeline))


def outcomes(packets):
    return [(packet.payload, packet.verified) for packet in packets]


class chunks_of(sfstream.Source):
    def __init__(self, chunks):
        super().__init__()
        self._chunks = chunks

    def chunks(self):
        return iter(self._chunks)
