import socket
import socketserver
import sys
import threading
import time
from contextlib import contextmanager
from datetime import UTC, datetime

import pytest
from mosquitto_broker import HOST, Mosquitto, wait_until
from streamz import Stream

from sfstream.cli.reporting import Reporting
from sfstream.io.network import courier
from sfstream.io.network.addresses import parse_broker
from sfstream.io.network.mqtt import to_broker
from sfstream.io.packets.fields import json_fields
from sfstream.rx.packet import Packet
from sfstream.stream import graph

START = datetime(2025, 1, 1, tzinfo=UTC)
LOGIN = ("gardener", "s3cret/@")


def packet(node):
    channel = {"freq_hz": 433.92e6, "bandwidth_hz": 250e3, "sf": 12, "m": 3, "cr": 8, "sync_word": 0x12}
    measured = dict.fromkeys(("time_s", "duration_s", "snr_db", "level_dbfs", "cfo_hz", "sfo_ppm", "drift_hz_s"), 1.0)
    return Packet(protocol="sfusion", payload=b"hi", verified=True, coherent_span=8, node=node, **channel, **measured)


def publish(url, **options):
    packets, reporting = Stream(), Reporting(output=[url], **options)
    reporting.check()
    reporting.attach(packets, START)
    graph.run([packets], lambda: packets.emit(packet(7)))


def test_nothing_is_lost_while_the_broker_restarts(tmp_path, caplog):
    with Mosquitto(tmp_path) as broker:
        packets = Stream()
        sink = to_broker(packets, parse_broker(broker.url("farm/rx")), start_time=START)
        with graph.running([packets]):
            packets.emit(packet(1))
            wait_until(lambda: sink.courier.delivered and broker.messages)
            broker.stop()
            for node in range(2, 51):
                packets.emit(packet(node))
            wait_until(lambda: "tried again" in caplog.text)
            broker.start()
            wait_until(lambda: sink.courier.delivered == 50)
        assert broker.packets(50) == [json_fields(packet(node), START) for node in range(1, 51)]
    assert {message.topic for message in broker.messages} == {"farm/rx"}
    assert "dropped" not in caplog.text


def test_tls_and_passwords(tmp_path, monkeypatch, caplog, capsys):
    with Mosquitto(tmp_path, LOGIN, tls=True) as broker:
        publish(broker.url("url", "gardener:s3cret%2F%40"), mqtt_ca=broker.ca)
        monkeypatch.setenv("SFSTREAM_MQTT_USERNAME", LOGIN[0])
        monkeypatch.setenv("SFSTREAM_MQTT_PASSWORD", LOGIN[1])
        publish(broker.url("environment"), mqtt_ca=broker.ca)
        assert not caplog.text
        monkeypatch.setattr(courier, "DRAIN_S", 1.0)
        publish(broker.url("untrusted"))
        assert "dropped 1 of 1 packets (its certificate is not trusted" in caplog.text
        publish(broker.url("refused", "gardener:s3cret-not"), mqtt_ca=broker.ca)
        assert "dropped 1 of 1 packets (the broker refused" in caplog.text
        broker.packets(2)
    assert [message.topic for message in broker.messages] == ["url", "environment"]
    said = caplog.text + "".join(capsys.readouterr())
    assert "s3cret" not in said and "gardener" not in said


def test_packets_for_a_denied_topic_wait_until_it_is_allowed(tmp_path, caplog):
    with Mosquitto(tmp_path, acl="topic read #\n") as broker:
        packets = Stream()
        sink = to_broker(packets, parse_broker(broker.url("farm/rx")), start_time=START)
        with graph.running([packets]):
            for node in (1, 2, 3):
                packets.emit(packet(node))
            wait_until(lambda: "refuses messages to this topic: Not authorized" in caplog.text)
            assert sink.courier.delivered == 0
            broker.stop()
            (tmp_path / "acl").write_text("topic readwrite #\n")
            broker.start()
            wait_until(lambda: sink.courier.delivered == 3)
        assert [each["node"] for each in broker.packets(3)] == [1, 2, 3]


