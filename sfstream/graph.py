"""How sfstream uses streamz: synchronous graphs through which breaks and the stream's end travel.

streamz has no end-of-stream signal. Ours bypass the items, so a plain `map` or `filter` sees only data.
"""

import functools
import heapq
import inspect
import logging
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from importlib import import_module
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from streamz import Stream, combine_latest

from sfstream.arguments import checks_arguments
from sfstream.chain import AnyStream, Chain
from sfstream.errors import SfstreamError, require
from sfstream.records import Channel, Overheard, Samples
from sfstream.sources.pairs import to_complex64
from sfstream.tracebacks import describe_bug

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
)
CHUNK_SAMPLES = 2**18
NODES_ON_A_LOOP = {
    *("buffer", "delay", "latest", "map_async", "partition", "rate_limit", "timed_window", "timed_window_unique"),
    *("scatter", "to_kafka", "to_mqtt", "to_websocket"),
}

Steps = Generator[None, None, None]  # a run, which pauses after each chunk


def keep_alive(node: AnyStream) -> None:
    """streamz links downstream weakly, so a node that nobody names would vanish."""
    for upstream in node.upstreams:
        vars(upstream).setdefault("_kept", []).append(node)


class Operator(Chain[Any]):
    """A streamz node that turns each item into any number of items.

    Subclasses name the types they take and give, so that a pipeline can be checked before it runs::

        @Stream.register_api()
        class louder_than(Operator):
            accepts = emits = Packet

            def __init__(self, upstream, snr_db: float = -20.0):
                super().__init__(upstream)
                self.snr_db = snr_db

            def process(self, packet):
                if packet.snr_db > self.snr_db:
                    yield packet
    """

    accepts: ClassVar[type] = object
    emits: ClassVar[type] = object
    # Takes this one's place, with the same parameters and one upstream for each, where several gateways are heard.
    # It is not inherited: a subclass would silently lose what it changed.
    fused_by: ClassVar["type[Operator] | None"] = None

    shedding = 0  # see `shed`
    _arguments: tuple[tuple[Any, ...], dict[str, Any]] = ((), {})

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if initialise := vars(cls).get("__init__"):

            @functools.wraps(initialise)
            def remembering(self: Self, *args: Any, **kwargs: Any) -> None:
                own = {name: value for name, value in kwargs.items() if name != "upstream"}
                vars(self).setdefault("_arguments", (args[1:], own))
                initialise(self, *args, **kwargs)

            cls.__init__ = remembering  # type: ignore[method-assign,assignment]

    def _twin(self, upstream: AnyStream) -> Self:
        """A new node with the same parameters."""
        return type(self)(upstream, *self._arguments[0], **self._arguments[1])

    def __init__(self, upstream: AnyStream, *others: AnyStream) -> None:
        super().__init__(upstreams=[upstream, *others])
        keep_alive(self)

    @classmethod
    def reuse(cls, upstream: AnyStream, channel: Channel) -> "Operator | None":
        """A node that gives this channel's items from work already done on `upstream` for another, if there is one."""
        return None

    def process(self, item: Any) -> Iterable[Any]:
        raise NotImplementedError

    def flush(self) -> Iterable[Any]:
        """Give up what is held back and start afresh: the stream has broken off or ended."""
        return ()

    def close(self) -> None:
        """Release files and the like. Called once, after the last flush, and after an error too."""

    def update(self, x: Any, who: Stream | None = None, metadata: Any = None) -> list[Any]:
        if not isinstance(x, self.accepts):
            raise SfstreamError(f"{type(self).__name__} takes {self.accepts.__name__}, not {type(x).__name__}")
        self._pass_on(lambda: self.process(x))
        return []

    def _pass_on(self, step: Callable[[], Iterable[Any] | None]) -> None:
        try:
            for item in step() or ():
                _refuse_coroutines(self._emit(item))
                self.current_value = None  # streamz would keep the last item, and a burst is tens of megabytes
        except (SfstreamError, BrokenPipeError):
            raise
        except Exception as error:
            raise SfstreamError(f"in or after {type(self).__name__}: {describe_bug(error, type(self))}") from error


