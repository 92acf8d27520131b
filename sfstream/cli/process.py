"""Savings that the command may make because the process is its own. The library makes none of them."""

import atexit
import gc
import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


def _import_without(module: str, optional: str) -> None:
    """Import a module as if something that it can do without were not installed."""
    if optional not in sys.modules:
        sys.modules[optional] = None  # type: ignore[assignment]
        try:
            import_module(module)
        finally:
            del sys.modules[optional]


@cache
def _from_glibc(name: str) -> Callable[..., int] | None:
    import ctypes

    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None


def _keep_freed_memory() -> None:
    """Stop glibc from handing each array back to the kernel, only to fault it in again for the next."""
    if mallopt := _from_glibc("mallopt"):
        mallopt(M_MMAP_THRESHOLD, 9 * 2**20)  # above a file's longest chunk
        mallopt(M_TRIM_THRESHOLD, 2**26)


def release_freed_memory() -> None:
    """Or a long run would for ever hold what its costliest packet took."""
    if malloc_trim := _from_glibc("malloc_trim"):
        malloc_trim(0)


@cache
def prepare_for_receiving() -> None:
    gc.disable()  # modules live as long as the process, so searching them for garbage is wasted time
    # Together these cost most of a second and tens of megabytes, for Dask nodes and a BLAS that no command uses.
    _import_without("streamz", optional="streamz.dask")
    _import_without("numba.np.arraymath", optional="scipy.linalg.cython_blas")
    gc.freeze()
    gc.enable()
    atexit.register(gc.freeze)  # nor need they be taken apart at the end: commands close their own files
    _keep_freed_memory()
