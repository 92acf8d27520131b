"""What an operator's constructor takes, read from its signature."""

import inspect
import json
import math
import sys
from collections.abc import Sequence
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from sfstream.pipeline.stages import CHANNEL_PARAMETER
from sfstream.stream.operator import Operator

_PLAIN = {bool: "true or false", int: "a whole number", float: "a number", str: "a string in quotes"}
_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


class Mistyped(Exception):
    pass


def settable(operator: type[Operator]) -> dict[str, inspect.Parameter]:
    """The parameters that a file may give: all the named ones but the upstream and the channel."""
    _, *parameters = inspect.signature(operator).parameters.values()
    return {
        parameter.name: parameter.replace(annotation=_annotation(operator, parameter))
        for parameter in parameters
        if parameter.kind in _NAMED and parameter.name != CHANNEL_PARAMETER
    }


def _annotation(operator: type[Operator], parameter: inspect.Parameter) -> Any:
    if not isinstance(parameter.annotation, str):
        return parameter.annotation
    try:  # one at a time, since another may name a type that is imported only for checkers
        return eval(parameter.annotation, vars(sys.modules[operator.__init__.__module__]))
    except (NameError, AttributeError):
        return Any


def _item_type(annotation: Any) -> Any:
    """X for Sequence[X], list[X] and tuple[X, ...]; otherwise None."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (Sequence, list) or (origin is tuple and arguments[1:] == (...,)):
        return arguments[0] if arguments else Any
    return None


def _choices(annotation: Any) -> list[Any]:
    """A union's members. TOML has no None: leaving the parameter out gives it."""
    is_union = get_origin(annotation) in (Union, UnionType)
    return [member for member in get_args(annotation) if member is not NoneType] if is_union else []


def coerce(value: Any, annotation: Any) -> Any:
    """The value as the annotation wants it. Annotations that TOML cannot express let everything pass."""
    if choices := _choices(annotation):
        for choice in choices:
            try:
                return coerce(value, choice)
            except Mistyped:
                continue
        raise Mistyped
    if (item_type := _item_type(annotation)) is not None:
        if not isinstance(value, list):
            raise Mistyped
        return (list if get_origin(annotation) is list else tuple)(coerce(item, item_type) for item in value)
    if get_origin(annotation) is Literal:
        fits = any(type(value) is type(choice) and value == choice for choice in get_args(annotation))
    elif annotation is float:
        value = float(value) if type(value) is int and abs(value) < 2**63 else value
        fits = type(value) is float and math.isfinite(value)
    else:
        fits = annotation not in _PLAIN or type(value) is annotation  # not isinstance: true is no number
    if not fits:
        raise Mistyped
    return value


def describe(annotation: Any) -> str:
    if choices := _choices(annotation):
        return " or ".join(map(describe, choices))
    if (item_type := _item_type(annotation)) is not None:
        return f"a list, each item {describe(item_type)}"
    if get_origin(annotation) is Literal:
        return "one of " + ", ".join(map(as_toml, get_args(annotation)))
    return _PLAIN.get(annotation, "anything")


def as_toml(value: Any) -> str:
    return json.dumps(value, default=str)
