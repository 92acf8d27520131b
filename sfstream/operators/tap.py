"""Listening to a node of a graph."""

from collections.abc import Callable
from typing import Any

from streamz import Stream

from sfstream.stream.operator import Operator


class tap(Operator):
    """A sink that, unlike streamz's, does not keep its graph alive."""

    def __init__(self, upstream: Stream, take: Callable[[Any], None]) -> None:
        super().__init__(upstream)
        self._take = take

    def process(self, item: Any) -> tuple[()]:
        self._take(item)
        return ()
