"""Delivery to a server from a thread of its own, so that reception never waits for the network."""

import threading
import time
from collections import deque
from datetime import datetime

from sfstream.rx.packet import Packet
from sfstream.stream.chain import AnyStream
from sfstream.stream.operator import Operator
from sfstream.support.log import warn

MAX_WAITING = 10_000
MAX_IN_FLIGHT = 20
DRAIN_S = 3.0
POLL_S = 0.05
FIRST_RETRY_S, LAST_RETRY_S = 0.25, 10.0


class Courier:
    """A bounded queue, and the thread that empties it. Subclasses speak the protocol, in `_converse`."""

    def __init__(self, name: str) -> None:
        self.name = name  # for messages, so without credentials
        self.posted = self.delivered = 0
        self._waiting: deque[bytes] = deque()
        self._given_up = 0
        self._lock = threading.Lock()
        self._stopping, self._hurry = threading.Event(), threading.Event()
        self.trouble: str | None = None
        self._retry_s, self._has_overflowed = FIRST_RETRY_S, False
        # A daemon, since nothing can interrupt a name look-up.
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def post(self, message: bytes) -> None:
        with self._lock:
            self.posted += 1
            self._waiting.append(message)
            self._trim()
        if self._given_up and len(self._waiting) >= MAX_WAITING and not self._has_overflowed:
            self._has_overflowed = True
            warn(f"{self.name}: {MAX_WAITING} packets are waiting, so the oldest are being dropped")

    def finish(self) -> None:
        """Give what is waiting a last, short chance, and report what never arrived."""
        deadline = time.monotonic() + DRAIN_S
        self._retry_s = FIRST_RETRY_S
        self._hurry.set()
        try:
            while self.delivered + self._given_up < self.posted and time.monotonic() < deadline:
                time.sleep(POLL_S / 5)
        finally:
            self._stopping.set()
            self._hurry.set()
            self._thread.join(4 * POLL_S)
            if dropped := self.posted - self.delivered:
                warn(f"{self.name}: dropped {dropped} of {self.posted} packets ({self.trouble or 'not acknowledged'})")

    def _converse(self) -> None:
        """Connect, and deliver until `_stopping` is set. Raises OSError when the server is lost."""
        raise NotImplementedError

    def _take(self) -> bytes | None:
        with self._lock:
            return self._waiting.popleft() if self._waiting else None

    def _put_back(self, messages: list[bytes]) -> None:
        with self._lock:
            self._waiting.extendleft(reversed(messages))
            self._trim()

    def _give_up(self, count: int) -> None:
        with self._lock:
            self._given_up += count

    def _trim(self) -> None:
        while len(self._waiting) > MAX_WAITING:
            self._waiting.popleft()
            self._given_up += 1

    def _reached(self) -> None:
        """The server has shown that it works, and not only that it accepts a connection."""
        if self.trouble:
            warn(f"{self.name}: the server answers now")
        self.trouble, self._retry_s = None, FIRST_RETRY_S

    def _work(self) -> None:
        while not self._stopping.is_set():
            try:
                self._converse()
            except Exception as error:  # whatever a server sends, the thread must live to try again
                trouble = str(getattr(error, "strerror", None) or error) or type(error).__name__
                if trouble != self.trouble and not self._stopping.is_set():
                    self.trouble = trouble
                    warn(f"{self.name}: {trouble}; packets wait while it is tried again")
            pause_s, self._retry_s = self._retry_s, min(2 * self._retry_s, LAST_RETRY_S)
            self._hurry.wait(pause_s)
            self._hurry.clear()


class ServerSink(Operator):
    """Hands packets to a courier. `start_time` is that of sample 0, and may be assigned at any time."""

    accepts = Packet

    def __init__(self, upstream: AnyStream, courier: Courier, start_time: datetime | None) -> None:
        super().__init__(upstream)
        self.courier, self.start_time = courier, start_time
        courier.start()

    def close(self) -> None:
        self.courier.finish()
