"""From "file.py:name" or "module:name" to what a user has written."""

import difflib
import hashlib
import importlib.util
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

from sfstream.support.errors import SfstreamError, require
from sfstream.support.tracebacks import describe_bug

_folders: list[str] = []  # that were added to sys.path for users' files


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


def find_named(name: str, folder: Path) -> Any:
    """A file's path is relative to the folder."""
    home, _, own_name = name.rpartition(":")
    try:
        module = _import_file(folder / home) if home.endswith(".py") else importlib.import_module(home)
    except SfstreamError:
        raise
    except Exception as error:
        raise SfstreamError(f"cannot import {home}: {describe_bug(error)}") from error
    require(hasattr(module, own_name), f"{home} has no {own_name}")
    return getattr(module, own_name)
