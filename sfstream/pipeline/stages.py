"""A checked list of operators, and how it becomes a graph."""

import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from streamz import Stream

from sfstream.errors import SfstreamError, require
from sfstream.graph import Operator
from sfstream.records import Channel, Samples

CHANNEL_PARAMETER = "channel"


@dataclass(frozen=True)
class Stage:
    name: str  # as the file spells it
    operator: type[Operator]
    parameters: Mapping[str, Any]

    def build(self, upstream: Stream, channel: Channel) -> Operator:
        if self.name == "channelize":
            from sfstream.operators.channelize import shared_channelize  # loads the compiled kernels

            return shared_channelize(upstream, channel)
        wants_channel = CHANNEL_PARAMETER in inspect.signature(self.operator).parameters
        given: dict[str, Any] = {CHANNEL_PARAMETER: channel} if wants_channel else {}
        return self.operator(upstream, **given, **self.parameters)


def chain(stages: Iterable[Stage], upstream: Stream, channel: Channel) -> Stream:
    for stage in stages:
        upstream = stage.build(upstream, channel)
    return upstream


class select_port(Operator):
    """The chunks of one of a radio's receive channels."""

    accepts = emits = Samples

    def __init__(self, upstream: Stream, port: int) -> None:
        super().__init__(upstream)
        self.port = port

    def process(self, chunk: Samples) -> Iterator[Samples]:
        if chunk.port == self.port:
            yield chunk


@dataclass(frozen=True)
class Pipeline:
    name: str
    description: str
    stages: tuple[Stage, ...]

    def split(self) -> tuple[tuple[Stage, ...], Stage, tuple[Stage, ...]]:
        """The stages that run once per gateway, the `sync` that `fuse` stands in for, and the rest."""
        for index, stage in enumerate(self.stages):
            if stage.name == "sync":
                return self.stages[:index], stage, self.stages[index + 1 :]
        raise SfstreamError(f"pipeline {self.name} has no sync stage, at which several gateways would be joined")

    def detect(self, source: Stream, channel: Channel) -> list[Stream]:
        """The detections on this channel, one stream for each of the source's ports."""
        ports = getattr(source, "ports", 1)
        heads = [source] if ports == 1 else [select_port(source, port) for port in range(ports)]
        return [chain(self.split()[0], head, channel) for head in heads]

    def detect_again(self, excerpts: Stream, channel: Channel) -> Stream:
        """The detections in baseband that a gateway has already channelized and cleaned."""
        front = self.split()[0]
        names = [stage.name for stage in front]
        require("dechirp" in names, f"pipeline {self.name} has no dechirp stage, at which bursts would enter")
        return chain(front[names.index("dechirp") :], excerpts, channel)

    def join(self, detections: Sequence[Stream], channel: Channel) -> Stream:
        """The packets that these gateways' detections add up to."""
        from sfstream.operators.report_once import report_once  # loads the compiled kernels

        _, sync, back = self.split()
        fuser = detections[0].fuse(*detections[1:], **sync.parameters)
        return report_once(chain(back, fuser, channel), fuser)

    def build(self, source: Stream, channel: Channel) -> Stream:
        """The stream of packets on this channel. A source with several ports has them fused."""
        if getattr(source, "ports", 1) == 1:
            return chain(self.stages, source, channel)
        return self.join(self.detect(source, channel), channel)

    def finish(self, detections: Sequence[Stream], channel: Channel) -> Stream:
        """What `build` puts behind the streams from `detect`."""
        _, sync, back = self.split()
        return self.join(detections, channel) if len(detections) > 1 else chain((sync, *back), detections[0], channel)
