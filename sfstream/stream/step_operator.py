"""A step of the receiver as a node of a graph."""

import inspect
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar

from streamz import Stream

from sfstream.rx.packet import Overheard
from sfstream.rx.step import BREAK, Ahead, AnyStep, Step
from sfstream.stream import graph
from sfstream.stream.operator import Operator
from sfstream.support.errors import SfstreamError


class StepOperator(Operator):
    """A subclass names its `step_type`, and so takes that step's items and, after the upstream, its parameters."""

    step_type: ClassVar[type[Step]]

    def __init_subclass__(cls, **options: Any) -> None:
        if step_type := vars(cls).get("step_type"):
            cls.accepts, cls.emits = step_type.accepts, step_type.emits
            if "__init__" not in vars(cls):
                cls.__init__ = _initialiser(step_type)  # type: ignore[method-assign]
        super().__init_subclass__(**options)

    def __init__(self, upstream: Stream, *args: Any, **kwargs: Any) -> None:
        self._step, self._step_arguments = self.step_type(*args, **kwargs), (args, kwargs)
        super().__init__(upstream)

    @property
    def overheard(self) -> Counter[Overheard]:
        return Counter(vars(self._step).get("overheard", ()))

    def _admitted(self, item: Any, giver: Stream | None) -> Any:
        if _is_unchanged(giver) or getattr(giver, "_is_built_in_relay", False):
            return item
        try:
            return self._step.admit(item)
        except SfstreamError as error:
            raise SfstreamError(
                f"{type(self).__name__} cannot take what {type(giver).__name__} gave: {error}"
            ) from None

    def process(self, item: Any) -> Iterator[Any]:
        self._step.shedding = self.shedding
        return self._items_among(self._step.process(item))

    def _look_ahead(self, ahead: Ahead) -> None:
        self._pass_on(lambda: self._items_among(self._step.look_ahead(ahead)))

    def _items_among(self, output: Iterable[Any]) -> Iterator[Any]:
        for made in output:
            if made is BREAK:
                graph.flush(self)
            elif isinstance(made, Ahead):
                for node in filter(_is_unchanged, self._fed() if _is_unchanged(self) else ()):
                    node._look_ahead(made)
            else:
                yield made

    def flush(self) -> Iterable[Any]:
        return self._step.flush()

    def close(self) -> None:
        self._step.close()

    def _as_step(self) -> AnyStep:
        args, kwargs = self._step_arguments
        return self.step_type(*args, **kwargs) if _is_unchanged(self) else super()._as_step()


def _is_unchanged(node: Stream | None) -> bool:
    """Whether it is one of the built-in operators, and not a user's subclass of one."""
    return "step_type" in vars(type(node))


def _initialiser(step_type: type[Step]) -> Any:
    """With the step's signature, by which pipeline files are checked."""

    def __init__(self: StepOperator, upstream: Stream, *args: Any, **kwargs: Any) -> None:
        StepOperator.__init__(self, upstream, *args, **kwargs)

    own = list(inspect.signature(__init__).parameters.values())[:2]
    vars(__init__)["__signature__"] = inspect.Signature([*own, *inspect.signature(step_type).parameters.values()])
    return __init__
