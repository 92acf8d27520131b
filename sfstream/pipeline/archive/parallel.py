"""Spans on Dask. Only their descriptions and their packets travel: each worker reads its own samples."""

import time
import uuid
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from sfstream.pipeline.archive.entries import Entry
from sfstream.pipeline.archive.hearing import SpanResult, hear
from sfstream.pipeline.archive.spans import Span, split
from sfstream.pipeline.cluster import dask_client
from sfstream.pipeline.loader import shipped_pipelines
from sfstream.rx.packet import Packet
from sfstream.support.errors import SfstreamError, require
from sfstream.support.log import Warner

TICK_S = 0.25
PROGRESS_EVERY_S = 0.5


class Step(NamedTuple):
    """What has happened since the last one."""

    packets: list[tuple[Entry, Packet]]  # the next in the serial run's order
    reported_s: float  # of signal, all of whose packets have now been given
    worked_s: float  # of signal, in any span
    workers: int


def _hear_on_worker(span: Span, pipeline: str, release: str, topic: str, index: int) -> SpanResult | str:
    """A failure comes back as its message, or Dask would log a traceback."""
    from distributed import Status, get_worker

    worker, told_at = get_worker(), time.monotonic()

    def on_progress(seconds: float) -> None:
        nonlocal told_at
        if worker.status in (Status.closing, Status.closed):  # it would wait for the span's end
            raise InterruptedError
        if time.monotonic() - told_at > PROGRESS_EVERY_S:
            told_at = time.monotonic()
            worker.log_event(topic, (index, seconds))

    try:
        require(version("sfstream") == release, f"a worker has sfstream {version('sfstream')}, and this is {release}")
        return hear(span, pipeline, on_progress)
    except SfstreamError as error:
        return str(error)


class _Dispatcher:
    """Keeps one span on each thread of the cluster, so that a free worker always gets the earliest one left."""

    def __init__(self, client: Any, spans: Sequence[Span], pipeline: str) -> None:
        self._client, self._spans, self._topic = client, spans, f"sfstream-{uuid.uuid4().hex}"
        self._arguments = pipeline, version("sfstream"), self._topic
        self._running: dict[Any, int] = {}
        self._submitted, self._finished_s = 0, 0.0
        self._progress_s: dict[int, float] = {}
        self.finished: dict[int, SpanResult | str] = {}
        self.threads = 0
        client.subscribe_topic(self._topic, lambda event: self._progress_s.update([event[1]]))

    @property
    def worked_s(self) -> float:
        return self._finished_s + sum(self._progress_s.get(index, 0.0) for index in self._running.values())

    def tick(self) -> None:
        from distributed import wait

        self.threads = _threads(self._client)
        while len(self._running) < max(1, self.threads) and (index := self._submitted) < len(self._spans):
            task = _hear_on_worker, self._spans[index], *self._arguments, index
            self._running[self._client.submit(*task, pure=False, priority=-index, retries=1)] = index
            self._submitted += 1
        with suppress(TimeoutError), self._client.as_current():
            wait(list(self._running), TICK_S, return_when="FIRST_COMPLETED")
        for future in [future for future in self._running if future.done()]:
            with suppress(TimeoutError):  # its worker has just died, and another is doing it again
                self.finished[self._running[future]] = future.result(timeout=40 * TICK_S)
                self._finished_s += self._spans[self._running.pop(future)].duration_s


def _threads(client: Any) -> int:
    return sum(client.nthreads().values())


def _steps(client: Any, spans: Sequence[Span], pipeline: str) -> Iterator[Step]:
    from distributed import KilledWorker

    dispatcher, given, reported_s = _Dispatcher(client, spans, pipeline), 0, 0.0
    while given < len(spans):
        try:
            dispatcher.tick()
        except KilledWorker as error:
            raise SfstreamError("workers died again and again on one span; are they short of memory?") from error
        except Exception as error:
            raise SfstreamError(f"Dask could not run a span ({type(error).__name__}: {error})") from error
        yield Step([], reported_s, dispatcher.worked_s, dispatcher.threads)
        while (heard := dispatcher.finished.pop(given, None)) is not None:
            if isinstance(heard, str):
                raise SfstreamError(heard)
            span = spans[given]
            if span.samples.start == span.entry.samples.start:
                warn, warned = Warner(), set[str]()
            for message in heard.warnings:
                # Spans overlap, and each counts its own warnings.
                if (message := message.partition(" (further warnings")[0]) not in warned:
                    warned.add(message)
                    warn(message)
            given, reported_s = given + 1, reported_s + span.duration_s
            packets = [(span.entry, packet) for packet in heard.packets]
            yield Step(packets, reported_s, dispatcher.worked_s, dispatcher.threads)


def receive_on_dask(
    entries: Sequence[Entry], pipeline: str, processes: int = 1, scheduler: str | None = None
) -> Generator[Step, None, None]:
    """Yields several times a second, so that the caller can show progress or stop. Closing it ends local workers."""
    pipeline = pipeline if pipeline in shipped_pipelines() else str(Path(pipeline).absolute())
    spans = [] if scheduler else split(entries, processes)
    with dask_client(min(processes, len(spans)), scheduler) as client:
        while not (spans or _threads(client)):
            yield Step([], 0.0, 0.0, 0)
            time.sleep(TICK_S)
        yield from _steps(client, spans or split(entries, max(1, _threads(client))), pipeline)
