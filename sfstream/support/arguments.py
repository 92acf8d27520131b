"""Checks on what a Python caller passes, so that a wrong type is named where it is given."""

import functools
import inspect
from collections.abc import Callable, Iterable
from dataclasses import fields
from types import NoneType, UnionType
from typing import Any, ParamSpec, TypeVar, get_args

from sfstream.support.errors import SfstreamError, require
from sfstream.support.units import parse_hz, parse_sync_word

P = ParamSpec("P")
R = TypeVar("R")

_WANTED = {float: "a number", int: "a whole number", str: "text"}


def _advice(name: str, value: object) -> str:
    try:
        return f"; write {parse_hz(value):.10g}" if isinstance(value, str) and name.endswith("_hz") else ""
    except SfstreamError:
        return ""


def checked(name: str, value: Any, annotation: Any) -> Any:
    """The value, if it suits `float`, `int` or `str`, or one of those or None. Other annotations let all pass."""
    kinds = set(get_args(annotation)) if isinstance(annotation, UnionType) else {annotation}
    kind, *others = kinds - {NoneType} or {None}
    if others or kind not in _WANTED or (value is None and NoneType in kinds):
        return value
    if isinstance(value, str | bytes):
        if kind is str and isinstance(value, str):
            return value
    elif kind is not str:
        try:
            if float(value).is_integer() or kind is float:
                return value if kind is float else int(value)
        except (TypeError, ValueError, OverflowError):
            pass
    raise SfstreamError(f"{name} must be {_WANTED[kind]}, not {value!r}{_advice(name, value)}")


def checks_arguments(function: Callable[P, R]) -> Callable[P, R]:
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checking(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError:
            return function(*args, **kwargs)  # Python's own message names the function
        for name, value in bound.arguments.items():
            bound.arguments[name] = checked(name, value, signature.parameters[name].annotation)
        return function(*bound.args, **bound.kwargs)

    return checking


def check_fields(record: Any) -> None:
    """For the `__post_init__` of a dataclass, frozen or not."""
    for field in fields(record):
        object.__setattr__(record, field.name, checked(field.name, getattr(record, field.name), field.type))


def one_or_several(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def sync_word_from(value: Any) -> int:
    """A byte, or the two that an SX126x is given for it."""
    word = checked("a sync word", value, int)
    require(0 <= word <= 0xFFFF, f"a sync word is one byte, not {word:#x}")
    return word if word <= 0xFF else parse_sync_word(f"0x{word:04X}")
