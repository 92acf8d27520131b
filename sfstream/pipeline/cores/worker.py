"""A forked process that receives some of the branches, from samples in shared memory."""

import itertools
import multiprocessing
import signal
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import NamedTuple

import numpy as np
from streamz import Stream

from sfstream.operators.channelize import channelize
from sfstream.pipeline import Pipeline
from sfstream.rx.channel import Channel
from sfstream.rx.items import Samples
from sfstream.rx.packet import Overheard, Packet
from sfstream.stream import graph
from sfstream.support.errors import SfstreamError

TELLING_EVERY = 64  # tasks
EXIT_WAIT_S = 1.0
_parents_ends: set[Connection] = set()  # a child that kept one open would keep its sibling from seeing the parent go


class Task(NamedTuple):
    chunk: Samples | None  # without its samples; None is a break in the stream
    place: slice  # of the samples in the ring
    shedding: int


class Reply(NamedTuple):
    packets: list[tuple[Channel, Packet]]
    overheard: Counter[Overheard] | None  # all so far, at a break and now and then


def _serve(pipe: Connection, ring: np.ndarray, pipeline: Pipeline, branches: Sequence[Channel], ports: int) -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT):  # the parent decides how the run ends
        signal.signal(number, signal.SIG_IGN)
    for end in _parents_ends:
        end.close()
    head, packets, shedding = Stream(), list[tuple[Channel, Packet]](), 0
    head.ports = ports
    with suppress(EOFError, ConnectionError):
        try:
            for branch in branches:
                pipeline.build(head, branch).sink(lambda packet, branch: packets.append((branch, packet)), branch)
            may_keep_samples = any(type(node) is not channelize for node in head.downstreams)
            for done in itertools.count():
                task: Task = pipe.recv()
                if task.shedding != shedding:
                    graph.shed(head, shedding := task.shedding)
                if task.chunk:
                    head.emit(replace(task.chunk, iq=np.array(ring[task.place], copy=may_keep_samples)))
                else:
                    graph.flush(head)
                pipe.send(Reply(packets, None if task.chunk and done % TELLING_EVERY else graph.overheard(head)))
                packets.clear()
        except (SfstreamError, MemoryError) as error:
            is_memory = isinstance(error, MemoryError) or isinstance(error.__cause__, MemoryError)
            pipe.send(MemoryError() if is_memory else SfstreamError(str(error)))
            while True:  # stay, so that the parent reads the cause before it finds the pipe closed
                pipe.recv()


class Worker:
    def __init__(self, ring: np.ndarray, pipeline: Pipeline, branches: Sequence[Channel], ports: int) -> None:
        self.pipe, childs_end = multiprocessing.Pipe()
        _parents_ends.add(self.pipe)
        arguments = childs_end, ring, pipeline, branches, ports
        self._process = multiprocessing.get_context("fork").Process(target=_serve, args=arguments, daemon=True)
        self._process.start()
        childs_end.close()
        self.done = 0  # tasks answered
        self.overheard: Counter[Overheard] = Counter()

    def _gone(self) -> SfstreamError:
        self._process.join(EXIT_WAIT_S)
        return SfstreamError(f"a receiving process died with code {self._process.exitcode}; --cores 1 uses none")

    def give(self, task: Task) -> None:
        try:
            self.pipe.send(task)
        except OSError:
            raise self._gone() from None

    def take(self) -> list[tuple[Channel, Packet]]:
        """The packets of its next task."""
        try:
            reply: Reply | Exception = self.pipe.recv()
        except (EOFError, OSError):
            raise self._gone() from None
        if isinstance(reply, Exception):
            raise reply
        self.done, self.overheard = self.done + 1, self.overheard if reply.overheard is None else reply.overheard
        return reply.packets

    def close(self) -> None:
        _parents_ends.discard(self.pipe)
        self.pipe.close()
        self._process.kill()
        self._process.join()
