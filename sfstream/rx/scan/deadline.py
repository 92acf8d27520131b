"""When a scan that has been asked to stop gives up what is left."""

import math
import threading
import time
from collections.abc import Callable

from sfstream.rx.work import STOP_GRACE_S


class _Overdue(BaseException):
    pass


class Deadline:
    def __init__(self) -> None:
        self._at = math.inf
        self._attempting: int | None = None  # a thread

    @property
    def has_passed(self) -> bool:
        return time.monotonic() >= self._at

    def press(self) -> None:
        """The first call sets it. Once it has passed, a call from a signal handler breaks off an `attempt`."""
        self._at = min(self._at, time.monotonic() + STOP_GRACE_S)
        if self.has_passed and self._attempting == threading.get_ident():
            self._attempting = None
            raise _Overdue

    def attempt(self, work: Callable[[], None]) -> None:
        """For work that never looks at the time, and whose state is not needed if it is broken off."""
        try:
            try:
                self._attempting = threading.get_ident()
                work()
            finally:
                self._attempting = None
        except _Overdue:
            pass
