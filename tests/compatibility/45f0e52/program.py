"""A program written for version 0.1.0, which uses all of its API. Never edit it: it stands for users' programs.

Usage: program.py SCRATCH_FOLDER DEVICE
"""

import io
import json
import sys
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from streamz import Stream

from sfstream import (
    Channel,
    Implicit,
    Operator,
    Packet,
    Plan,
    Radio,
    Samples,
    SfstreamError,
    Source,
    from_array,
    fuse_gateways,
    load_pipeline,
    open_recording,
    plan,
    read_packets,
    receive,
    to_file,
    to_jsonl,
    to_zarr,
)

HERE, SCRATCH, DEVICE = Path(__file__).parent, Path(sys.argv[1]), sys.argv[2]
CHANNEL = Channel(433.92e6, 125e3, 7, ("sfusion", "lora"), (0x12,), False, None)
START = datetime(2026, 1, 2, tzinfo=UTC)


def show(label, packets):
    print(f"{label}:", [(p.protocol, p.payload, p.verified, p.m, p.cr, p.gateways) for p in packets])


def heard(source, packets):
    found = packets.sink_to_list()
    source.run()
    return found


@Stream.register_api()
class louder_than(Operator):
    accepts = emits = Packet

    def __init__(self, upstream, snr_db: float = -20.0):
        super().__init__(upstream)
        self.snr_db, self.held = snr_db, []

    def process(self, packet):
        self.held += [packet] * (packet.snr_db > self.snr_db)
        return ()

    def flush(self):
        held, self.held = self.held, []
        return held

    def close(self):
        print("closed")


class Noisier(Source):
    def __init__(self, iq, seed):
        super().__init__()
        self.iq = iq + np.random.default_rng(seed).normal(0, 0.05, (len(iq), 2)) @ [1, 1j]

    def chunks(self):
        yield Samples(self.iq.astype(np.complex64), start=0, rate_hz=250e3, center_hz=433.92e6, resync=False, port=0)


def detections(source):
    return (
        source.channelize(channel=CHANNEL)
        .suppress()
        .dechirp()
        .window_accumulate(windows=[8, 16], leads_per_s=100.0, coherent=True, max_ppm=25.0, max_drift_hz_s=100.0)
        .detect(false_alarms_per_s=0.1, coherent=True)
    )


planned = plan(
    "T=21",
    "sfusion",
    sf=7,
    m=1,
    cr=8,
    bandwidth_hz=125e3,
    freq_hz=433.92e6,
    sync_word=0x12,
    implicit=False,
    paper=False,
    snr_db=10.0,
    margin_db=2.0,
    chip="sx1278",
    power_dbm=10,
    pa="boost",
    current_limit_ma=100,
    region="EU433",
    interval_s=60.0,
)
print("plan:", isinstance(planned, Plan), planned.name, planned.fifo.hex(), round(planned.airtime_s, 4))
print("registers:", planned.registers, planned.start_registers, planned.as_dict()["capacity"])
print("firmware:", "sfstream_encode" in planned.c_header(), "void setup" in planned.arduino_sketch())

source = open_recording(HERE / "sfusion.zarr", start_s=0.0, duration_s=10.0)
iq = np.concatenate([chunk.iq for chunk in source.chunks()])
bursts = detections(source).sync(coherent=True).estimate_offsets(decisions=True, coherent=True)
ends = {
    f"{metric}, {decoder}": bursts.combine_quasi_sf(metric=metric)
    .block_decode(decoder=decoder, list_size=8, unchecked_doubt=0.01)
    .sink_to_list()
    for metric in ("coherent", "power", "magnitude")
    for decoder in ("list", "opportunistic", "per-symbol")
}
source.run()
for label, packets in ends.items():
    show(label, packets)

source = from_array(iq, rate_hz=250e3, center_hz=433.92e6, chunk=5000)
found = source.map(lambda chunk: replace(chunk, iq=chunk.iq * 2)).channelize(CHANNEL).dechirp()
found = found.window_accumulate([8, 16], 160.0, False, 22.0, 90.0).detect(0.2, False)
excerpts = found.excerpt().sink_to_list()
packets = found.sync(False).estimate_offsets(False, False).combine_quasi_sf("power").block_decode("list", 4, 0.5)
show("by position", heard(source, packets.filter(lambda packet: packet.verified).louder_than(snr_db=0.0)))
print("excerpts:", sum(len(excerpt.iq) for excerpt in excerpts) > 250e3 * planned.airtime_s)

one, other = Noisier(iq, 1), Noisier(iq, 2)
packets = detections(one).fuse(coherent=True).estimate_offsets().combine_quasi_sf().block_decode()
show("fuse", heard(one, packets))
fused = fuse_gateways([Noisier(iq, 1), other], CHANNEL, "default", timeout_s=5.0)
show("gateways", heard(fused, fused))
fused = fuse_gateways([HERE / "sfusion.bursts"], [CHANNEL], HERE / "default.toml")
show("bursts", heard(fused, fused))

for name, recording in [("default", "sfusion.zarr"), ("paper", "sfusion.zarr"), ("custom", "sfusion.zarr")]:
    source = open_recording(HERE / recording)
    show(name, heard(source, receive(source, CHANNEL, HERE / f"{name}.toml")))
for name in ("lora", "const"):
    source = open_recording(HERE / "lora.sigmf-meta")
    show(name, heard(source, load_pipeline(HERE / f"{name}.toml").build(source, CHANNEL)))
source = open_recording(HERE / "ostinato.cs8", rate_hz=250e3, center_hz=433.92e6, format="cs8")
headerless = replace(CHANNEL, protocols=("ostinato",), implicit=Implicit(length=4, cr=8, m=2, crc=True))
show("ostinato", heard(source, receive(source, [headerless], pipeline=load_pipeline(HERE / "ostinato.toml"))))

source, lines = from_array(iq, 250e3), io.StringIO()
packets = receive(source, CHANNEL)
to_zarr(source, SCRATCH / "copy.zarr", integer=True, settings={"site": "roof"}, start_time=START, overwrite=True)
to_jsonl(packets, lines, start_time=START)
for suffix in ("jsonl", "msgpack", "pcap"):
    to_file(packets, SCRATCH / f"packets.{suffix}", start_time=START, overwrite=True)
source.run()
print("json:", json.loads(lines.getvalue())["payload"], open_recording(SCRATCH / "copy.zarr").sample_count == len(iq))
for folder in (SCRATCH, HERE):
    for suffix in ("jsonl", "msgpack"):
        show(suffix, read_packets(folder / f"packets.{suffix}"))

settings = {"rate_hz": 1e6, "center_hz": 434.1e6, "gain_db": 20.0, "antenna": "RX2", "rx_channels": (0,), "ppm": 0.0}
if DEVICE:
    with Radio(DEVICE, CHANNEL, clock_source="internal", duration_s=0.1, **settings) as radio:
        print("radio:", sum(heard(radio, radio.map(lambda chunk: len(chunk.iq)))), radio.health.samples)

try:
    Channel(sf=13)
except SfstreamError:
    print("refused")
