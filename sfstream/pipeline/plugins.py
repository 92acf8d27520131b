"""From an operator's name in a pipeline file to its class."""

import difflib
import hashlib
import importlib.util
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

from sfstream.stream.methods import BUILT_IN_OPERATORS, built_in_operator
from sfstream.stream.operator import Operator
from sfstream.support.errors import SfstreamError, require
from sfstream.support.tracebacks import describe_bug

_folders: list[str] = []  # that were added to sys.path for operators' files


def suggestion(word: str, known: Iterable[str]) -> str:
    known = list(known)
    if close := difflib.get_close_matches(word, known, n=1):
        return f"did you mean {close[0]}?"
    return f"choose from {', '.join(known)}" if known else "there are none"


def _digest(path: Path) -> str:
    return hashlib.sha256(os.fsencode(path)).hexdigest()[:16]


def _offer_neighbours(folder: Path) -> None:
    """Behind what is installed, so that a user's signal.py hides nothing, but before other pipelines' folders."""
    if str(folder) in sys.path and str(folder) not in _folders:
        return
    for other in map(Path, set(_folders) - {str(folder)}):
        for name, module in list(sys.modules.items()):
            top, file = name.partition(".")[0], Path(getattr(module, "__dict__", {}).get("__file__") or "")
            is_theirs = file == other / f"{top}.py" or file.is_relative_to(other / top)
            if is_theirs and ((folder / f"{top}.py").exists() or (folder / top).is_dir()):
                del sys.modules[name]
    _folders[:] = dict.fromkeys([str(folder), *_folders])
    sys.path[:] = [*(entry for entry in sys.path if entry not in _folders), *_folders]
    importlib.invalidate_caches()


def _package_for(folder: Path) -> str:
    """What `from . import neighbour` looks in."""
    name = f"sfstream_plugin_{_digest(folder)}"
    sys.modules.setdefault(name, ModuleType(name)).__path__ = [str(folder)]
    return name


def _import_file(path: Path) -> ModuleType:
    require(path.is_file(), f"there is no file {path}")
    folder = path.resolve().parent
    name = f"{_package_for(folder)}.{path.resolve().stem.replace('.', '_')}"  # so that stages share one import
    if name not in sys.modules:
        _offer_neighbours(folder)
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
        raise SfstreamError(f"cannot import {home}: {describe_bug(error)}") from error
    require(hasattr(module, class_name), f"{home} has no {class_name}")
    operator = getattr(module, class_name)
    is_operator = isinstance(operator, type) and issubclass(operator, Operator)
    require(is_operator, f"{class_name} is not a subclass of sfstream.Operator")
    return operator
