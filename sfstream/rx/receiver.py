"""Steps in a row."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from sfstream.rx.step import BREAK, Ahead, AnyStep, Step


class Receiver(Step):
    """Gives each step's items to the next, and is itself a step::

        receiver = Receiver(Dechirp(), WindowAccumulate(), Detect(), Sync())
        bursts = receiver.run(Baseband(buffer.read(start, stop), start, channel))

    `watch` sees each item that a step makes, before the next step does, with the number of steps that it has passed.
    """

    def __init__(self, *steps: AnyStep, watch: Callable[[int, Any], None] | None = None) -> None:
        self.steps, self._watch = steps, watch

    def run(self, *items: Any) -> list[Any]:
        """All that comes of a stream of these items."""
        return [*(made for item in items for made in self.process(item)), *self.flush()]

    def process(self, item: Any) -> Iterator[Any]:
        return self._enter(0, item)

    def flush(self) -> Iterator[Any]:
        return self._flush_from(0)

    def close(self) -> None:
        for step in self.steps:
            step.close()

    def _enter(self, index: int, item: Any) -> Iterator[Any]:
        if index == len(self.steps):
            return iter([item])
        step = self.steps[index]
        if isinstance(step, Step) and not (index and isinstance(self.steps[index - 1], Step)):
            item = step.admit(item)
        return self._pass_on(index, step.process(item))

    def _pass_on(self, index: int, items: Iterable[Any] | None) -> Iterator[Any]:
        for item in items or ():
            if item is BREAK:
                yield from self._flush_from(index)
                continue
            if isinstance(item, Ahead):
                for later in self.steps[index + 1 : index + 2]:
                    yield from self._pass_on(index + 1, later.look_ahead(item) if isinstance(later, Step) else ())
                continue
            if self._watch:
                self._watch(index + 1, item)
            yield from self._enter(index + 1, item)

    def _flush_from(self, first: int) -> Iterator[Any]:
        for index in range(first, len(self.steps)):
            yield from self._pass_on(index, self.steps[index].flush())
