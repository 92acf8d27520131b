import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hatchling.builders.wheel import WheelBuilder
from project import ROOT

from sfstream import Channel, Packet, Samples, SfstreamError, Source
from sfstream.pipeline import load_pipeline, shipped_pipelines
from sfstream.protocols.transmission import transmission
from sfstream.sim.link import bury, radiate


@pytest.mark.parametrize("name", ["default", "paper", "lora", "ostinato", "const"])
def test_a_shipped_pipeline_loads_by_name_and_splits_at_sync(name):
    front, sync, back = load_pipeline(name).split()
    assert (front[0].name, sync.operator.__name__, back[-1].operator.emits) == ("channelize", "sync", Packet)


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(SfstreamError, match=r"no pipeline 'papre'.*default.*paper"):
        load_pipeline("papre")


def test_built_in_stages_in_the_wrong_order_fail_at_load(tmp_path):
    path = tmp_path / "short.toml"
    path.write_text("version = 1\n[[stage]]\noperator = 'channelize'\n[[stage]]\noperator = 'block_decode'")
    with pytest.raises(SfstreamError, match=r"line 5, stage 2 \(block_decode\): it takes \w+, but channelize gives"):
        load_pipeline(path)


def test_the_wheel_holds_the_page_and_the_pipelines_and_finds_them(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path)
    page = Path("sfstream/web/static")
    assert {path.name for path in (tmp_path / page).iterdir()} == {path.name for path in (ROOT / page).iterdir()}
    script = "from sfstream.pipeline import shipped_pipelines; print(*shipped_pipelines().values(), sep='\\n')"
    found = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    paths = [Path(line) for line in found.stdout.splitlines()]
    assert {path.parent for path in paths} == {tmp_path.resolve() / "sfstream/_pipelines"}
    assert {path.stem: path.read_bytes() for path in paths} == {
        name: path.read_bytes() for name, path in shipped_pipelines().items()
    }


def test_the_custom_example_blanks_impulses_and_filters_packets(tmp_path, run_command):
    rng = np.random.default_rng(1)
    pieces = [
        bury(radiate(transmission(payload, sf=8, m=2), 500e3, rng), -8, 500e3, 250e3, rng, 0.05, 0.05)
        for payload in (b"T=21.5", b"H=40")
    ]
    samples = np.concatenate(pieces) * np.float32(1e-3)
    samples[::211] = 100
    samples.tofile(tmp_path / "sparks.cf32")
    pipeline = ROOT / "docs/examples/custom.toml"
    done = run_command(
        "replay", tmp_path / "sparks.cf32", "--rate", "500k", "--sf", 8, "--json", "--pipeline", pipeline
    )
    assert [json.loads(line)["payload"] for line in done.out.splitlines()] == [b"T=21.5".hex()]


def test_each_port_has_its_own_stages_up_to_sync():
    rng = np.random.default_rng(1)
    ports = [
        bury(radiate(transmission(payload, sf=7, m=1), 500e3, rng), 0, 500e3, 250e3, rng, 0.05, 0.05)
        for payload in (b"port 0", b"port 1")
    ]

    class TwoPorts(Source):
        ports = 2

        def chunks(self):
            return (Samples(iq, 0, 500e3, 433.92e6, port=port) for port, iq in enumerate(ports))

    source = TwoPorts()
    packets = load_pipeline().build(source, Channel(sf=7)).sink_to_list()
    source.run()
    assert sorted(packet.payload for packet in packets) == [b"port 0", b"port 1"]
