"""Work that the listeners to one stream would otherwise each repeat."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakSet

T = TypeVar("T")


class SharedWork:
    """Results for the item in hand. A key holds all else that its result depends on, so sharing changes nothing."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity  # bounds the memory when an item is very long
        self._item: object = None
        self._results: dict[Hashable, Any] = {}
        self._said: set[str] = set()
        self._listeners: WeakSet[Any] = WeakSet()

    @classmethod
    def among_listeners_to(cls, stream: object, name: str, capacity: int) -> "SharedWork":
        work: SharedWork = vars(stream).setdefault(f"_shared_{name}", cls(capacity))
        return work

    def is_news(self, fact: str) -> bool:
        """So that one warning does for all."""
        is_news = fact not in self._said
        self._said.add(fact)
        return is_news

    def turn_to(self, item: object) -> None:
        if item is not self._item:
            self._item, self._results = item, {}

    @property
    def _has_room(self) -> bool:
        return self._item is not None and len(self._results) < self._capacity

    def served(self) -> list[Any]:
        """The listeners that will find the next result here."""
        return list(self._listeners) if self._has_room else []

    def join(self, listener: object) -> None:
        self._listeners.add(listener)

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key in self._results:
            known: T = self._results[key]
            return known
        result = compute()
        if self._has_room:
            self._results[key] = result
        return result
