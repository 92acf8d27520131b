"""What sfstream adds to streamz's `Stream`: running, iterating, and a method for each built-in operator."""

import functools
import heapq
from collections import deque
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from importlib import import_module
from typing import Any

from streamz import Stream, combine_latest

from sfstream.rx.items import Samples
from sfstream.stream.graph import Steps, heads_of, running
from sfstream.stream.operator import Operator, refuse_coroutines
from sfstream.stream.source import Source
from sfstream.support.errors import SfstreamError, require

BUILT_IN_OPERATORS = (
    "channelize",
    "suppress",
    "dechirp",
    "window_accumulate",
    "detect",
    "sync",
    "fuse",
    "excerpt",
    "estimate_offsets",
    "combine_quasi_sf",
    "block_decode",
    "cancel",
    "decode",
)


class _NoSource(SfstreamError, TypeError):
    """A TypeError too, since that is how code finds out that something is not iterable."""


def _timed(source: Source) -> Generator[tuple[float, Source, Samples | None], None, None]:
    time_s = 0.0
    with closing(source._until_stopped()) as chunks:
        for chunk in chunks:
            time_s = chunk.start / chunk.rate_hz if isinstance(chunk, Samples) else time_s
            yield time_s, source, chunk


def _feed_in_step(sources: list[Source]) -> Steps:
    try:
        with running(sources), ExitStack() as reading:
            feeds = [reading.enter_context(closing(_timed(source))) for source in sources]
            for _, source, chunk in heapq.merge(*feeds, key=lambda each: each[0]):
                if chunk:
                    refuse_coroutines(source._emit(chunk))
                yield
    finally:
        for source in sources:
            source._is_stopping = False


def _steps_of(node: Stream) -> Steps:
    heads = heads_of(node)
    if not heads:
        raise _NoSource("no sfstream source feeds this stream: begin with open_recording, Radio or from_array")
    if all(isinstance(head, Source) for head in heads):
        return _feed_in_step(heads)
    require(len(heads) == 1, "fused gateways cannot be run in step with another source: run each by itself")
    return heads[0]._steps()


def _run(node: Stream) -> None:
    """Push every sample of this stream's sources through all that they feed, in this thread."""
    deque(_steps_of(node), maxlen=0)


class _tap(Stream):
    def __init__(self, upstream: Stream) -> None:
        super().__init__(upstream)
        self.items: deque[Any] = deque()

    def update(self, x: Any, who: Stream | None = None, metadata: Any = None) -> list[Any]:
        self.items.append(x)
        return []

    def drain(self) -> Generator[Any, None, None]:
        while self.items:
            yield self.items.popleft()


def _items(node: Stream, steps: Steps) -> Generator[Any, None, None]:
    tap = _tap(node)
    try:
        while True:
            try:
                next(steps)
            except StopIteration:
                return (yield from tap.drain())
            except (Exception, KeyboardInterrupt):
                yield from tap.drain()  # what came before the fault is not lost
                raise
            yield from tap.drain()
    finally:
        tap.destroy()
        steps.close()


def _iterate(node: Stream) -> Generator[Any, None, None]:
    """Run as far as the next item needs. Leaving the loop ends the stream, and closes its sources and files."""
    return _items(node, _steps_of(node))


def built_in_operator(name: str) -> type[Operator]:
    return getattr(import_module(f"sfstream.operators.{name}"), name)


def _register(name: str) -> None:
    """Add a Stream method that loads its operator, and the compiled kernels behind it, on first use."""

    def method(upstream: Stream, *args: Any, **kwargs: Any) -> Operator:
        return built_in_operator(name)(upstream, *args, **kwargs)

    method.__name__, method.__doc__ = name, f"See sfstream.operators.{name}."
    setattr(Stream, name, method)


def _keep_emit_on_whole(initialise: Callable[..., None]) -> Callable[..., None]:
    """`combine_latest` tells one stream from a list of them by its not being iterable."""

    @functools.wraps(initialise)
    def keeping(self: Stream, *upstreams: Stream, **options: Any) -> None:
        if isinstance(options.get("emit_on"), Stream):
            options["emit_on"] = (options["emit_on"],)
        initialise(self, *upstreams, **options)

    return keeping


# On Stream itself, since a chain may end in any of streamz's nodes.
for _name in BUILT_IN_OPERATORS:
    _register(_name)
Stream.run, Stream.__iter__ = _run, _iterate
combine_latest.__init__ = _keep_emit_on_whole(combine_latest.__init__)
