"""A program written for commit 7fa2b73, which uses what that added. Never edit it: it stands for users' programs.

It prints only what any better receiver would print too. Usage: program.py SCRATCH_FOLDER DEVICE
"""

import io
import json
import math
import sys
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import extras
import numpy as np

from sfstream import (
    Accumulated,
    Baseband,
    Block,
    Burst,
    Chain,
    Channel,
    Codewords,
    Combined,
    Dechirped,
    Detected,
    Impairments,
    Implicit,
    Jump,
    Offsets,
    Operator,
    Packet,
    Paths,
    Plan,
    Preamble,
    Radio,
    RadioPath,
    Samples,
    SfstreamError,
    Simulation,
    Source,
    View,
    from_array,
    fuse_gateways,
    load_pipeline,
    open_recording,
    plan,
    read_packets,
    receive,
    scan,
    simulate,
    to_file,
    to_jsonl,
    to_zarr,
    true_detect,
    true_offsets,
    true_sync,
)

HERE, SCRATCH, DEVICE = Path(__file__).parent, Path(sys.argv[1]), sys.argv[2]
CHANNEL = Channel(433.92e6, 125e3, 7, ("sfusion", "lora"), 0x12, False, None, 22, 90, 0.0)
MODE = {"sf": 7, "bandwidth_hz": 125e3}
NUMBERED, PLAIN = plan("T=21", m=1, cr="4/8", node=42, **MODE), plan("plain", "lora", cr=5, **MODE)
FIELDS = {
    Samples: "iq start rate_hz center_hz resync port",
    Baseband: "iq start channel",
    Dechirped: "baseband rows",
    Accumulated: "dechirped candidates windows max_drift",
    Detected: "baseband preambles",
    Preamble: "start_chip chirps snr significance slope doppler drift coherence_chirps",
    Burst: "channel frame sync_word views frame_llr frame_error_probability",
    View: "baseband start_chip preamble offsets paths ambiguity jumps offset_sds",
    Offsets: "start_chip cfo_bins phase_cycles",
    Paths: "delays_chips gains variances coherence_chirps",
    Combined: "burst symbols tail",
    Block: "first columns rows copies fixed known_rows",
    Codewords: "values probabilities unlisted llr",
    RadioPath: "delay_us power_db",
    Jump: "time_s size_hz",
    Implicit: "length cr m crc",
    Channel: "freq_hz bandwidth_hz sf protocols sync_words inverted implicit max_ppm max_drift_hz_s offset_hz",
    Impairments: "crystal_ppm tuning_ppm drift_hz_s settling_s warm_up_hz phase_walk doppler_hz echo_s echoes "
    "jump_hz jump_s",
}
PACKET_FIELDS = (
    "protocol payload verified time_s duration_s freq_hz bandwidth_hz sf m cr sync_word snr_db level_dbfs cfo_hz "
    "sfo_ppm drift_hz_s coherent_span gateways error_probability paths jumps node"
)
rebuilt_kinds = set()


def show(label, packets, *more):
    names = ("payload", "status", "protocol", "sf", "m", "cr", "node", *more)
    good = [packet for packet in packets if packet.status in ("ok", "unchecked")]
    print(f"{label}:", sorted(tuple(getattr(packet, name) for name in names) for packet in good))


def air(plans=(NUMBERED, PLAIN), seed=1) -> Simulation:
    return simulate(plans, 10, impairments="bench", rate_hz=250e3, gap_s=0.05, seed=seed)


def detections(source) -> Chain[Detected]:
    return source.channelize(CHANNEL).suppress().dechirp().window_accumulate().detect()


def decoded(bursts) -> Chain[Packet]:
    return bursts.estimate_offsets().combine_quasi_sf().block_decode()