@contextmanager
def old_broker(answer_to_5, acknowledges):
    """Speaks only MQTT 3.1.1. Gives its URL, and the list of messages that reach it."""
    published = []

    class Connection(socketserver.StreamRequestHandler):
        def read_body(self):
            if not self.rfile.read(1):
                return b""
            length, shift = 0, 0
            while (byte := self.rfile.read(1)[0]) & 0x80:
                length, shift = length | (byte & 0x7F) << shift, shift + 7
            return self.rfile.read(length | byte << shift)

        def handle(self):
            if self.read_body()[6] == 5:
                self.wfile.write(answer_to_5)
                return
            self.wfile.write(b"\x20\x02\x00\x00")
            while body := self.read_body():
                published.append(body[6:])  # after the topic, rx, and the message's number
                if not acknowledges:
                    return
                self.wfile.write(b"\x40\x02" + body[4:6])

    with socketserver.ThreadingTCPServer((HOST, 0), Connection) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"mqtt://{HOST}:{server.server_address[1]}/rx", published
        finally:
            server.shutdown()


@pytest.mark.parametrize("answer_to_5", [b"\x20\x02\x00\x01", b""])
def test_an_old_broker_is_spoken_to_in_its_version(caplog, answer_to_5):
    with old_broker(answer_to_5, acknowledges=True) as (url, published):
        publish(url)
    assert len(published) == 1 and b'"node": 7' in published[0] and not caplog.text


def test_a_broker_that_hangs_up_on_each_message_is_tried_ever_more_seldom(monkeypatch, caplog):
    monkeypatch.setattr(courier, "FIRST_RETRY_S", 0.01)
    monkeypatch.setattr(courier, "DRAIN_S", 0.01)
    with old_broker(b"", acknowledges=False) as (url, published):
        packets = Stream()
        sink = to_broker(packets, parse_broker(url))
        with graph.running([packets]):
            packets.emit(packet(1))
            wait_until(lambda: len(published) >= 5)
            assert sink.courier._retry_s >= 0.01 * 2**4
    assert caplog.text.count("tried again") == 1 and "answers now" not in caplog.text


def test_a_hung_name_lookup_stalls_nothing_and_the_queue_is_bounded(monkeypatch, caplog):
    released = threading.Event()

    def hang(*_, **__):
        released.wait(20)
        raise socket.gaierror("no such name")

    monkeypatch.setattr(socket, "getaddrinfo", hang)
    monkeypatch.setattr(courier, "MAX_WAITING", 5)
    monkeypatch.setattr(courier, "DRAIN_S", 0.1)
    packets, began = Stream(), time.monotonic()
    sink = to_broker(packets, parse_broker(f"mqtt://{HOST}:1/rx"))
    graph.run([packets], lambda: [packets.emit(packet(node)) for node in range(1, 31)])
    assert time.monotonic() - began < 5
    assert len(sink.courier._waiting) == 5 and b'"node": 30' in sink.courier._waiting[-1]
    assert "oldest are being dropped" in caplog.text and "dropped 30 of 30" in caplog.text
    released.set()
    sink.courier._thread.join()


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("mqtt://me:s3cret@/rx", "host"),
        ("mqtt://me:s3cret/rx", "host"),
        ("mqtt://me:s3cret@127.0.0.1:70000/rx", "port"),
        ("mqtt://me:s3cret@[::1/rx", "host"),
        ("mqtt://me:s3cret@127.0.0.1", "no topic"),
        ("mqtt://me:s3cret@127.0.0.1/rx/#", "wildcards"),
        ("mqtt://me:12/s3cret@127.0.0.1/rx", "%2F"),
        ("mqtt://:s3cret@127.0.0.1/rx", "user name"),
        ("mqtt:/me:s3cret@127.0.0.1/rx", "kind of URL"),
        ("https://me:s3cret@127.0.0.1/rx", "kind of URL"),
    ],
)
def test_a_bad_url_is_refused_without_being_quoted(run_command, url, cause):
    code, _, err = run_command("replay", "absent.cf32", "--output", url)
    assert code == 1 and cause in err and "s3cret" not in err


def test_a_bad_authority_and_a_missing_paho_are_named(run_command, monkeypatch):
    words = ("replay", "absent.cf32", "--output", f"mqtts://{HOST}/rx")
    assert "no certificate" in run_command(*words, "--mqtt-ca", __file__).err
    monkeypatch.setitem(sys.modules, "paho.mqtt.enums", None)
    assert "sfstream[mqtt]" in run_command(*words).err
