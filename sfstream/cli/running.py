"""Runs a graph under a status line, until its source ends or a signal asks it to."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from sfstream.cli.process import release_freed_memory
from sfstream.cli.terminal import StatusLine, erase_status, say_at_once
from sfstream.rx import work
from sfstream.rx.items import Samples
from sfstream.stream import graph
from sfstream.stream.source import Source

LOAD_MEMORY_S = 5.0
HURRY_EVERY_S = 0.1
RELEASE_EVERY_S = 5.0


@dataclass
class Progress:
    signal_s: float = 0.0  # from the first sample to the latest, gaps included
    load: float = 0.0  # recent seconds of work per second of signal
    stopped_by: int | None = None  # a signal's number
    _first_sample: int | None = None
    _work_s: float = 0.0
    _worked_on_s: float = 0.0

    def add(self, chunk: Samples, work_s: float) -> None:
        if self._first_sample is None:
            self._first_sample = chunk.start
        self.signal_s = (chunk.start + len(chunk.iq) - self._first_sample) / chunk.rate_hz
        new_s = len(chunk.iq) / chunk.rate_hz if chunk.port == 0 else 0.0
        kept = LOAD_MEMORY_S / (LOAD_MEMORY_S + new_s)
        self._work_s, self._worked_on_s = self._work_s * kept + work_s, self._worked_on_s * kept + new_s
        self.load = self._work_s / self._worked_on_s if self._worked_on_s else 0.0


class _StopWaiting(BaseException):
    """Breaks out of a read that may never return, such as one from an idle pipe."""


class _Abort(BaseException):
    """Not a KeyboardInterrupt, after which a graph would still flush."""


@contextmanager
def handling_signals(finish: Callable[[int], None]) -> Iterator[None]:
    """The first Ctrl-C or SIGTERM is announced, and its number given to `finish`. A second one aborts."""
    is_finishing = False

    def handler(number: int, frame: Any) -> None:
        nonlocal is_finishing
        if is_finishing:
            raise _Abort
        is_finishing = True
        say_at_once(f"Finishing the run; a second {'Ctrl-C' if number == signal.SIGINT else 'SIGTERM'} aborts it.")
        finish(number)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    except _Abort:
        raise KeyboardInterrupt from None
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)


@contextmanager
def _hurrying(hurry: Callable[[], None]) -> Iterator[None]:
    """Calls it now, and then again and again from a signal handler, where the system has a timer for that."""
    hurry()
    with ExitStack() as undoing:
        if hasattr(signal, "setitimer"):
            undoing.callback(signal.signal, signal.SIGALRM, signal.signal(signal.SIGALRM, lambda *_: hurry()))
            before = signal.setitimer(signal.ITIMER_REAL, HURRY_EVERY_S, HURRY_EVERY_S)
            undoing.callback(signal.setitimer, signal.ITIMER_REAL, *before)
        yield


def run_with_status(
    source: Source,
    status: Callable[[Progress], str],
    progress: Progress,
    stop: Callable[[], None] | None = None,
    hurry: Callable[[], None] | None = None,
) -> None:
    """The first Ctrl-C or SIGTERM ends the stream between two chunks, and all is flushed; a second one aborts.

    A source that holds samples of its own is asked to end by `stop`, and is read to that end. `hurry` cuts short
    work that would hold up the end for long.
    """
    line, is_reading, ending = StatusLine(), False, ExitStack()

    def on_signal(number: int) -> None:
        progress.stopped_by = number
        ending.enter_context(work.stopping())
        if hurry is not None:
            ending.enter_context(_hurrying(hurry))
        if stop is not None:
            stop()
        elif is_reading:
            raise _StopWaiting

    def feed() -> None:
        nonlocal is_reading
        chunks, released_at = source.chunks(), time.perf_counter()
        try:
            while stop is not None or progress.stopped_by is None:
                is_reading = True
                chunk = next(chunks, None)
                is_reading = False
                if chunk is None:
                    return
                began = time.perf_counter()
                source.emit(chunk)
                progress.add(chunk, time.perf_counter() - began)
                if began > released_at + RELEASE_EVERY_S:
                    release_freed_memory()
                    released_at = began
                if line.is_due():
                    line.draw(status(progress))
        except _StopWaiting:
            return
        finally:
            is_reading = False
            getattr(chunks, "close", lambda: None)()

    try:
        with ending, handling_signals(on_signal):
            graph.run([source], feed)
    finally:
        erase_status()
