"""Feeding several gateways in step."""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from datetime import datetime
from pathlib import Path

from streamz import Stream

from sfstream.io.bursts.reader import tuning_of
from sfstream.io.recordings.recording import Recording
from sfstream.io.recordings.storage import MAX_PORTS
from sfstream.operators.merge import merge
from sfstream.pipeline import Pipeline, load_pipeline
from sfstream.pipeline.gateways.burst_feed import BurstFeed
from sfstream.pipeline.gateways.feeds import Feed, SampleFeed
from sfstream.pipeline.gateways.inputs import open_inputs
from sfstream.pipeline.receiving import distinct_channels
from sfstream.rx.branches import held_by, with_branches
from sfstream.rx.channel import Channel
from sfstream.rx.packet import Packet
from sfstream.stream import graph
from sfstream.stream.chain import Chain
from sfstream.stream.operator import keep_alive
from sfstream.stream.source import Source
from sfstream.support.arguments import checks_arguments
from sfstream.support.errors import SfstreamError, require
from sfstream.support.log import warn

TIMEOUT_S = 10.0
MATCHED_WITHIN_S = 1.0  # `fuse` finds smaller offsets itself, and start times are seldom better than this
POLL_S = 0.1


class Host:
    """Opens the inputs, waits for the pipes' headers, and puts all on one time axis."""

    def __init__(self, inputs: Sequence[Source | Path], timeout_s: float = TIMEOUT_S) -> None:
        require(1 <= len(inputs) <= MAX_PORTS, f"fusion takes 1 to {MAX_PORTS} gateways, not {len(inputs)}")
        require(timeout_s > 0, f"the time-out must be above 0 s, not {timeout_s:g}")
        self._timeout_s, self._arrival = timeout_s, threading.Event()
        self._feeds = [self._feed(each, number) for number, each in enumerate(inputs, 1)]
        self._bursts = [feed for feed in self._feeds if isinstance(feed, BurstFeed)]
        self._silent: set[Feed] = set()
        self._faults: list[SfstreamError] = []
        self._first_s: float | None = None
        self.signal_s = 0.0  # fed so far
        self._await_headers()
        self.start_time = self._align()

    def _feed(self, source: Source | Path, number: int) -> Feed:
        if isinstance(source, Path):
            return BurstFeed(source, self._arrival)
        return SampleFeed(source, source.storage.name if isinstance(source, Recording) else f"gateway {number}")

    def _wait(self) -> None:
        self._arrival.wait(POLL_S)
        self._arrival.clear()

    def _await_headers(self) -> None:
        """The time-out runs from the first gateway's arrival, since without one there is nothing to do."""
        deadline = math.inf
        while (missing := [feed for feed in self._bursts if not feed.has_header()]) and time.monotonic() < deadline:
            if len(missing) < len(self._feeds):
                deadline = min(deadline, time.monotonic() + self._timeout_s)
            self._wait()

    def _align(self) -> datetime | None:
        present = [feed for feed in self._feeds if not isinstance(feed, BurstFeed) or feed.header]
        starts = {feed: feed.start_time for feed in present if feed.start_time}
        if len(starts) < len(present):
            return None
        origin, latest = min(starts.values()), max(starts.values())
        if (latest - origin).total_seconds() > MATCHED_WITHIN_S:
            for feed, start in starts.items():
                feed.shift_s = (start - origin).total_seconds()
            first, last = min(starts, key=lambda f: f.shift_s + f.end_s), max(starts, key=lambda f: f.shift_s)
            if first.shift_s + first.end_s < last.shift_s:
                warn(f"by their start times, {first.name} ends before {last.name} begins")
        for feed in self._bursts:
            feed.origin = origin
        return origin

    @property
    def roots(self) -> list[Stream]:
        return [root for feed in self._feeds for root in feed.roots]

    @property
    def burst_channels(self) -> list[Channel]:
        """What the gateways that send bursts were listening for. Where they differ, the first has its way."""
        channels: dict[object, Channel] = {}
        for feed in self._bursts:
            for channel in feed.header.channels if feed.header else ():
                channels.setdefault(tuning_of(channel), channel)
        return [channel for channel in channels.values() if not channel.offset_hz] or list(channels.values())

    def receive(self, channels: Channel | Iterable[Channel], pipeline: Pipeline | str | os.PathLike[str]) -> "Fused":
        stages = pipeline if isinstance(pipeline, Pipeline) else load_pipeline(pipeline)
        stages.require_detections()
        wanted = distinct_channels(channels)
        for feed in self._bursts:
            feed.check_channels(wanted)
        for source in (feed.source for feed in self._feeds if isinstance(feed, SampleFeed)):
            if isinstance(source, Recording) and source.center_hz is None:
                is_plain = len({channel.freq_hz for channel in wanted}) == 1
                require(is_plain, f"{source.storage.name} does not state its centre: give --center-freq")
                source.center_hz = wanted[0].freq_hz
        branches, joined = with_branches(wanted), {}
        held = {
            feed: held_by(feed.source, branches, feed.name) if isinstance(feed, SampleFeed) else branches
            for feed in self._feeds
        }
        for branch in branches:
            if detections := [each for feed in held if branch in held[feed] for each in feed.connect(stages, branch)]:
                joined[branch] = stages.join(detections, branch)
        return Fused(self, merge(joined, [each for feed in self._feeds for each in feed.outlets]))

    def run(self, carry_on: Callable[[], bool] = lambda: True) -> None:
        """`carry_on` is asked between steps, and while waiting."""
        deque(self.steps(carry_on), maxlen=0)

    def steps(self, carry_on: Callable[[], bool]) -> graph.Steps:
        """An input's fault is raised once the rest are done."""
        with graph.running(self.roots), closing(self._steps()) as steps:
            for _ in steps:
                yield
                if not carry_on():
                    break
        if self._faults:
            raise SfstreamError("; ".join(map(str, self._faults)))

    def _steps(self) -> Generator[None, None, None]:
        """Always the earliest of what all have to offer, so none runs ahead of one that is still to be heard."""
        active = list(self._feeds)
        try:
            while active:
                times = {feed: self._next_s(feed, len(active) > 1) for feed in active}
                due = {feed: time_s for feed, time_s in times.items() if time_s is not None}
                if ended := [feed for feed in due if due[feed] == math.inf]:
                    for feed in ended:
                        active.remove(feed)
                        feed.leave()
                elif [feed for feed in active if feed not in due and self._is_awaited(feed)] or not due:
                    self._wait()
                else:
                    feed = min(due, key=due.__getitem__)
                    self._step(feed, due[feed])
                yield
        finally:
            for feed in self._feeds:
                feed.close()

    def _next_s(self, feed: Feed, has_company: bool) -> float | None:
        try:
            return feed.next_s()
        except SfstreamError as error:
            self._faults.append(error)
            if has_company:
                warn(f"{error}; carrying on without it")
            return math.inf

    def _is_awaited(self, feed: Feed) -> bool:
        if feed not in self._silent and time.monotonic() - feed.heard_at > self._timeout_s:
            warn(f"{feed.name} has been silent for {self._timeout_s:g} s; carrying on without it until it is back")
            self._silent.add(feed)
            feed.leave()
        return feed not in self._silent

    def _step(self, feed: Feed, time_s: float) -> None:
        self._silent.discard(feed)
        try:
            feed.step()
        except SfstreamError as error:
            raise SfstreamError(f"{feed.name}: {error}") from error
        self._first_s = time_s if self._first_s is None else self._first_s
        self.signal_s = max(self.signal_s, time_s + feed.step_s - self._first_s)


