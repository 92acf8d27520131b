"""Where servers are. No message here quotes what was given, since it may hold a password."""

import os
import re
from dataclasses import dataclass, field
from urllib.parse import unquote, unquote_to_bytes, urlsplit

from sfstream.support.errors import SfstreamError, require

USERNAME_VARIABLE, PASSWORD_VARIABLE = "SFSTREAM_MQTT_USERNAME", "SFSTREAM_MQTT_PASSWORD"
_MQTT_PORTS = {"mqtt": 1883, "mqtts": 8883}
_MQTT_FORM = "give mqtt://HOST[:PORT]/TOPIC or mqtts://HOST[:PORT]/TOPIC"
_MAX_MQTT_STRING = 2**16 - 1


@dataclass(frozen=True)
class Server:
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Broker:
    server: Server
    topic: str
    tls: bool
    username: str | None = field(default=None, repr=False)
    password: bytes | None = field(default=None, repr=False)

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.server}/{self.topic}"


def is_url(text: str) -> bool:
    """Mistyped ones too, or a message about a file would quote them."""
    return bool(re.match(r"\s*(\w[\w+.-]+://|mqtts?:?/|mqtts?:.*@)", text, re.IGNORECASE))


def _server(authority: str, default_port: int | None, refusal: str) -> Server:
    try:
        parts = urlsplit(f"//{authority}")
        host, port = parts.hostname or "", default_port if parts.port is None else parts.port
        host.encode("idna")
    except ValueError:
        raise SfstreamError(refusal) from None
    if not (port and re.fullmatch(r"[\w.:%-]+", host) and parts.netloc == authority and "@" not in authority):
        raise SfstreamError(refusal)
    return Server(host, port)


def parse_server(text: str) -> Server:
    return _server(text, None, "--forward takes HOST:PORT, such as localhost:1700, with a port from 1 to 65535")


def parse_broker(url: str) -> Broker:
    """Credentials come from the environment where the URL has none."""
    scheme, _, rest = url.partition("://")
    scheme = scheme.lower()
    require(scheme in _MQTT_PORTS, f"--output cannot send to that kind of URL: {_MQTT_FORM}")
    authority, _, path = rest.partition("/")
    # The end of a password with a slash in it would otherwise become the topic, and be shown.
    require("@" not in path, "in an MQTT URL, write a password's / as %2F and a topic's @ as %40")
    login, _, address = authority.rpartition("@")
    server = _server(address, _MQTT_PORTS[scheme], f"the MQTT URL has no valid host and port: {_MQTT_FORM}")
    require("?" not in path, "an MQTT URL takes no query; write a topic's ? as %3F")
    topic = unquote(path)
    require(topic, f"the MQTT URL has no topic: {_MQTT_FORM}")
    require(not {"+", "#"} & set(topic), "packets cannot be published to a topic with the wildcards + or #")
    user, _, secret = login.partition(":")
    username = unquote(user) or os.environ.get(USERNAME_VARIABLE, "")
    require(
        all(text.isprintable() and len(text.encode()) <= _MAX_MQTT_STRING for text in (topic, username)),
        "an MQTT topic or user name must be printable, and shorter than 64 KiB",
    )
    password = unquote_to_bytes(os.fsencode(secret)) or os.fsencode(os.environ.get(PASSWORD_VARIABLE, ""))
    require(len(password) <= _MAX_MQTT_STRING, "an MQTT password must be shorter than 64 KiB")
    require(username or not password, f"an MQTT password needs a user name, in the URL or in {USERNAME_VARIABLE}")
    return Broker(server, topic, scheme == "mqtts", username or None, password or None)
