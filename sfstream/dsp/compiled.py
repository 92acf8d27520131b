"""numba, as the kernels use it."""

from collections.abc import Callable
from typing import Any

import numba

# Lets sums vectorise, but keeps infinities meaningful.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}


def kernel(signature: str) -> Callable[[Callable[..., Any]], Any]:
    """Compile on import, or load from numba's cache, so that no packet ever waits for the compiler."""
    return numba.njit(signature, cache=True, fastmath=_FAST_MATH, error_model="numpy", nogil=True)


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return numba.njit(fastmath=_FAST_MATH, error_model="numpy")(function)
