"""One input of the fusion host: its own roots of the graph, and what it will emit into them next."""

import math
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

import numpy as np
from streamz import Stream

from sfstream.io.recordings.recording import Recording
from sfstream.pipeline import Pipeline
from sfstream.rx.channel import Channel
from sfstream.rx.items import Baseband, Detected, Samples
from sfstream.rx.scheduling.fuser import FOREVER
from sfstream.stream import graph
from sfstream.stream.operator import Operator
from sfstream.stream.source import Source


class outlet(Operator):
    """Passes a gateway's detections on. Heartbeats join here, so the stages before never work through silence."""

    accepts = emits = Detected

    def __init__(self, upstream: Stream, channel: Channel) -> None:
        super().__init__(upstream)
        self.channel = channel

    def process(self, detected: Detected) -> Iterator[Detected]:
        yield detected

    def quiet_until(self, sample: int) -> None:
        self._pass_on(lambda: [Detected(Baseband(np.zeros(0, np.complex64), sample, self.channel), ())])


class Feed:
    name: str
    start_time: datetime | None = None
    shift_s: float = 0.0  # from its own time axis to the host's
    end_s: float = math.inf  # on its own
    step_s: float = 0.0  # how much signal the last step held
    heard_at: float = math.inf  # when a pipe last gave anything, by the monotonic clock

    def __init__(self) -> None:
        self.roots: list[Stream] = []
        self.outlets: list[outlet] = []

    def connect(self, pipeline: Pipeline, channel: Channel) -> list[outlet]:
        """Its detections on this channel, one stream for each port."""
        raise NotImplementedError

    def next_s(self) -> float | None:
        """The host's time of what `step` would emit: None if that has yet to arrive, infinity after the end."""
        raise NotImplementedError

    def step(self) -> None:
        raise NotImplementedError

    def leave(self) -> None:
        """It has ended or fallen silent: finish what it sent, and let the others go on."""
        graph.flush(*self.roots)
        for each in self.outlets:
            each.quiet_until(FOREVER)

    def close(self) -> None:
        """Stop reading."""


class SampleFeed(Feed):
    def __init__(self, source: Source, name: str) -> None:
        super().__init__()
        self.source, self.name, self.roots = source, name, [source]
        self.start_time = getattr(source, "start_time", None)
        if isinstance(source, Recording) and source.sample_count:
            self.end_s = (source.first_sample + source.sample_count) / source.rate_hz
        self._chunks: Iterator[Samples | None] | None = None
        self._chunk: Samples | None = None

    def connect(self, pipeline: Pipeline, channel: Channel) -> list[outlet]:
        outlets = [outlet(detections, channel) for detections in pipeline.detect(self.source, channel)]
        self.outlets += outlets
        return outlets

    def next_s(self) -> float:
        self._chunks = self._chunks or self.source._until_stopped()
        self._chunk = self._chunk or next(filter(None, self._chunks), None)
        return self._chunk.start / self._chunk.rate_hz + self.shift_s if self._chunk else math.inf

    def step(self) -> None:
        chunk, self._chunk = self._chunk, None
        assert chunk
        self.step_s = len(chunk.iq) / chunk.rate_hz
        self.source.emit(replace(chunk, start=chunk.start + round(self.shift_s * chunk.rate_hz)))

    def close(self) -> None:
        getattr(self._chunks, "close", lambda: None)()
        self.source._is_stopping = False
