"""From an operator's name in a pipeline file to its class."""

import difflib
import hashlib
import importlib.util
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

from sfstream.errors import SfstreamError, require
from sfstream.graph import BUILT_IN_OPERATORS, Operator, built_in_operator


def suggestion(word: str, known: Iterable[str]) -> str:
    known = list(known)
    if close := difflib.get_close_matches(word, known, n=1):
        return f"did you mean {close[0]}?"
    return f"choose from {', '.join(known)}" if known else "there are none"


def _import_file(path: Path) -> ModuleType:
    require(path.is_file(), f"there is no file {path}")
    # Named by its path, so that stages share one import and a user's signal.py hides nothing.
    name = f"sfstream_plugin_{hashlib.sha256(os.fsencode(path.resolve())).hexdigest()[:16]}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def find_operator(name: str, folder: Path) -> type[Operator]:
    """A built-in's name, "module:Class", or "file.py:Class" relative to the folder."""
    home, colon, class_name = name.rpartition(":")
    if not colon:
        hint = f'{suggestion(name, BUILT_IN_OPERATORS)} (your own is written "file.py:Class" or "module:Class")'
        require(name in BUILT_IN_OPERATORS, f"unknown operator; {hint}")
        return built_in_operator(name)
    try:
        module = _import_file(folder / home) if home.endswith(".py") else importlib.import_module(home)
    except SfstreamError:
        raise
    except Exception as error:
        raise SfstreamError(f"cannot import {home}: {type(error).__name__}: {error}") from error
    require(hasattr(module, class_name), f"{home} has no {class_name}")
    operator = getattr(module, class_name)
    is_operator = isinstance(operator, type) and issubclass(operator, Operator)
    require(is_operator, f"{class_name} is not a subclass of sfstream.Operator")
    return operator
