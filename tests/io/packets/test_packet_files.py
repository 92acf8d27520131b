import io
import json
import math
import re
import subprocess
from datetime import UTC, datetime
from pathlib import Path

import msgpack
import numpy as np
import pytest
from recording_helpers import Scripted, packet

from sfstream.io.packets.files import read_packets, to_file
from sfstream.io.packets.jsonl import to_jsonl
from sfstream.support.errors import SfstreamError

BEGAN = datetime(2024, 1, 31, 12, tzinfo=UTC)
PACKETS = [packet(), packet(protocol="lora", payload=b"", verified=None, m=0, cr=5, time_s=2.5)]


def write(path, packets=PACKETS, **options):
    source = Scripted(packets)
    to_file(source, path, **options)
    source.run()
    return path


def tshark(path, *fields):
    command = ["tshark", "-n", "-r", path, "-T", "fields", *(word for field in fields for word in ("-e", field))]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return [line.split("\t") for line in lines]


@pytest.mark.parametrize("name", ["a.jsonl", "a.msgpack", "A.MSGPACK"])
def test_packets_come_back(tmp_path, name):
    from_numpy = packet(sf=np.int64(12), snr_db=np.float32(-20.25), verified=np.True_)
    assert list(read_packets(write(tmp_path / name, [*PACKETS, from_numpy], start_time=BEGAN))) == [*PACKETS, packet()]


def test_the_frozen_version_1_msgpack_file_opens():
    assert list(read_packets(Path(__file__).parent / "frozen" / "version1.msgpack")) == PACKETS


def test_json_lines_are_strict_json():
    source, file = Scripted([packet(), packet(snr_db=math.nan, level_dbfs=-math.inf)]), io.StringIO()
    to_jsonl(source, file, start_time=BEGAN)
    source.run()
    first, second = (json.loads(line, parse_constant=pytest.fail) for line in file.getvalue().splitlines())
    assert first == packet().as_dict() | {"time_utc": "2024-01-31T12:00:01.250000Z"}
    assert (second["snr_db"], second["level_dbfs"]) == (None, None)


@pytest.mark.parametrize("name", ["a.jsonl", "a.msgpack", "a.pcap"])
def test_each_packet_is_on_disk_at_once(tmp_path, name):
    source = Scripted(PACKETS)
    to_file(source, tmp_path / name)
    sizes = source.map(lambda _: (tmp_path / name).stat().st_size).sink_to_list()
    source.run()
    assert 0 < sizes[0] < sizes[1] == (tmp_path / name).stat().st_size


@pytest.mark.needs("tshark")
def test_tshark_reads_the_pcap(tmp_path):
    uplink = bytes.fromhex("40" "04030201" "00" "0700" "01" "aabb" "11223344")  # fmt: skip
    packets = [
        packet(),
        packet(verified=False),
        packet(payload=uplink, sync_word=0x34, sf=7, bandwidth_hz=125e3, snr_db=7.5, time_s=2.000001, verified=None),
        packet(snr_db=-37.0, bandwidth_hz=62.5e3, freq_hz=433.92e6, time_s=3.0),
    ]
    loratap = ("channel.frequency", "channel.bandwidth", "channel.sf", "rssi.snr", "syncword")
    fields = ("frame.time_epoch", *(f"loratap.{name}" for name in loratap), "lorawan.fhdr.devaddr", "_ws.malformed")
    rows = tshark(write(tmp_path / "a.pcap", packets, start_time=BEGAN), *fields, "data.data")
    assert rows == [
        ["1706702401.250000000", "868100000", "2", "12", str(256 - 81), "0x12", "", "", "006869ff"],
        ["1706702402.000001000", "868100000", "1", "7", "30", "0x34", "0x01020304", "", ""],
        ["1706702403.000000000", "433920000", "0", "12", "128", "0x12", "", "", "006869ff"],
    ]


