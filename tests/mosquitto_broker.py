"""A real mosquitto on loopback, with a subscriber.

with Mosquitto(tmp_path) as broker:
    run_command("replay", recording, "--output", broker.url("packets"))
    packets = broker.packets(3)
"""

import getpass
import json
import os
import shutil
import socket
import subprocess
import threading
import time

import pytest

HOST = "127.0.0.1"


def wait_until(condition, seconds=15.0):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def _program(name):
    path = shutil.which(name, path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"]))
    return path or pytest.skip(f"{name} is not installed")


class Mosquitto:
    """Skips the test if mosquitto is missing. `login` is a user and a password; with `tls`, `ca` is the certificate.

    The subscriber hears every topic, and misses nothing across `stop` and `start`: the broker stores its session.
    """

    def __init__(self, folder, login=None, tls=False, acl=None):
        self._mqtt, self._mosquitto = pytest.importorskip("paho.mqtt.client"), _program("mosquitto")
        self.port, self.login, self.ca = free_port(), login, folder / "broker.pem" if tls else None
        self.messages = []
        self._config, self._process, self._subscriber = folder / "mosquitto.conf", None, None
        lines = [f"user {getpass.getuser()}", "persistence true", f"persistence_location {folder}/"]
        lines += [f"listener {self.port} {HOST}", f"allow_anonymous {'false' if login else 'true'}"]
        if login:
            subprocess.run([_program("mosquitto_passwd"), "-c", "-b", folder / "passwords", *login], check=True)
            lines.append(f"password_file {folder / 'passwords'}")
        if acl:
            (folder / "acl").write_text(acl)
            lines.append(f"acl_file {folder / 'acl'}")
        if tls:
            request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=broker"
            files = ["-addext", f"subjectAltName=IP:{HOST}", "-keyout", folder / "broker.key", "-out", self.ca]
            subprocess.run([_program("openssl"), *request.split(), *files], check=True, capture_output=True)
            lines += [f"certfile {self.ca}", f"keyfile {folder / 'broker.key'}"]
        self._config.write_text("\n".join(lines) + "\n")

    def url(self, topic, login=""):
        return f"{'mqtts' if self.ca else 'mqtt'}://{login}{'@' * bool(login)}{HOST}:{self.port}/{topic}"

    def packets(self, count):
        """Waits for at least so many messages, and gives all so far as dictionaries."""
        wait_until(lambda: len(self.messages) >= count)
        return [json.loads(message.payload) for message in self.messages]

    def start(self):
        self._process = subprocess.Popen([self._mosquitto, "-c", self._config], stderr=subprocess.DEVNULL)
        wait_until(self._is_listening)
        subscribed = threading.Event()
        client = self._mqtt.Client(self._mqtt.CallbackAPIVersion.VERSION2, "subscriber", clean_session=False)
        client.on_connect = lambda *_: client.subscribe("#", qos=1)
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = lambda _, __, message: self.messages.append(message)
        if self.login:
            client.username_pw_set(*self.login)
        if self.ca:
            client.tls_set(str(self.ca))
        client.connect(HOST, self.port)
        client.loop_start()
        self._subscriber = client
        wait_until(subscribed.is_set)

    def stop(self):
        if self._subscriber:
            self._subscriber.disconnect()
            self._subscriber.loop_stop()
        if self._process:
            self._process.terminate()
            self._process.wait()
        self._process = self._subscriber = None

    def _is_listening(self):
        assert self._process.poll() is None, "mosquitto did not start"
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *error):
        self.stop()
