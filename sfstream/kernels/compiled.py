"""numba, as the kernels use it."""

import inspect
import logging
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from sfstream.kernels.cache_filling import fill_cache
from sfstream.kernels.lanes import BOUNDS_CHECKED

# Lets sums vectorise, but keeps infinities meaningful.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_OPTIONS: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
_LANES_SOURCE = Path(__file__).with_name("lanes.py").read_bytes()


def _ingredients(function: Callable[..., Any]) -> Iterator[bytes]:
    """The constants and other compiled functions that are built into this one."""
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        if isinstance(value, int | float | tuple):
            yield repr(value).encode()
        elif inner := getattr(value, "py_func", None):
            yield Path(inner.__code__.co_filename).read_bytes()
            yield from _ingredients(inner)


@cache
def _warn_of_no_cache() -> None:
    logging.getLogger("sfstream").warning(
        "the compiled receiver cannot be saved, so every run compiles it again: "
        "set NUMBA_CACHE_DIR to a folder that you can write to"
    )


class _NotCachedError(Exception):
    pass


class _RefuseToCompile(event.Listener):
    """numba announces a compilation only after it has searched its cache in vain."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def on_start(self, announced: Any) -> None:
        if announced.data["dispatcher"] is self._dispatcher:
            raise _NotCachedError

    def on_end(self, announced: Any) -> None:
        pass


_fill_cache_once = cache(fill_cache)


def _load_or_fill_cache(dispatcher: Any, signature: str) -> None:
    """One missing kernel suggests that others are missing too, and together they can use every core."""
    try:
        with event.install_listener("numba:compile", _RefuseToCompile(dispatcher)):
            dispatcher.compile(signature)
    except _NotCachedError:
        _fill_cache_once(Path(dispatcher.stats.cache_path))


def kernel(signature: str) -> Callable[[Callable[..., Any]], Any]:
    """Compile on import, or load from numba's cache, so that no packet ever waits for the compiler."""

    def compiled(function: Callable[..., Any]) -> Any:
        # numba notices changes to a kernel's own file only, so the cache is named after what comes from others.
        function.__qualname__ += f"_{zlib.crc32(b''.join([_LANES_SOURCE, *_ingredients(function)])):08x}"
        function.__qualname__ += "_checked" * BOUNDS_CHECKED  # nor does its cache tell checked code from unchecked
        lazy = numba.njit(**_OPTIONS, nogil=True)(function)
        try:
            lazy.enable_caching()
        except RuntimeError:  # numba found no folder that it may write to
            _warn_of_no_cache()
        try:
            if lazy.stats.cache_path and function.__module__.startswith(f"{__package__}."):
                _load_or_fill_cache(lazy, signature)
            lazy.compile(signature)
        except OSError:  # the folder is full or unreadable
            _warn_of_no_cache()
            return numba.njit(signature, **_OPTIONS, nogil=True)(function)
        lazy.disable_compile()
        return lazy

    return compiled


def _as_variable(argument: Any) -> Any:
    return numba.types.unliteral(argument) if isinstance(argument, numba.types.IntegerLiteral) else argument


def _inner(function: Callable[..., Any], counts_references: bool) -> Any:
    if inspect.isgeneratorfunction(function):
        raise TypeError(f"{function.__name__} must not yield: numba never frees a generator's arguments")
    options: dict[str, Any] = {"_nrt": counts_references, "no_cpython_wrapper": True}
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    # numba would compile it anew for each integer constant that a caller passes.
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda given, named: resolve(tuple(map(_as_variable, given)), named)
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call. It counts no references to arrays, which can cost more than its work."""
    if "ndarray" in str(function.__annotations__.get("return")):
        raise TypeError(f"{function.__name__} returns an array, so it must be an array_helper")
    return _inner(function, counts_references=False)


def array_helper(function: Callable[..., Any]) -> Any:
    """A helper that makes or returns arrays, or calls one that does."""
    return _inner(function, counts_references=True)
