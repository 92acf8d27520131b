"""The streamz node that every operator is."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

from streamz import Stream

from sfstream.rx.channel import Channel
from sfstream.rx.step import AnyStep
from sfstream.stream.chain import AnyStream, Chain
from sfstream.support.errors import SfstreamError
from sfstream.support.tracebacks import describe_bug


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
    # Each is shown an item before anything else has it: those that the node is given, and those that it makes.
    _input_watchers: tuple[Callable[[Any], None], ...] = ()
    _output_watchers: tuple[Callable[[Any], None], ...] = ()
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

    def _as_step(self) -> AnyStep:
        """A fresh one with the same parameters, outside any graph."""
        copy = type(self)(nothing := Stream(), *self._arguments[0], **self._arguments[1])
        vars(nothing).pop("_kept", None)  # or its buffers would wait for the collector
        return copy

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
        for watch in self._input_watchers:
            watch(x)
        self._pass_on(lambda: self.process(self._admitted(x, who)))
        return []

    def _admitted(self, item: Any, giver: Stream | None) -> Any:
        return item

    def _fed(self) -> list[Stream]:
        """As `_emit` finds them, but several times sooner. Nor is the last item kept: a burst is tens of megabytes."""
        return [node for link in tuple(self.downstreams.data) if (node := link()) is not None]

    def _pass_on(self, step: Callable[[], Iterable[Any] | None]) -> None:
        try:
            for item in step() or ():
                for watch in self._output_watchers:
                    watch(item)
                for node in self._fed():
                    if returned := node.update(item, who=self, metadata=[]):
                        refuse_coroutines(returned if isinstance(returned, list) else [returned])
        except (SfstreamError, BrokenPipeError):
            raise
        except Exception as error:
            raise SfstreamError(f"in or after {type(self).__name__}: {describe_bug(error, type(self))}") from error


def never_awaited(function: object) -> SfstreamError:
    return SfstreamError(
        f"{getattr(function, '__name__', function)} is async, but sfstream graphs are synchronous and would never "
        "await it: run the graph in a thread, and hand each item over with asyncio.run_coroutine_threadsafe"
    )


def refuse_coroutines(returned_by_sinks: list[Any]) -> None:
    if coroutines := [each for each in returned_by_sinks if inspect.iscoroutine(each)]:
        for coroutine in coroutines:
            coroutine.close()
        raise never_awaited(coroutines[0])
