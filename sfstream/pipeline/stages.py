"""A checked list of operators, and how it becomes a graph."""

import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from streamz import Stream

from sfstream.operators.fusing import FusingOperator, report_once
from sfstream.rx.channel import Channel
from sfstream.rx.items import Baseband, Detected, Samples
from sfstream.rx.packet import Packet
from sfstream.stream.chain import AnyStream, Chain
from sfstream.stream.operator import Operator
from sfstream.support.errors import SfstreamError, require
from sfstream.support.tracebacks import describe_bug

CHANNEL_PARAMETER, SHARE_PARAMETER = "channel", "share"
FULL_SHARES = 8  # so many branches have all the false alarms that one alone would; more divide those among them


@dataclass(frozen=True)
class Stage:
    name: str  # as the file spells it
    operator: type[Operator]
    parameters: Mapping[str, Any]

    @property
    def fused_by(self) -> type[Operator] | None:
        return vars(self.operator).get("fused_by")

    def turns(self, item: type) -> bool:
        """Whether it says that it makes something else of such items."""
        return self.operator.accepts is item and self.operator.emits not in (item, object)

    def build(self, upstream: Stream, channel: Channel) -> Operator:
        # Only an operator's own `reuse` counts, and only where no parameter can tell two of its nodes apart.
        may_share = "reuse" in vars(self.operator) and not self.parameters
        shared = self.operator.reuse(upstream, channel) if may_share else None
        return shared or self._make(self.operator, [upstream], channel)

    def build_fused(self, upstreams: Sequence[Stream], channel: Channel) -> Operator:
        if not self.fused_by:
            raise SfstreamError(
                f"{self.name} takes one gateway or port: its class names no `fused_by` operator to join several"
            )
        return self._make(self.fused_by, upstreams, channel)

    def _make(self, operator: type[Operator], upstreams: Sequence[Stream], channel: Channel) -> Operator:
        wants_channel = CHANNEL_PARAMETER in inspect.signature(operator).parameters
        given: dict[str, Any] = {CHANNEL_PARAMETER: channel} if wants_channel else {}
        try:
            return operator(upstreams[0], *upstreams[1:], **given, **self.parameters)
        except SfstreamError:
            raise
        except Exception as error:
            raise SfstreamError(describe_bug(error, operator)) from error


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

    def shared_by(self, branches: int) -> "Pipeline":
        """With each branch's part of the work that a whole receiver spends on noise, unless that is set already."""
        if branches <= FULL_SHARES:
            return self
        share = {SHARE_PARAMETER: FULL_SHARES / branches}
        stages = (
            replace(stage, parameters={**share, **stage.parameters})
            if vars(stage.operator).get("is_budgeted")
            else stage
            for stage in self.stages
        )
        return replace(self, stages=tuple(stages))

    def split(self) -> tuple[tuple[Stage, ...], Stage, tuple[Stage, ...]]:
        """The stages that run once per gateway, the sync stage at which gateways join, and the rest."""
        joining = [index for index, stage in enumerate(self.stages) if stage.fused_by]
        for index in joining or [index for index, stage in enumerate(self.stages) if stage.turns(Detected)]:
            return self.stages[:index], self.stages[index], self.stages[index + 1 :]
        raise SfstreamError(
            f"pipeline {self.name} has no sync stage, which several ports, several gateways and bursts all need: "
            "none of its operators accepts Detected or names a `fused_by`"
        )

    def require_detections(self) -> None:
        """Gateways and their bursts are kept in step by the `Detected` items between the two halves."""
        sync = self.split()[1]
        require(
            issubclass(Detected, sync.operator.accepts),
            f"pipeline {self.name} cannot be used for bursts or separate gateways: "
            f"its sync stage, {sync.name}, takes {sync.operator.accepts.__name__}, not Detected",
        )

    def detect(self, source: Stream, channel: Channel) -> list[Stream]:
        """The detections on this channel, one stream for each of the source's ports."""
        ports = getattr(source, "ports", 1)
        heads = [source] if ports == 1 else [select_port(source, port) for port in range(ports)]
        return [chain(self.split()[0], head, channel) for head in heads]

    def detect_again(self, excerpts: Stream, channel: Channel) -> Stream:
        """The detections in baseband that a gateway has already channelized and cleaned."""
        front = self.split()[0]
        for index, stage in enumerate(front):
            if stage.turns(Baseband):
                return chain(front[index:], excerpts, channel)
        raise SfstreamError(
            f"pipeline {self.name} has no stage at which bursts would enter: "
            "one that accepts Baseband and emits Dechirped, Detected or the like"
        )

    def join(self, detections: Sequence[Stream], channel: Channel) -> Stream:
        """The packets that these gateways' detections add up to."""
        _, sync, back = self.split()
        fuser = sync.build_fused(detections, channel)
        packets = chain(back, fuser, channel)
        return report_once(packets, fuser.fuser) if isinstance(fuser, FusingOperator) else packets

    def build(self, source: AnyStream, channel: Channel) -> Chain[Packet]:
        """The stream of packets on this channel. A source with several ports has them fused."""
        if getattr(source, "ports", 1) == 1:
            return chain(self.stages, source, channel)
        return self.join(self.detect(source, channel), channel)

    def finish(self, detections: Sequence[Stream], channel: Channel) -> Stream:
        """What `build` puts behind the streams from `detect`."""
        _, sync, back = self.split()
        return self.join(detections, channel) if len(detections) > 1 else chain((sync, *back), detections[0], channel)
