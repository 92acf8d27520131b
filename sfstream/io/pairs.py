"""Between complex samples of full scale 1 and the I/Q pairs that files hold."""

import numpy as np

RAW_TYPES: dict[str, np.dtype] = {
    "cf32": np.dtype("<f4"),
    "cs16": np.dtype("<i2"),
    "cs8": np.dtype("i1"),
    "cu8": np.dtype("u1"),
    "cs32": np.dtype("<i4"),
    "cf64": np.dtype("<f8"),
}
LONGEST_UNCLIPPED = 1.02  # full scale, and the rounding of 8 bits


def exceeds_full_scale(iq: np.ndarray) -> bool:
    """Whether any sample is longer than I or Q alone can be. If none is, the signal reaches the limits but fits."""
    return bool(np.abs(iq).max(initial=0) > LONGEST_UNCLIPPED)


def are_finite(iq: np.ndarray) -> bool:
    parts = iq.view(np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(np.isfinite(parts @ parts) or np.isfinite(parts).all())  # the first is quicker, but can overflow


def type_name(dtype: np.dtype) -> str:
    """SoapySDR's name for pairs of this type."""
    return f"c{dtype.kind.replace('i', 's')}{8 * dtype.itemsize}"


def _zero_and_full_scale(dtype: np.dtype) -> tuple[float, float]:
    full_scale = 2.0 ** (8 * dtype.itemsize - 1)
    # An RTL-SDR's zero lies between two codes, at 127.5.
    return (full_scale - 0.5 if dtype.kind == "u" else 0.0), full_scale


def as_pairs(iq: np.ndarray) -> np.ndarray:
    """A view, where the samples are contiguous."""
    return np.ascontiguousarray(iq).view(iq.real.dtype).reshape(-1, 2)


def to_complex64(pairs: np.ndarray) -> np.ndarray:
    """A view, where the pairs are float32 already. Floats that float32 cannot hold become infinite."""
    with np.errstate(over="ignore", invalid="ignore"):
        floats = np.ascontiguousarray(pairs, np.float32)
    if pairs.dtype.kind != "f":
        zero, full_scale = _zero_and_full_scale(pairs.dtype)
        if zero:
            floats -= np.float32(zero)
        floats *= np.float32(1 / full_scale)
    return floats.view(np.complex64).reshape(-1)


def from_complex64(iq: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Integers are rounded, and clipped at full scale."""
    pairs = as_pairs(np.asarray(iq, np.complex64))
    if dtype.kind == "f":
        return pairs.astype(dtype, copy=False)
    zero, full_scale = _zero_and_full_scale(dtype)
    codes = np.clip(pairs, -1, 1, dtype=np.float32 if dtype.itemsize <= 2 else np.float64)
    codes *= full_scale
    if zero:
        codes += zero
    return np.minimum(np.rint(codes, out=codes), np.iinfo(dtype).max, out=codes).astype(dtype)
