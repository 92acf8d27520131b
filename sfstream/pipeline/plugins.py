"""From an operator's name in a pipeline file to its class."""

from pathlib import Path

from sfstream.stream.methods import BUILT_IN_OPERATORS, built_in_operator
from sfstream.stream.operator import Operator
from sfstream.support.errors import require
from sfstream.support.importing import find_named, suggestion


def find_operator(name: str, folder: Path) -> type[Operator]:
    """A built-in's name, "module:Class", or "file.py:Class" relative to the folder."""
    _, colon, class_name = name.rpartition(":")
    if not colon:
        hint = f'{suggestion(name, BUILT_IN_OPERATORS)} (your own is written "file.py:Class" or "module:Class")'
        require(name in BUILT_IN_OPERATORS, f"unknown operator; {hint}")
        return built_in_operator(name)
    operator = find_named(name, folder)
    is_operator = isinstance(operator, type) and issubclass(operator, Operator)
    require(is_operator, f"{class_name} is not a subclass of sfstream.Operator")
    return operator
