"""Hands each chunk to every worker, and passes their packets on."""

import mmap
import multiprocessing
import weakref
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from multiprocessing.connection import wait
from typing import Any

import numpy as np
from streamz import Stream

from sfstream.io.recordings.recording import Recording
from sfstream.pipeline import Pipeline
from sfstream.pipeline.cores.worker import Task, Worker
from sfstream.rx.branches import band_of
from sfstream.rx.channel import Channel
from sfstream.rx.items import Samples
from sfstream.rx.packet import Overheard, Packet
from sfstream.stream.operator import Operator
from sfstream.stream.source import CHUNK_SAMPLES, LONG_CHUNK_SAMPLES
from sfstream.support.cores import usable_cores

RING_SAMPLES = 16 * CHUNK_SAMPLES  # by which a worker may lag before it holds up the others: 32 MB
FEWEST_BRANCHES = 8  # fewer are far from filling a core
IDLE_POLL_S = 0.002


def can_fork() -> bool:
    return "fork" in multiprocessing.get_all_start_methods() and not multiprocessing.current_process().daemon


def usual_cores(pipeline: Pipeline, branches: int) -> int:
    """A user's own operator may keep what it learns in its process, so it is not spread unasked."""
    is_built_in = all(stage.operator.__module__.startswith("sfstream.") for stage in pipeline.stages)
    if branches < FEWEST_BRANCHES or not (is_built_in and can_fork()):
        return 1
    return usable_cores()


def shares(branches: Sequence[Channel], cores: int) -> list[list[Channel]]:
    """The SFs of one frequency share their filtering, so they stay together if there are frequencies enough."""
    bands = list(dict.fromkeys(map(band_of, branches)))
    if len(bands) >= cores:
        return [[each for each in branches if bands.index(band_of(each)) % cores == core] for core in range(cores)]
    return [list(branches[core::cores]) for core in range(min(cores, len(branches)))]


class _outlet(Operator):
    def __init__(self, upstream: Stream, branch: Channel | None) -> None:
        super().__init__(upstream)
        self._branch = branch

    def process(self, item: tuple[Channel | None, Any]) -> list[Any]:
        return [item[1]] * (item[0] == self._branch)


def _close_all(workers: list[Worker]) -> None:
    while workers:
        workers.pop().close()


class spread(Operator):
    """A recording's packets keep a fixed order. A radio's or a pipe's come as soon as any worker has them."""

    accepts = Samples

    def __init__(self, upstream: Stream, pipeline: Pipeline, branches: Sequence[Channel], cores: int) -> None:
        super().__init__(upstream)
        self._pipeline, self._shares, self._ports = pipeline, shares(branches, cores), getattr(upstream, "ports", 1)
        self._pipe = upstream.storage if isinstance(upstream, Recording) and upstream.storage.piped else None
        self._is_live, self._bands = hasattr(upstream, "health") or bool(self._pipe), list(map(band_of, branches))
        self._slot = CHUNK_SAMPLES if self._is_live else LONG_CHUNK_SAMPLES
        self._slots = RING_SAMPLES // self._slot
        self._ring = np.frombuffer(mmap.mmap(-1, RING_SAMPLES * 8), np.complex64)
        self._workers: list[Worker] = []
        self._heard_before: Counter[Overheard] = Counter()  # by workers that have ended
        self.packets = {branch: _outlet(self, branch) for branch in branches}
        self.clock = _outlet(self, None)  # the chunks that every worker has finished, without their samples
        weakref.finalize(self, _close_all, self._workers)
        self._fork()  # now, before a radio starts its thread

    def _fork(self) -> None:
        self._workers += [Worker(self._ring, self._pipeline, share, self._ports) for share in self._shares]
        self._open: deque[tuple[Samples | None, list[tuple[Channel, Packet]]]] = deque()
        self._finished = 0

    def _give(self, chunk: Samples | None) -> Iterator[tuple[Channel | None, Any]]:
        if not self._workers:
            self._fork()
        yield from self._collect(self._slots - 1)
        first = (self._finished + len(self._open)) % self._slots * self._slot
        place = slice(first, first + (len(chunk.iq) if chunk else 0))
        if chunk:
            self._ring[place], chunk = chunk.iq, replace(chunk, iq=np.zeros(0, np.complex64))
        self._open.append((chunk, []))
        for worker in self._workers:
            worker.give(Task(chunk, place, self.shedding))

    def _collect(self, most_open: int) -> Iterator[tuple[Channel | None, Any]]:
        """All that is ready, and more until only so many tasks are unfinished."""
        while ready := wait([each.pipe for each in self._workers], None if len(self._open) > most_open else 0):
            for worker in (each for each in self._workers if each.pipe in ready):
                at, packets = worker.done - self._finished, worker.take()
                if self._is_live:
                    yield from packets
                else:
                    self._open[at][1].extend(packets)
            while min(each.done for each in self._workers) > self._finished:
                (chunk, packets), self._finished = self._open.popleft(), self._finished + 1
                yield from sorted(packets, key=self._place)
                yield from [(None, chunk)] * bool(chunk)

    def _place(self, heard: tuple[Channel, Packet]) -> tuple[int, int]:
        """By frequency, as in one process, and then by worker."""
        worker = next(number for number, share in enumerate(self._shares) if heard[0] in share)
        return self._bands.index(band_of(heard[0])), worker

    def process(self, chunk: Samples) -> Iterator[tuple[Channel | None, Any]]:
        for at in range(0, len(chunk.iq), self._slot):
            iq, resync = chunk.iq[at : at + self._slot], chunk.resync and not at
            yield from self._give(replace(chunk, iq=iq, start=chunk.start + at, resync=resync))
        while self._open and self._pipe and self._pipe.is_idle():  # the next chunk may be long in coming
            wait([each.pipe for each in self._workers], IDLE_POLL_S)
            yield from self._collect(self._slots)

    def flush(self) -> Iterator[tuple[Channel | None, Any]]:
        yield from self._give(None)
        yield from self._collect(0)

    @property
    def overheard(self) -> Counter[Overheard]:
        return sum((worker.overheard for worker in self._workers), self._heard_before)

    def close(self) -> None:
        self._heard_before = self.overheard
        _close_all(self._workers)