@pytest.mark.needs("tshark")
def test_tshark_shows_no_level_as_the_floor_of_its_scale(tmp_path):
    command = ["tshark", "-n", "-V", "-r", write(tmp_path / "a.pcap", [packet()])]
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert re.findall(r"(\S+) dBm", shown) == ["-139"] * 3


@pytest.mark.needs("tshark")
def test_a_run_without_packets_leaves_valid_files(tmp_path):
    assert tshark(write(tmp_path / "a.pcap", []), "frame.number") == []
    assert list(read_packets(write(tmp_path / "a.msgpack", []))) == []


def test_nothing_is_overwritten_unasked_or_by_a_run_that_never_starts(tmp_path):
    path = write(tmp_path / "a.jsonl")
    with pytest.raises(SfstreamError, match="already exists"):
        to_file(Scripted([]), path)
    to_file(Scripted([]), path, overwrite=True).close()
    assert list(read_packets(path)) == PACKETS
    assert list(read_packets(write(path, PACKETS[:1], overwrite=True))) == PACKETS[:1]
    with pytest.raises(SfstreamError, match=r"must end in \.jsonl, \.msgpack, \.csv or \.pcap"):
        to_file(Scripted([]), tmp_path / "a.txt")


@pytest.mark.needs("/dev/full")
def test_a_full_disk_is_a_message(tmp_path):
    (tmp_path / "a.pcap").symlink_to("/dev/full")
    with pytest.raises(SfstreamError, match=r"cannot write .*a\.pcap: disk full: No space left"):
        write(tmp_path / "a.pcap", overwrite=True)


@pytest.mark.parametrize("name", ["a.jsonl", "a.msgpack"])
def test_a_cut_last_packet_is_dropped_with_a_warning(tmp_path, caplog, name):
    path = write(tmp_path / name)
    path.write_bytes(path.read_bytes()[:-20])
    assert list(read_packets(path)) == PACKETS[:1]
    assert "cut off" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_lines_as_windows_saves_them(tmp_path, encoding):
    path = write(tmp_path / "a.jsonl")
    path.write_text(path.read_text() + "\n", encoding, newline="\r\n")
    assert list(read_packets(path)) == PACKETS


HEADER = msgpack.packb({"format": "sfstream-packets", "version": 1})


def line(**changes):
    return json.dumps(packet().as_dict() | changes).encode() + b"\n"


def test_whole_numbers_may_have_a_point_and_new_fields_are_ignored(tmp_path):
    (tmp_path / "a.jsonl").write_bytes(line(sf=12.0, note="from pandas"))
    (got,) = read_packets(tmp_path / "a.jsonl")
    assert repr(got) == repr(packet())


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.msgpack", msgpack.packb({"format": "sfstream-packets", "version": 2}), "version 2.*upgrade"),
        ("a.msgpack", b"", "holds no sfstream packets"),
        ("a.msgpack", HEADER + b"\xc1", "malformed or oversized message at byte 34"),
        ("a.msgpack", HEADER + msgpack.packb({"payload": bytes(200_000)}), "malformed or oversized"),
        ("a.msgpack", HEADER + msgpack.packb([1]), "message 1 .* is not a packet"),
        ("a.jsonl", line(version=2), "version 2.*upgrade"),
        ("a.jsonl", line() + b"hello\n", "line 2 .* is not JSON"),
        ("a.jsonl", line(payload="xyz"), "'xyz' as its payload"),
        ("a.jsonl", line(time_s=None), "None as its time_s"),
        ("a.jsonl", line(sf="12"), "'12' as its sf"),
        ("a.jsonl", b'{"protocol": "lora"}\n', "it has no payload"),
        ("a.jsonl", b"[" * 100_000, "too long"),
        ("a.pcap", b"", "must end in .jsonl or .msgpack"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_packet_files_are_refused(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(SfstreamError, match=message):
        list(read_packets(tmp_path / name))
