"""Packets to an MQTT broker, one JSON object a message."""

import json
import secrets
import ssl
import time
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sfstream.io.network.addresses import Broker
from sfstream.io.network.courier import MAX_IN_FLIGHT, POLL_S, Courier, ServerSink
from sfstream.io.packets.fields import json_fields
from sfstream.rx.packet import Packet
from sfstream.stream.chain import AnyStream
from sfstream.support.errors import SfstreamError

if TYPE_CHECKING:
    from paho.mqtt.client import Client
    from paho.mqtt.enums import MQTTProtocolVersion

KEEP_ALIVE_S = 30
LOGIN_S = 10.0
STEADY_S = 10.0  # a connection that lasts so long is sound, though nothing was published


def require_paho() -> None:
    try:
        from paho.mqtt.enums import CallbackAPIVersion  # noqa: F401 (1.x lacks it)
    except ImportError:
        raise SfstreamError("MQTT needs paho-mqtt 2: pip install 'sfstream[mqtt]'") from None


def tls_context(ca: Path | None) -> ssl.SSLContext:
    """Checks the broker's certificate and name, against the system's authorities or only those in `ca`."""
    try:
        return ssl.create_default_context(cafile=ca)
    except ssl.SSLError:
        raise SfstreamError(f"{ca} holds no certificate in PEM format") from None
    except OSError as error:
        raise SfstreamError(f"cannot read {ca}: {error.strerror}") from None


class _Ended(ConnectionError):
    """The broker was reached, and then refused or hung up."""


class _Publisher(Courier):
    """Each connection gets a new client, so that paho has no queue of its own beside the bounded one."""

    def __init__(self, broker: Broker, ca: Path | None) -> None:
        super().__init__(str(broker))
        self._broker, self._tls = broker, tls_context(ca) if broker.tls else None
        self._client_id = f"sfstream{secrets.token_hex(7)}"
        self._in_flight: dict[int, bytes] = {}
        self._refusal: str | None = None
        self._window, self._knows_version = MAX_IN_FLIGHT, False

    def _new_client(self, version: "MQTTProtocolVersion") -> "Client":
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion

        client = Client(CallbackAPIVersion.VERSION2, self._client_id, protocol=version, reconnect_on_failure=False)
        client.on_connect, client.on_publish = self._on_connect, self._on_publish
        client.max_inflight_messages = MAX_IN_FLIGHT
        if self._broker.username:
            client.username_pw_set(self._broker.username, self._broker.password)  # type: ignore[arg-type,unused-ignore]
        if self._tls:
            client.tls_set_context(self._tls)
        return client

    def _on_connect(self, client: "Client", userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        self._knows_version = reason != "Unsupported protocol version"
        self._window = min(MAX_IN_FLIGHT, getattr(properties, "ReceiveMaximum", MAX_IN_FLIGHT))
        if reason.is_failure:
            self._refusal = f"the broker refused the connection: {reason}"

    def _on_publish(self, client: "Client", userdata: Any, number: int, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self._refusal = f"the broker refuses messages to this topic: {reason}"
        elif self._in_flight.pop(number, None) is not None:
            self.delivered += 1
            self._reached()

    def _converse(self) -> None:
        """MQTT 5 first, since 3.1.1 acknowledges even a message that the broker's access rules throw away."""
        from paho.mqtt.enums import MQTTProtocolVersion

        self._knows_version = False
        try:
            self._converse_in(MQTTProtocolVersion.MQTTv5)
        except _Ended:
            if self._knows_version:
                raise
            self._converse_in(MQTTProtocolVersion.MQTTv311)  # an older broker says so, or just hangs up

    def _converse_in(self, version: "MQTTProtocolVersion") -> None:
        client, self._refusal = self._new_client(version), None
        try:
            client.connect(self._broker.server.host, self._broker.server.port, KEEP_ALIVE_S)
            self._publish_through(client)
            client.disconnect()
        except ssl.SSLCertVerificationError as error:
            raise ConnectionError(f"its certificate is not trusted: {error.verify_message}") from None
        finally:
            self._put_back(list(self._in_flight.values()))
            self._in_flight.clear()
            if connection := client.socket():
                connection.close()

    def _publish_through(self, client: "Client") -> None:
        began = time.monotonic()
        while not self._stopping.is_set():
            while client.is_connected() and len(self._in_flight) < self._window and (message := self._take()):
                self._in_flight[client.publish(self._broker.topic, message, qos=1).mid] = message
            if client.loop(POLL_S) or self._refusal:
                raise _Ended(self._refusal or "the connection was lost")
            age_s = time.monotonic() - began
            if not client.is_connected() and age_s > LOGIN_S:
                raise TimeoutError("the broker does not answer")
            if client.is_connected() and age_s > STEADY_S and not self._in_flight:
                self._reached()


class to_broker(ServerSink):
    """Publish each packet at QoS 1, with the fields that `--json` prints."""

    def __init__(
        self, upstream: AnyStream, broker: Broker, *, ca: Path | None = None, start_time: datetime | None = None
    ) -> None:
        require_paho()
        super().__init__(upstream, _Publisher(broker, ca), start_time)

    def process(self, packet: Packet) -> tuple[()]:
        self.courier.post(json.dumps(json_fields(packet, self.start_time)).encode())
        return ()