def rebuilt(item):
    """A copy of an item and its parts, made by position, then by keyword, then by `replace`."""
    kind = next((kind for kind in FIELDS if isinstance(item, kind)), None)
    if kind is None:
        is_of_items = isinstance(item, list | tuple) and any(isinstance(each, tuple(FIELDS)) for each in item)
        return [rebuilt(each) for each in item] if is_of_items else item
    rebuilt_kinds.add(kind)
    names = FIELDS[kind].split()
    by_position = kind(*(rebuilt(getattr(item, name)) for name in names))
    values = {name: getattr(by_position, name) for name in names}
    return kind(**values)._replace(**values) if kind is Codewords else replace(kind(**values), **values)


class rebuild(Operator):
    def process(self, item):
        yield rebuilt(item)


class Joined(Source):
    def __init__(self, *parts):
        super().__init__()
        self.iq = sum(np.pad(part, (0, max(map(len, parts)) - len(part))) for part in parts)

    def chunks(self):
        yield Samples(self.iq, 0, 250e3, 433.92e6)


def samples_of(source):
    return np.concatenate([chunk.iq for chunk in source.chunks()])


# Planning and simulating
planned = plan("T=21", m=1, node=42, fading=False, drift_hz_s=50, antenna_gain_dbi=2, sleep_ua=5, interval_s=60, **MODE)
print("plan:", isinstance(planned, Plan), planned.node, planned.fifo.hex(), planned.as_dict()["node"])
print("figures:", planned.sensitivity_db < 0, planned.cycle_energy_j > 0, isinstance(planned.sensitivity_basis, str))
print("advice:", [hasattr(planned, name) for name in ("plain_lora", "recommendation", "warnings")])
print("firmware:", "src/sfstream_node.h" in planned.library_files(), "class Sender" in planned.python_sender())
limits = rebuilt(Impairments(5, 0.1, 10, math.inf, 1, 0.1, 0, 0, 2, 0, 1))
exact = simulate(
    plans=planned, snr_db=10, impairments=limits, exact=True, rate_hz=500e3, center_hz=434e6, gap_s=0.05, seed=2
)
(sent,) = exact.truth
print("truth:", isinstance(exact, Simulation), sent.plan.payload, sent.impairments == limits, sent.snr_db == 10)
(packet,) = (packet for packet in receive(exact, exact.channels) if packet.verified)
print("measured:", abs(packet.time_s - sent.time_s) < 0.005, abs(packet.cfo_hz - 5.1 * 433.92) < 100)
print("measured:", abs(packet.snr_db - 10) < 3, packet.error_probability < 1e-5, len(packet.paths), len(packet.jumps))
traffic = simulate([NUMBERED, PLAIN] * 2, 0, load=0.5, spread_db=6)
print("traffic:", [0 <= each.snr_db <= 6 for each in traffic.truth])

# Items
stream = rebuild(rebuild(air()).channelize(rebuilt(CHANNEL))).suppress()
stream = rebuild(rebuild(rebuild(stream.dechirp()).window_accumulate()).detect())
combined = rebuild(rebuild(rebuild(stream.sync()).estimate_offsets()).combine_quasi_sf())
kept = combined.sink_to_list()
show("rebuilt", combined.block_decode())
item = max((each for each in kept if each.burst.frame.protocol == "sfusion"), key=lambda each: each.burst.frame_llr)
frame, (view,) = item.burst.frame, item.burst.views
shapes, chirps = [(rebuilt(block).columns, 128) for block in frame.blocks], view.preamble + 4 + frame.chirp_count
print("frame:", frame.sf, frame.m, frame.cr, frame.length, frame.chirp_count)
print("symbols:", [each.shape for each in item.symbols] == shapes)
print("view:", len(view.offsets.cfo_bins) == chirps, view.paths.gains.shape == (chirps, len(view.paths.delays_chips)))
rebuilt(extras.sure_of_highest(item.symbols[0], frame.blocks[0]))
paths = Paths(view.paths.delays_chips, view.paths.gains, view.paths.variances)
bare = Burst(CHANNEL, frame, 0x12, [View(view.baseband, view.start_chip, view.preamble, view.offsets, paths)])
print("defaults:", dict(bare.views[0].ambiguity), len(Combined(bare, item.symbols).tail), Block(0, 8, 7).copies)
made = Packet(**{name: getattr(packet, name) for name in PACKET_FIELDS.split()})
made = replace(made, paths=(rebuilt(RadioPath(0.0, -1.5)),), jumps=(rebuilt(Jump(0.25, -120.0)),), node=7)
print("packet:", [made.as_dict()[name] for name in ("status", "node", "paths", "jumps")])
print("implicit:", rebuilt(Implicit(4, "4/6", 1)).cr)
print("not rebuilt:", [kind.__name__ for kind in FIELDS if kind not in rebuilt_kinds])

