"""Finds SoapySDR's official Python bindings, which only system packages provide, from inside any environment."""

import importlib
import importlib.machinery
import importlib.util
import os
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from sfstream.support.errors import SfstreamError

FOLDER_VARIABLE = "SFSTREAM_SOAPY_DIR"
OLDEST_PYTHON = (3, 11)  # requires-python in pyproject.toml
_PREFIXES = ("/usr/local", "/usr", "/opt/homebrew", "/opt/local")
_FOLDER_PATTERNS = ("lib/python3*/dist-packages", "lib/python3*/site-packages", "lib64/python3*/site-packages")
DRIVER_PACKAGES = (
    "on Debian or Ubuntu: sudo apt install soapysdr-module-uhd uhd-host (USRP), soapysdr-module-rtlsdr, "
    "soapysdr-module-hackrf or soapysdr-module-airspy"
)
_INSTALL = (
    "On Debian or Ubuntu: sudo apt install python3-soapysdr; with Homebrew: brew install soapysdr; with conda: "
    f"conda install -c conda-forge soapysdr. If they are somewhere unusual, set {FOLDER_VARIABLE} to the folder "
    "that holds SoapySDR.py"
)


def _folders() -> Iterator[Path]:
    if chosen := os.environ.get(FOLDER_VARIABLE):
        yield Path(chosen)
        return
    for prefix in (sys.base_prefix, *_PREFIXES):
        for pattern in _FOLDER_PATTERNS:
            yield from sorted(Path(prefix).glob(pattern))


def _load_from(folder: Path) -> Any:
    """Just the two modules: with the folder on sys.path, the system's numpy could replace this environment's."""
    try:
        for name in ("_SoapySDR", "SoapySDR"):
            spec = importlib.machinery.PathFinder.find_spec(name, [str(folder)])
            if spec is None or spec.loader is None:
                found = ", ".join(path.name for path in folder.glob("_SoapySDR*")) or "no compiled part"
                raise ImportError(f"it holds {found}")
            sys.modules[name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[name])
    except ImportError:
        sys.modules.pop("_SoapySDR", None)
        sys.modules.pop("SoapySDR", None)
        raise
    return sys.modules["SoapySDR"]


def _remedy(folders: Iterable[Path]) -> str:
    """For bindings that do not load. Their file names say which Python they were built for."""
    names = " ".join(path.name for folder in folders for path in folder.glob("_SoapySDR*"))
    built_for = {(int(major), int(minor)) for major, minor in re.findall(r"\.(?:cpython-|cp)(\d)(\d+)", names)}
    others = built_for - {sys.version_info[:2]}
    rebuild = (
        "install sfstream in a conda environment that has them (conda install -c conda-forge soapysdr), or build "
        f"SoapySDR's for this Python and set {FOLDER_VARIABLE} to the folder that holds SoapySDR.py"
    )
    if not others:
        return f"Reinstall them, {rebuild}"
    newest = "{}.{}".format(*max(others))
    if max(others) >= OLDEST_PYTHON:
        return f"Install sfstream with the Python they were built for, {newest}, which is usually /usr/bin/python3"
    return f"They are for Python {newest}, which is too old for sfstream. Upgrade the system, {rebuild}"


def load_soapy() -> Any:
    """The SoapySDR module, or an error that says what to install."""
    if "SoapySDR" in sys.modules or not os.environ.get(FOLDER_VARIABLE):
        try:
            return importlib.import_module("SoapySDR")
        except ImportError:
            pass
    unusable = {}
    for folder in _folders():
        if (folder / "SoapySDR.py").is_file():
            try:
                return _load_from(folder)
            except ImportError as error:
                unusable[folder] = f"{folder} ({error})"
    if unusable:
        raise SfstreamError(
            f"SoapySDR's Python bindings do not load in Python {sys.version_info.major}.{sys.version_info.minor}: "
            f"{'; '.join(unusable.values())}. {_remedy(unusable)}"
        )
    where = f" in {os.environ[FOLDER_VARIABLE]}" if os.environ.get(FOLDER_VARIABLE) else ""
    raise SfstreamError(f"a radio needs SoapySDR's Python bindings, and there are none{where}. {_INSTALL}")
