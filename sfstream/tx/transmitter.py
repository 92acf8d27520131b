"""Packets through a radio, each when the rules allow."""

import math
import time
from collections.abc import Callable
from typing import Self

from sfstream.io.radio.device import Request
from sfstream.io.radio.discovery import device_arguments
from sfstream.io.radio.transmitting import TransmittingDevice
from sfstream.planner import Plan
from sfstream.support.log import warn
from sfstream.tx.rules import Rules
from sfstream.tx.signal import Signal

LONGEST_SLEEP_S = 3600.0

_free_at: dict[str, float] = {}  # by device; it outlasts a Transmitter, so that a loop of calls keeps the duty cycle


class Transmitter:
    def __init__(self, request: Request, rules: Rules) -> None:
        self.rules, self._account = rules, device_arguments(request.device)
        self.whole = self.broken = 0
        self._latest: tuple[Plan, Signal] | None = None
        self.device = TransmittingDevice(request)
        for remark in self.device.remarks:
            warn(remark)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.device.close()

    @property
    def rest_s(self) -> float:
        """Until the next packet may start."""
        return max(0, _free_at.get(self._account, -math.inf) - time.monotonic())

    def send(self, plan: Plan, on_rest: Callable[[float], None] = lambda rest_s: None) -> bool:
        """Waits until it may, and returns once the packet has left. False if an underflow broke it."""
        period_s, signal = self.rules.period_s(plan), self._signal_of(plan)
        if self.rest_s:
            on_rest(self.rest_s)
        while rest_s := self.rest_s:
            time.sleep(min(rest_s, LONGEST_SLEEP_S))
        began = time.monotonic()
        try:
            is_whole = self.device.transmit(signal.samples, signal.count)
        finally:  # a packet that was cut off counts too
            _free_at[self._account] = began + period_s
        self.whole, self.broken = self.whole + is_whole, self.broken + (not is_whole)
        if not is_whole:
            warn(
                f"underflow in packet {self.whole + self.broken}: the radio ran out of samples, which breaks the "
                "packet's phase; lower --rate or this computer's load"
            )
        return is_whole

    def _signal_of(self, plan: Plan) -> Signal:
        if self._latest is None or self._latest[0] != plan:
            self._latest = plan, Signal(plan, self.device.rate_hz, self.rules.freq_hz - self.device.center_hz)
            self._latest[1].prepare()
        return self._latest[1]