# Operators and their parameters
rows = air().channelize(channel=CHANNEL).suppress().dechirp()
found = rows.window_accumulate([8, 16], 100.0, True, 25.0, 100.0, 0.5).detect(0.1, True, 0.5)
bursts = found.sync(True, "list").estimate_offsets(True, True, "list")
show("by position", bursts.combine_quasi_sf("coherent").block_decode("list", 8, 0.01).cancel(2))
for decoder in (extras.highest, extras.sure_of_highest):
    rows = air().channelize(CHANNEL).dechirp()
    found = rows.window_accumulate(windows=None, max_ppm=None, max_drift_hz_s=None, share=1).detect(share=1)
    bursts = found.sync(decoder=decoder).estimate_offsets(decoder=decoder)
    show(decoder.__name__, bursts.combine_quasi_sf().block_decode(decoder=decoder))
fused = detections(air()).fuse(detections(air(seed=2)), coherent=True, decoder=extras.highest)
show("fuse", decoded(fused), "gateways")
excerpts = list(detections(air()).excerpt())
print("excerpts:", sum(len(each.iq) for each in excerpts) > 250e3 * (NUMBERED.airtime_s + PLAIN.airtime_s))
show("true_detect", decoded(true_detect(air().channelize(CHANNEL)).sync()))
show("true_sync", true_offsets(true_sync(air().channelize(CHANNEL))).combine_quasi_sf().block_decode())

# Own operators
show("own detector", decoded(extras.peak_detector(air().channelize(CHANNEL), CHANNEL).sync()))
show("subclass", decoded(extras.watching_sync(detections(air()), coherent=True)).cancel())
print("subclass saw:", extras.watching_sync.seen == {Detected})
loud = samples_of(simulate(NUMBERED, 40, impairments="bench", rate_hz=250e3, gap_s=0.05, seed=3))
hidden = samples_of(simulate(PLAIN, 40, impairments="bench", rate_hz=250e3, gap_s=0.0703, seed=4))
baseband = extras.amplify(Joined(loud, hidden / 10).channelize(CHANNEL), 2.0, turn=1.0)
show("collision", decoded(baseband.dechirp().window_accumulate().detect().sync()).cancel(rounds=4))
source = air()
show("own.toml", receive(source, [CHANNEL, replace(CHANNEL, sf=8)], HERE / "own.toml"), "sync_word")
print("reused:", sum(type(node).__name__ == "halve" for node in source.downstreams))
show("fused_by", fuse_gateways([air(), air(seed=2)], CHANNEL, HERE / "own.toml"), "sync_word", "gateways")

# Running
iq = samples_of(air())
chunks, starts = from_array(iq, 250e3, chunk=1000), []
doubled = chunks.map(lambda chunk: 2 * chunk.start)
doubled.sink(lambda start: (starts.append(start), start == 4000 and doubled.stop()))
doubled.run()
print("stop:", starts)
for packet in receive(air([NUMBERED] * 3), CHANNEL).filter(lambda packet: packet.verified):
    show("break", [packet])
    break
