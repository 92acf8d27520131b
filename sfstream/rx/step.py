"""What a receiver is made of."""

from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple, Protocol

from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.item_checks import check_item

BREAK = object()  # yielded by a step that finds the stream broken: it and all later ones are flushed before it goes on


class Ahead(NamedTuple):
    """Yielded by a step that holds samples back, and shown to the built-in steps that follow it directly."""

    samples: SampleBuffer


class AnyStep(Protocol):
    """A user's operators are steps too."""

    def process(self, item: Any) -> Iterable[Any] | None: ...
    def flush(self) -> Iterable[Any] | None: ...
    def close(self) -> None: ...


class Step:
    """Turns each item into any number of items."""

    accepts: ClassVar[type] = object
    emits: ClassVar[type] = object
    shedding = 0  # how much of its least promising work it gives up, from 0 to 3

    def admit(self, item: Any) -> Any:
        """An item that no `Step` made, fit to be processed."""
        check_item(item)
        return item

    def process(self, item: Any) -> Iterable[Any]:
        raise NotImplementedError

    def look_ahead(self, ahead: Ahead) -> Iterable[Any]:
        """Whatever it can give early. These samples will come again within items."""
        return ()

    def flush(self) -> Iterable[Any]:
        """Give up what is held back and start afresh: the stream has broken off or ended."""
        return ()

    def close(self) -> None:
        """Release what it holds, without finishing it."""
