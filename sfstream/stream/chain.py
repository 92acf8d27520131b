"""A streamz stream that says what it carries. streamz has no types, so chain.pyi spells out the methods."""

from typing import Generic, TypeVar

from streamz import Stream

T = TypeVar("T")


class Chain(Stream, Generic[T]):
    """The type of any link in a chain of operators, such as `Chain[Packet]`. It is meant for annotations."""


AnyStream = Stream
