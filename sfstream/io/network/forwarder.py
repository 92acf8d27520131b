"""Standard LoRa uplinks to a LoRaWAN network server, as a gateway that cannot transmit."""

import itertools
import secrets
import socket
import time
from collections import Counter
from datetime import UTC, datetime

from sfstream.io.network import semtech
from sfstream.io.network.addresses import Server
from sfstream.io.network.courier import MAX_IN_FLIGHT, POLL_S, Courier, ServerSink
from sfstream.rx.packet import Packet
from sfstream.stream.chain import AnyStream
from sfstream.support.log import warn

KEEP_ALIVE_S = 10.0
STAT_S = 30.0
ACK_S = 2.0
SPACING_S = 0.002  # The Things Stack drops a gateway's datagrams beyond 10 in 10 ms
NO_DOWNLINKS = (
    "sfstream only receives, so keep downlinks from it: on The Things Stack set its downlink_path_constraint to NEVER; "
    "on ChirpStack put it in a tenant of its own whose gateways are private for downlinks"
)


class _Gateway(Courier):
    """Uplinks wait until the server has answered. None is sent twice: the protocol has no retries."""

    def __init__(self, server: Server, eui: bytes) -> None:
        super().__init__(f"forwarding to {server}")
        self.heard = self.verified = 0
        self._server, self._eui = server, eui
        self._tokens = itertools.count(secrets.randbelow(2**16))
        self._counts, self._stated = Counter[str](), Counter[str]()
        self._in_flight: dict[bytes, float] = {}  # when each uplink was sent, by token
        self._stat_token: bytes | None = None
        self._pull: tuple[bytes, float] | None = None
        self._is_answered, self._next_send_at = False, 0.0

    def _converse(self) -> None:
        addresses = socket.getaddrinfo(self._server.host, self._server.port, type=socket.SOCK_DGRAM)
        # A name may have an IPv6 and an IPv4 address, with the server on only one.
        for family, *_, address in addresses:
            self._is_answered, self._pull = False, None
            try:
                with socket.socket(family, socket.SOCK_DGRAM) as link:
                    link.connect(address)  # so that only the server is heard
                    link.settimeout(POLL_S)
                    self._exchange(link)
                return
            except OSError:
                if self._is_answered or address == addresses[-1][-1]:
                    raise
            finally:
                self._give_up(len(self._in_flight))
                self._in_flight.clear()

    def _exchange(self, link: socket.socket) -> None:
        pull_at = stat_at = time.monotonic()
        while not self._stopping.is_set():
            now = time.monotonic()
            if self._pull and now > self._pull[1] + ACK_S:
                raise TimeoutError("the server does not answer")
            if late := [token for token, sent in self._in_flight.items() if now > sent + ACK_S]:
                self._give_up(len(late))
                self._in_flight = {token: sent for token, sent in self._in_flight.items() if token not in late}
                pull_at = now  # find out whether the server is still there
            if now >= pull_at and not self._pull:
                self._pull, pull_at = (self._send(link, semtech.PULL_DATA), now), now + KEEP_ALIVE_S
            if self._is_answered and now >= stat_at:
                self._stat_token, stat_at = self._send(link, semtech.PUSH_DATA, self._stat()), now + STAT_S
            if self._is_answered and not self._pull:
                self._push_uplinks(link)
            self._listen(link)

    def _push_uplinks(self, link: socket.socket) -> None:
        while len(self._in_flight) < MAX_IN_FLIGHT and (uplink := self._take()):
            try:
                self._in_flight[self._send(link, semtech.PUSH_DATA, uplink)] = time.monotonic()
            except OSError:
                self._put_back([uplink])
                raise
            self._counts["rxfw"] += 1

    def _send(self, link: socket.socket, kind: int, body: bytes = b"") -> bytes:
        token = (next(self._tokens) % 2**16).to_bytes(2)
        self._send_paced(link, semtech.datagram(kind, token, self._eui, body))
        self._counts["pushed"] += kind == semtech.PUSH_DATA
        return token

    def _send_paced(self, link: socket.socket, datagram: bytes) -> None:
        time.sleep(max(0, self._next_send_at - time.monotonic()))
        link.send(datagram)
        self._next_send_at = time.monotonic() + SPACING_S

    def _listen(self, link: socket.socket) -> None:
        try:
            answer = link.recv(2**16)
        except TimeoutError:
            return
        if len(answer) < 4 or answer[0] != semtech.VERSION:
            return
        token, kind = answer[1:3], answer[3]
        if kind == semtech.PULL_ACK and self._pull and token == self._pull[0]:
            self._is_answered, self._pull = True, None
            self._reached()
        elif kind == semtech.PUSH_ACK and (token in self._in_flight or token == self._stat_token):
            self._counts["acknowledged"] += 1
            self.delivered += self._in_flight.pop(token, None) is not None
        elif kind == semtech.PULL_RESP:
            # The protocol has no error for "cannot transmit"; the nearest says that the frequency is not supported.
            refusal = semtech.body_of(txpk_ack={"error": "TX_FREQ"})
            self._send_paced(link, semtech.datagram(semtech.TX_ACK, token, self._eui, refusal))
            if not self._counts["dwnb"]:
                warn(f"{self.name}: a downlink was given to this gateway, and is lost. {NO_DOWNLINKS}")
            self._counts["dwnb"] += 1

    def _stat(self) -> bytes:
        """Counts since the last report."""
        totals = self._counts + Counter(rxnb=self.heard, rxok=self.verified)
        new, self._stated = totals - self._stated, totals
        ackr = round(min(100 * new["acknowledged"] / new["pushed"], 100.0), 1) if new["pushed"] else 0.0
        counts = {name: new[name] for name in ("rxnb", "rxok", "rxfw", "dwnb", "txnb")}
        return semtech.body_of(stat={"time": f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} GMT", "ackr": ackr, **counts})


class to_network_server(ServerSink):
    """Forward the standard LoRa packets whose CRC holds."""

    def __init__(self, upstream: AnyStream, server: Server, eui: bytes, *, start_time: datetime | None = None) -> None:
        self._gateway = _Gateway(server, eui)
        super().__init__(upstream, self._gateway, start_time)

    def process(self, packet: Packet) -> tuple[()]:
        if packet.protocol == "lora":
            self._gateway.heard += 1
            if packet.verified:
                self._gateway.verified += 1
                self._gateway.post(semtech.body_of(rxpk=[semtech.rxpk(packet, self.start_time)]))
        return ()
