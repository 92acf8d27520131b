"""A stretch of a graph as plain steps, so that it can be run again on stored samples."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise
from typing import Any

import streamz

from sfstream.rx.step import AnyStep
from sfstream.stream.operator import Operator
from sfstream.support.errors import SfstreamError


class _Stateless:
    def __init__(self, process: Callable[[Any], Iterable[Any]]) -> None:
        self.process = process

    def flush(self) -> None: ...
    def close(self) -> None: ...


def step_maker(node: streamz.Stream) -> Callable[[], AnyStep]:
    """Each call gives a fresh step that does what the node does."""
    if isinstance(node, Operator):
        return node._as_step
    if isinstance(node, streamz.map):
        return partial(_Stateless, lambda item: [node.func(item, *node.args, **node.kwargs)])
    if isinstance(node, streamz.filter):
        return partial(_Stateless, lambda item: [item] * bool(node.predicate(item, *node.args, **node.kwargs)))
    if isinstance(node, streamz.flatten):
        return partial(_Stateless, iter)
    raise SfstreamError(
        "cancel runs the stages after channelize again, and of streamz's nodes it can repeat map, filter and flatten, "
        f"but not {type(node).__name__}: put that after cancel, or make it an Operator"
    )


def watch(nodes: Iterable[streamz.Stream], follower: Operator, call: Callable[[int, Any], None]) -> None:
    """As a `Receiver`'s `watch`, but blind between two of streamz's own nodes. `follower` comes after the last."""
    row = [*nodes, follower]
    for passed, (node, after) in enumerate(pairwise(row), 1):
        if isinstance(node, Operator):
            node._output_watchers += (partial(call, passed),)
        elif isinstance(after, Operator):
            after._input_watchers += (partial(call, passed),)