wide = simulate([NUMBERED, plan("eight", sf=8, m=0, bandwidth_hz=125e3)], 10, rate_hz=500e3, gap_s=0.05)
show("cores", receive(wide, [*wide.channels, replace(CHANNEL, freq_hz=434.07e6)], "default", cores=2))
show("offset", receive(air(), Channel(433.91e6, 125e3, 7, "lora", sync_words=None, offset_hz=10e3), cores=None))
found = scan(air())
show("scan", found)
heard_on = {(each.channel.sf, each.channel.bandwidth_hz, each.channel.sync_words) for each in found.networks}
print("networks:", heard_on, sum(each.packets for each in found.networks), all(n.snr_db > 5 for n in found.networks))
print("unread:", all(each.channel.sf and each.time_s >= 0 for each in found.unread))

# Pipeline files
for name in ("default", "tuned", "truth"):
    show(f"{name}.toml", receive(air(), CHANNEL, HERE / f"{name}.toml"))
source = air([plan("checked", m=1, **MODE), plan("bare", m=1, paper=True, **MODE), PLAIN])
show("paper.toml", receive(source, CHANNEL, HERE / "paper.toml"))
source = air([PLAIN])
show("lora.toml", load_pipeline(HERE / "lora.toml").build(source, CHANNEL))
show("const.toml", fuse_gateways([air([PLAIN]), air([PLAIN], 2)], CHANNEL, HERE / "const.toml"), "gateways")
source = air(plan("four", "ostinato", m=2, **MODE))
show("ostinato.toml", receive(source, source.channels, str(HERE / "ostinato.toml")))

# Stored files
show("zarr", receive(HERE / "air.zarr", CHANNEL))
stored = samples_of(open_recording(HERE / "air.zarr"))
(stored.imag + 1j * stored.real).astype(np.complex64).tofile(SCRATCH / "swapped.cf32")
swapped = open_recording(SCRATCH / "swapped.cf32", rate_hz=250e3, center_hz=433.92e6, ppm=1.0, swap_iq=True)
show("swapped", receive(swapped, CHANNEL))
show("bursts", fuse_gateways([HERE / "air.bursts"], CHANNEL), "gateways")
show("zarr and bursts", fuse_gateways([HERE / "air.zarr", HERE / "air.bursts"], CHANNEL, timeout_s=5), "gateways")
source, lines = from_array(np.stack([stored.real, stored.imag], axis=1), 250e3), io.StringIO()
packets = receive(source, CHANNEL).filter(lambda packet: packet.verified)
to_zarr(source, SCRATCH / "copy.zarr", integer=False)
to_jsonl(packets, lines, start_time=datetime(2026, 1, 2, tzinfo=UTC))
for suffix in ("jsonl", "msgpack"):
    to_file(packets, SCRATCH / f"packets.{suffix}")
packets.run()
print("json:", sorted((each["payload"], each["node"]) for each in map(json.loads, lines.getvalue().splitlines())))
show("copy", receive(SCRATCH / "copy.zarr", CHANNEL))
for suffix in ("jsonl", "msgpack"):
    show(f"new {suffix}", read_packets(SCRATCH / f"packets.{suffix}"))
    show(f"old {suffix}", read_packets(HERE / f"packets.{suffix}"))
    for packet in read_packets(HERE / f"packets.{suffix}"):
        paths = [(round(path.delay_us), round(path.power_db)) for path in packet.paths]
        print("  stored:", paths, [(round(1e3 * jump.time_s), round(jump.size_hz)) for jump in packet.jumps])

if DEVICE:
    settings = {"gain_elements": {"RFGR": 2}, "driver_settings": {"taps": 8}}
    with Radio(f"{DEVICE},model=sdrplay", CHANNEL, rate_hz=1e6, rx_channels=0, duration_s=0.1, **settings) as radio:
        print("radio:", sum(len(chunk.iq) for chunk in radio))

try:
    detections(air()).sync().estimate_offsets().combine_quasi_sf().block_decode().cancel(rounds=0)
except SfstreamError:
    print("refused")
