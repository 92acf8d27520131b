"""A branch off a live stream that may fail alone, since what is on the air cannot be read again."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from streamz import Stream

from sfstream.stream.graph import downstream_of, flush
from sfstream.stream.operator import Operator
from sfstream.support.errors import SfstreamError

log = logging.getLogger("sfstream")


class SideBranch(Operator):
    """Feeds what is built on `head` until that fails. The failure is a warning at once, and an error at the end."""

    def __init__(self, upstream: Stream, consequence: str) -> None:
        super().__init__(upstream)
        self.head, self.consequence = Stream(), consequence
        self._failure: SfstreamError | None = None

    def process(self, item: Any) -> tuple[()]:
        return self._attempt(lambda: self.head.emit(item))

    def flush(self) -> tuple[()]:
        return self._attempt(lambda: flush(self.head))

    def _attempt(self, step: Callable[[], object]) -> tuple[()]:
        if self._failure is None:
            try:
                step()
            except SfstreamError as error:
                self._failure = error
                log.warning("%s; %s", error, self.consequence)
        return ()

    def close(self) -> None:
        with ExitStack() as closing:
            for node in reversed(downstream_of([self.head])):
                if isinstance(node, Operator):
                    closing.callback(node.close)
        if self._failure is not None:
            raise self._failure
