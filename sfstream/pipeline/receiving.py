"""A whole receiver: one pipeline for each channel, and their packets in one stream."""

import os
from collections.abc import Iterable
from pathlib import Path

from streamz import Stream

from sfstream.io.recordings.opening import open_recording
from sfstream.operators.merge import merge
from sfstream.pipeline import Pipeline, load_pipeline
from sfstream.rx.branches import held_by, with_branches
from sfstream.rx.channel import Channel, channels_in
from sfstream.rx.packet import Packet
from sfstream.stream.chain import AnyStream, Chain
from sfstream.support.errors import require

MAX_CHANNELS = 128
FEW_BRANCHES, BLOCK_S_PER_BRANCH, LONGEST_BLOCK_S = 8, 0.00125, 0.05


def pace(source: AnyStream, branches: float) -> None:
    """Each chunk costs each branch a fixed amount, so a live source gives longer ones to many."""
    if branches > FEW_BRANCHES and (lengthen := getattr(source, "lengthen_blocks", None)):
        lengthen(min(LONGEST_BLOCK_S, BLOCK_S_PER_BRANCH * branches))


def distinct_channels(channels: Channel | Iterable[Channel]) -> list[Channel]:
    distinct = list(dict.fromkeys(channels_in(channels)))
    require(
        1 <= len(distinct) <= MAX_CHANNELS,
        f"a receiver takes 1 to {MAX_CHANNELS} pairs of frequency and spreading factor, not {len(distinct)}",
    )
    return distinct


def receive(
    source: AnyStream | str | os.PathLike[str],
    channels: Channel | Iterable[Channel],
    pipeline: Pipeline | str | os.PathLike[str] = "default",
    cores: int | None = 1,
) -> Chain[Packet]:
    """The packets on these channels, from a source or the path of a recording. Iterate, or attach sinks and `run`::

    for packet in receive("roof.zarr", Channel(sf=9)):
        print(packet.payload)

    More `cores` spread the channels over forked processes. None takes all cores, where that pays.
    """
    distinct = distinct_channels(channels)
    require(cores is None or (isinstance(cores, int) and cores >= 1), f"cores must be 1 or more, not {cores!r}")
    if isinstance(source, str | os.PathLike):
        source = open_recording(Path(source))
    require(
        isinstance(source, Stream),
        f"receive takes a source or a path, not {type(source).__name__}; for samples, give from_array(iq, rate_hz)",
    )
    if not isinstance(pipeline, Pipeline):
        pipeline = load_pipeline(pipeline)
    branches = held_by(source, with_branches(distinct))
    pipeline = pipeline.shared_by(len(branches))
    pace(source, len(branches))
    if cores != 1 and len(branches) > 1:
        from sfstream.pipeline.cores.spreading import can_fork, spread, usual_cores

        if (cores := cores or usual_cores(pipeline, len(branches))) > 1:
            require(can_fork(), "this process cannot fork others, so it can use only one core")
            workers = spread(source, pipeline, branches, cores)
            return merge(workers.packets, [workers.clock])
    return merge({branch: pipeline.build(source, branch) for branch in branches}, [source])


def receive_with_excerpts(
    source: Stream, channels: Iterable[Channel], pipeline: Pipeline
) -> tuple[Stream, dict[Channel, list[Stream]]]:
    """The packets, and from the same detections each branch's excerpts, one stream for each port."""
    pipeline.require_detections()
    branches = held_by(source, with_branches(distinct_channels(channels)))
    pipeline = pipeline.shared_by(len(branches))
    pace(source, len(branches))
    detections = {branch: pipeline.detect(source, branch) for branch in branches}
    excerpts = {channel: [port.excerpt() for port in ports] for channel, ports in detections.items()}
    packets = {branch: pipeline.finish(ports, branch) for branch, ports in detections.items()}
    return merge(packets, [source]), excerpts
