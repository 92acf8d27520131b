import json
import socket
import time
from dataclasses import replace
from datetime import UTC, datetime

import pytest
from mosquitto_broker import HOST, free_port, wait_until
from streamz import Stream

from sfstream.cli.reporting import Reporting
from sfstream.io.network import forwarder
from sfstream.io.network.addresses import Server
from sfstream.rx.channel import Channel
from sfstream.rx.packet import Packet
from sfstream.stream import graph
from sfstream.support.errors import SfstreamError

EUI = bytes.fromhex("0242acfffe110002")
UPLINK = Packet(
    protocol="lora",
    payload=b"\xfb\xffhi",
    verified=True,
    time_s=4295.0,
    duration_s=0.5,
    freq_hz=868.1e6,
    bandwidth_hz=125e3,
    sf=9,
    m=0,
    cr=5,
    sync_word=0x34,
    snr_db=-12.34,
    level_dbfs=-60.6,
    cfo_hz=0.0,
    sfo_ppm=0.0,
    drift_hz_s=0.0,
    coherent_span=1,
)


class MockServer(socket.socket):
    def __init__(self, port=0):
        super().__init__(type=socket.SOCK_DGRAM)
        self.bind((HOST, port))
        self.settimeout(10)
        self.address = Server(*self.getsockname())

    def expect(self, kind, answer=None):
        data, self.gateway = self.recvfrom(2**16)
        assert (data[0], data[3], data[4:12]) == (2, kind, EUI)
        self.token = data[1:3]
        if answer is not None:
            self.sendto(data[:3] + bytes([answer]), self.gateway)
        return json.loads(data[12:]) if data[12:] else None

    def greet(self):
        assert self.expect(2, answer=4) is None
        return self.expect(0, answer=1)["stat"]


def test_only_verified_lora_is_forwarded_and_downlinks_are_refused(caplog):
    packets = Stream()
    with MockServer() as server:
        reporting = Reporting(forward=str(server.address), gateway_eui=EUI.hex(":"))
        reporting.attach(packets, datetime(2025, 1, 1, tzinfo=UTC))
        with graph.running([packets]):
            for change in ({"protocol": "sfusion"}, {"verified": False}, {"verified": None}):
                packets.emit(replace(UPLINK, payload=b"no", **change))
            packets.emit(UPLINK)
            stat = server.greet()
            assert (stat["rxnb"], stat["rxok"], stat["txnb"]) == (3, 1, 0)
            assert server.expect(0, answer=1)["rxpk"] == [
                {"time": "2025-01-01T01:11:35.500000Z", "tmst": 532704, "chan": 0, "rfch": 0, "freq": 868.1, "stat": 1}
                | {"modu": "LORA", "datr": "SF9BW125", "codr": "4/5", "rssi": -139, "lsnr": -12.3}
                | {"size": 4, "data": "+/9oaQ=="}
            ]
            for datagram in (b"", b"\x02", b"\x09xx\x03", b'\x02ab\x03{"txpk":{}}'):
                server.sendto(datagram, server.gateway)
            assert server.expect(5) == {"txpk_ack": {"error": "TX_FREQ"}}
            assert server.token == b"ab"
    assert "downlink_path_constraint" in caplog.text and "dropped" not in caplog.text


def test_uplinks_wait_for_a_late_server_and_an_unacknowledged_one_is_counted(monkeypatch, caplog):
    monkeypatch.setattr(forwarder, "ACK_S", 0.5)
    packets, port = Stream(), free_port(socket.SOCK_DGRAM)
    forwarder.to_network_server(packets, Server(HOST, port), EUI)
    with graph.running([packets]):
        packets.emit(UPLINK)
        packets.emit(UPLINK)
        wait_until(lambda: "tried again" in caplog.text)
        with MockServer(port) as server:
            server.greet()
            assert "rxpk" in server.expect(0, answer=1)
            assert "rxpk" in server.expect(0)
            server.expect(2, answer=4)
    assert "dropped 1 of 2 packets" in caplog.text


def test_a_backlog_goes_out_no_faster_than_servers_take_it(monkeypatch):
    sent_at, send = [], socket.socket.send
    monkeypatch.setattr(socket.socket, "send", lambda *words: sent_at.append(time.monotonic()) or send(*words))
    packets = Stream()
    with MockServer() as server:
        forwarder.to_network_server(packets, server.address, EUI)
        with graph.running([packets]):
            for _ in range(50):
                packets.emit(UPLINK)
            server.greet()
            assert all("rxpk" in server.expect(0, answer=1) for _ in range(50))
    assert min(last - first for first, last in zip(sent_at, sent_at[10:], strict=False)) > 0.01


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--forward", HOST], "HOST:PORT"),
        (["--forward", ":1700"], "HOST:PORT"),
        (["--forward", f"{HOST}:0"], "HOST:PORT"),
        (["--forward", f"{HOST}:1", "--gateway-eui", "12"], "16 hexadecimal"),
        (["--gateway-eui", EUI.hex()], "needs --forward"),
    ],
)
def test_bad_options_are_refused(run_command, words, cause):
    code, _, err = run_command("replay", "absent.cf32", *words)
    assert code == 1 and cause in err


def test_downlinks_are_not_forwarded_as_uplinks():
    with pytest.raises(SfstreamError, match="inverted"):
        Reporting(forward=f"{HOST}:1").check_channels([Channel(freq_hz=868.1e6, inverted=True)])
