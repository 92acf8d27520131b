"""How sfstream uses streamz: synchronous graphs through which breaks and the stream's end travel.

streamz has no end-of-stream signal. Ours bypass the items, so a plain `map` or `filter` sees only data.
"""

import inspect
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager

from streamz import Stream

from sfstream.rx.packet import Overheard
from sfstream.stream.operator import Operator, never_awaited
from sfstream.stream.source import Source
from sfstream.support.errors import SfstreamError
from sfstream.support.tracebacks import describe_bug

NODES_ON_A_LOOP = {
    *("buffer", "delay", "latest", "map_async", "partition", "rate_limit", "timed_window", "timed_window_unique"),
    *("scatter", "to_kafka", "to_mqtt", "to_websocket"),
}

Steps = Generator[None, None, None]  # a run, which pauses after each chunk


def downstream_of(roots: Iterable[Stream]) -> list[Stream]:
    """The roots and all they feed, each node after every one that feeds it."""
    order: dict[Stream, None] = {}

    def visit(node: Stream) -> None:
        if node not in order:
            for child in reversed(list(node.downstreams)):
                visit(child)
            order[node] = None

    for root in roots:
        visit(root)
    return list(reversed(order))


def overheard(*roots: Stream) -> Counter[Overheard]:
    """What the operators behind these nodes have heard so far without making a packet of it."""
    total: Counter[Overheard] = Counter()
    for node in downstream_of(roots):
        total += getattr(node, "overheard", Counter[Overheard]())
    return total


def shed(root: Stream, level: int) -> None:
    """Have all that a node feeds give up its least promising work, or with level 0 do all of it again.

    At 1 nothing is cancelled, and only sure detections are acquired. At 2 only the shortest window is summed, which
    hears what standard LoRa would. At 3 only loud preambles are acquired.
    """
    for node in downstream_of([root]):
        if isinstance(node, Operator):
            node.shedding = level


def flush(*roots: Stream) -> None:
    """Tell these nodes, and all they feed, that the stream has broken off."""
    for node in downstream_of(roots):
        if isinstance(node, Operator):
            node._pass_on(node.flush)


def _require_synchronous(nodes: list[Stream]) -> None:
    for node in nodes:
        for function in (vars(node).get("func"), vars(node).get("predicate")):
            if not isinstance(node, Operator) and node.loop is None and inspect.iscoroutinefunction(function):
                raise never_awaited(function)
    if any(node.loop is not None for node in nodes):  # streamz spreads one node's loop over the whole graph
        names = " and ".join(sorted({type(node).__name__ for node in nodes} & NODES_ON_A_LOOP)) or "a node"
        raise SfstreamError(
            f"{names} would put the graph on streamz's event loop, where an error is lost or hangs the run; "
            "sfstream graphs are synchronous. Iterate over the stream, and group or delay its items in your own loop"
        )


def _close(node: Operator) -> None:
    try:
        node.close()
    except (SfstreamError, OSError):
        raise
    except Exception as error:
        raise SfstreamError(f"in closing {type(node).__name__}: {describe_bug(error, type(node))}") from error


@contextmanager
def running(roots: list[Stream]) -> Iterator[None]:
    """Emit into the roots within this; the stream then ends. Ctrl-C ends it early, and so does a loop's `break`."""
    nodes = downstream_of(roots)
    _require_synchronous(nodes)
    with ExitStack() as at_the_end:
        for node in reversed(nodes):
            if isinstance(node, Operator):
                at_the_end.callback(_close, node)
        try:
            yield
        except (KeyboardInterrupt, GeneratorExit):
            flush(*roots)
            raise
        flush(*roots)


def run(roots: list[Stream], feed: Callable[[], None]) -> None:
    """Call `feed`, which emits into the roots; then end the stream."""
    with running(roots):
        feed()


def heads_of(node: Stream) -> list[Stream]:
    """The sources that feed a node. A node with `_steps` of its own stands for all that is before it."""
    if isinstance(node, Source) or hasattr(node, "_steps"):
        return [node]
    return list(dict.fromkeys(head for upstream in node.upstreams for head in heads_of(upstream)))