class Fused(Chain[Packet]):
    """The packets of several gateways."""

    def __init__(self, host: Host, packets: Stream) -> None:
        super().__init__(packets)
        keep_alive(self)
        self._host, self.start_time, self._is_stopping = host, host.start_time, False

    def stop(self) -> None:
        """End the run after the step in hand. Safe in a sink and from any thread."""
        self._is_stopping = True

    def _steps(self) -> graph.Steps:
        return self._host.steps(lambda: not self._is_stopping)


@checks_arguments
def fuse_gateways(
    gateways: Iterable[Source | str | os.PathLike[str]],
    channels: Channel | Iterable[Channel],
    pipeline: Pipeline | str | os.PathLike[str] = "default",
    *,
    timeout_s: float = TIMEOUT_S,
) -> Fused:
    """The packets that several gateways hear together. Each is a source, or the path of a recording or of bursts.

    A pipe of bursts that is silent for `timeout_s` is no longer waited for::

        gateways = ["roof.zarr", open_recording("mast.cs16", rate_hz=1e6), "shed.bursts"]
        for packet in fuse_gateways(gateways, Channel()):
            print(packet)
    """
    require(not isinstance(gateways, str | os.PathLike), "fuse_gateways takes a list of gateways, not one path")
    require(not isinstance(gateways, Stream), "fuse_gateways takes a list of gateways, not one source")
    given = list(gateways)
    for each in given:
        is_known = isinstance(each, Source | str | os.PathLike)
        require(is_known, f"a gateway is a source or a path, not {type(each).__name__}")
    sources = [each for each in given if isinstance(each, Source)]
    require(len(set(sources)) == len(sources), "a source is given twice; the same noise twice would pass for a signal")
    opened = iter(open_inputs([Path(each) for each in given if not isinstance(each, Source)]))
    inputs = [each if isinstance(each, Source) else next(opened) for each in given]
    return Host(inputs, timeout_s).receive(channels, pipeline)
