"""Work, counted and not timed, so that a replay stays repeatable.

The costly primitives each `spend` what their size implies, in seconds of a core of 2025, and a search goes on while
`is_allowed`. Only a run that has been asked to stop looks at the clock.
"""

import math
import mmap
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

# Fitted to the time that acquisitions take at SF7 to 12, with the code that calls each primitive.
CALL_S = 2.2e-4  # of a follow, a prediction, a batch of spectra or a list decoding
HYPOTHESIS_S = 0.8e-6  # for each chirp followed or smoothed
BIN_S = 1.3e-8  # of a spectrum, or of a word's likelihood on each path of a list

SHARE = 0.15  # of a second's work that a second of signal earns. Noise alone uses about a tenth of that.
REFUNDED_SHARE = 0.3  # the same for searches that found a frame: faint SF7+5 packets, end to end, need 0.28
SAVINGS_S = 0.15  # the most that a channel can save up
STEP_S = 0.45  # that one step of a search may take, and more after a long preamble. It may run into debt.
STOP_GRACE_S = 0.5  # leaves as much again for the samples in hand, within a second


class _Meter(threading.local):
    spent_s, limit_s = 0.0, math.inf


_meter = _Meter()
_deadline = memoryview(mmap.mmap(-1, 8)).cast("d")  # zero for none; forked workers share it


def spend(hypotheses: float = 0, bins: float = 0) -> None:
    _meter.spent_s += CALL_S + HYPOTHESIS_S * hypotheses + BIN_S * bins


def step_s(preamble_s: float) -> float:
    """A long preamble may be a faint packet's, which takes longest to find and follow. Its airtime pays for that."""
    return STEP_S + REFUNDED_SHARE * preamble_s


def spent_s() -> float:
    return _meter.spent_s


def left_s() -> float:
    return _meter.limit_s - _meter.spent_s


def is_allowed() -> bool:
    return _meter.spent_s < _meter.limit_s and not is_overdue()


def is_overdue() -> bool:
    return 0 < _deadline[0] < time.monotonic()


@contextmanager
def stopping() -> Iterator[None]:
    """Every search in this process and its workers is given up after a short grace."""
    _deadline[0] = time.monotonic() + STOP_GRACE_S
    try:
        yield
    finally:
        _deadline[0] = 0


@contextmanager
def allowance(work_s: float = STEP_S) -> Iterator[None]:
    """Counts from zero, so that rounding does not depend on what went before."""
    outer = _meter.spent_s, _meter.limit_s
    _meter.spent_s, _meter.limit_s = 0.0, work_s
    try:
        yield
    finally:
        _meter.spent_s, _meter.limit_s = outer[0] + _meter.spent_s, outer[1]


class Account:
    """Kept as the sample by which the signal will have paid for all that was charged."""

    def __init__(self, bandwidth_hz: float, share: float, savings_s: float) -> None:
        self._samples_per_s, self._savings_s, self._paid_at = 2 * bandwidth_hz / share, savings_s, -math.inf

    def charge(self, work_s: float, now: float) -> None:
        self._paid_at = max(self._paid_at, now - self.samples_for(self._savings_s)) + self.samples_for(work_s)

    def samples_for(self, work_s: float) -> float:
        return work_s * self._samples_per_s

    def allows_at(self, debt_s: float) -> float:
        """The sample from which no more than this is owed."""
        return self._paid_at - self.samples_for(debt_s)


class Budget(Account):
    """A channel's. What is paid back for the frames that it finds is limited too, since clutter can pass for them."""

    def __init__(self, bandwidth_hz: float) -> None:
        super().__init__(bandwidth_hz, SHARE, SAVINGS_S)
        self._refunds = Account(bandwidth_hz, REFUNDED_SHARE, STEP_S)

    def refund(self, work_s: float, now: float) -> None:
        if self._refunds.allows_at(0) <= now:
            self._refunds.charge(work_s, now)
            self.charge(-work_s, now)
