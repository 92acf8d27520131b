"""Signals that would end the process where it stands, leaving a part-written file or a transmitter switched on."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGQUIT") if hasattr(signal, name)]


class Terminated(BaseException):
    def __init__(self, number: int) -> None:
        self.number = number


def _terminate(number: int, frame: Any) -> None:
    raise Terminated(number)


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """They raise `Terminated`, so that every clean-up runs. One that is ignored, as under nohup, stays so."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [number for number in ENDING if is_main and signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, _terminate)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