def _never_awaited(function: object) -> SfstreamError:
    return SfstreamError(
        f"{getattr(function, '__name__', function)} is async, but sfstream graphs are synchronous and would never "
        "await it: run the graph in a thread, and hand each item over with asyncio.run_coroutine_threadsafe"
    )


def _refuse_coroutines(returned_by_sinks: list[Any]) -> None:
    if coroutines := [each for each in returned_by_sinks if inspect.iscoroutine(each)]:
        for coroutine in coroutines:
            coroutine.close()
        raise _never_awaited(coroutines[0])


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


def dismantle(nodes: Iterable[Stream]) -> None:
    """The nodes refer to each other, and their buffers must not wait for the collector."""
    for node in nodes:
        if isinstance(node, Operator):
            node.close()
        vars(node).clear()


def _require_synchronous(nodes: list[Stream]) -> None:
    for node in nodes:
        for function in (vars(node).get("func"), vars(node).get("predicate")):
            if not isinstance(node, Operator) and node.loop is None and inspect.iscoroutinefunction(function):
                raise _never_awaited(function)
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


class Source(Chain[Samples]):
    """The head of a graph. Subclasses say where the samples come from."""

    _is_stopping = False

    def chunks(self) -> Iterator[Samples]:
        raise NotImplementedError

    def stop(self) -> None:
        """End the run after the chunk in hand, as if the samples ended there. Safe in a sink and from any thread."""
        self._is_stopping = True

    def _chunks_and_pauses(self) -> Iterator[Samples | None]:
        """None lets a loop have the packets that a silent source has flushed."""
        return self.chunks()

    def _until_stopped(self) -> Generator[Samples | None, None, None]:
        chunks = iter(self._chunks_and_pauses())
        try:
            while not self._is_stopping:
                try:
                    chunk = next(chunks)
                except StopIteration:
                    return
                yield chunk
        finally:
            getattr(chunks, "close", lambda: None)()


class from_array(Source):
    """Samples that are already in memory: complex, or pairs of I and Q of shape (n, 2). Integer pairs are scaled."""

    @checks_arguments
    def __init__(self, iq: ArrayLike, rate_hz: float, center_hz: float = 433.92e6, chunk: int = CHUNK_SAMPLES) -> None:
        super().__init__()
        self.iq = _as_complex(iq)
        require(np.isfinite(self.iq).all(), "the samples hold NaN or infinity")
        require(0 < rate_hz < np.inf, f"rate_hz must be above 0, not {rate_hz}")
        require(chunk >= 1, f"a chunk needs at least one sample, not {chunk}")
        self.rate_hz, self.center_hz, self.chunk = rate_hz, center_hz, chunk

    def chunks(self) -> Iterator[Samples]:
        for start in range(0, len(self.iq), self.chunk):
            yield Samples(self.iq[start : start + self.chunk], start, self.rate_hz, self.center_hz)


def _as_complex(given: ArrayLike) -> np.ndarray:
    try:
        samples = np.asarray(given)
        if samples.shape[1:] == (2,) and samples.dtype.kind in "iuf":
            require(
                samples.dtype.kind == "f" or samples.dtype.itemsize <= 4,
                f"{samples.dtype} has no usual full scale: give the pairs the radio's own type, or make them floats",
            )
            return to_complex64(samples)
        iq = np.asarray(samples, np.complex64)
    except (TypeError, ValueError):
        raise SfstreamError(f"samples must be an array of numbers, not this {type(given).__name__}") from None
    require(iq.ndim == 1, f"samples must be one-dimensional, or real and of shape (n, 2), not of shape {iq.shape}")
    if samples.dtype.kind in "iuf":  # a real signal can be received, so this is no error
        logging.getLogger("sfstream").warning(
            "the samples are real, so they are taken as I without Q; if I and Q alternate, give iq.reshape(-1, 2)"
        )
    return iq


class _NoSource(SfstreamError, TypeError):
    """A TypeError too, since that is how code finds out that something is not iterable."""


def heads_of(node: Stream) -> list[Stream]:
    """The sources that feed a node. A node with `_steps` of its own stands for all that is before it."""
    if isinstance(node, Source) or hasattr(node, "_steps"):
        return [node]
    return list(dict.fromkeys(head for upstream in node.upstreams for head in heads_of(upstream)))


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
                    _refuse_coroutines(source._emit(chunk))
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
