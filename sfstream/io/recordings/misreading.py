"""Noticing that bare samples are read as the wrong type. Each test looks for what no radio's samples do."""

import numpy as np

from sfstream.io.pairs import RAW_TYPES, type_name

EXAMINED_BYTES, FEWEST_BYTES = 2**16, 2**11
# Between the tenth and the ninetieth percentile of the floats' sizes. Noise spans 4 octaves, and random bits 200.
TIGHT_OCTAVES, WILD_OCTAVES = 12, 80
USUAL_OCTAVES = 40  # from 1, either way
# Mean sizes of a byte, taken as signed. Random bytes have 64.
NEAR_ZERO, NEAR_ENDS = 32, 104


def misreading(pairs: np.ndarray) -> str | None:
    """What to tell the user, if these pairs look like the bytes of another sample type."""
    data = np.ascontiguousarray(pairs[: EXAMINED_BYTES // (2 * pairs.itemsize)]).view(np.uint8).reshape(-1)
    data = data[: len(data) - len(data) % 8]
    if np.count_nonzero(data) < FEWEST_BYTES:
        return None
    given = type_name(pairs.dtype)
    if pairs.dtype.kind == "f" and not _are_wild(data.view(pairs.dtype)):
        return None
    likely = next((name for name in ("cf32", "cf64") if _are_tight(data.view(RAW_TYPES[name]))), None)
    if likely is None and given != "cs32":
        likely = _integer_type(data.view(np.int8).astype(float).reshape(-1, 2), given)
    if likely is None and pairs.dtype.kind == "f":
        return f"the samples do not look like {given}: check --format"
    if likely in (None, given):
        return None
    return f"the samples look like {likely}, not {given}: try --format {likely}"


def is_garbled(pairs: np.ndarray) -> bool:
    """Whether these are floats that, from first to last, cannot be samples."""
    return pairs.dtype.kind == "f" and all(_are_wild(part) for part in np.array_split(pairs, 8))


def _octaves(floats: np.ndarray) -> np.ndarray:
    """The tenth and ninetieth percentile of the exponents, of all that are finite and not zero."""
    with np.errstate(invalid="ignore"):
        exponents = np.frexp(floats[np.isfinite(floats) & (floats != 0)])[1]
    return np.quantile(exponents, [0.1, 0.9]) if len(exponents) else np.zeros(2)


def _are_wild(floats: np.ndarray) -> bool:
    low, high = _octaves(floats)
    # Small integers, read as floats, are NaN where they are negative and next to zero elsewhere.
    return high - low > WILD_OCTAVES or (high < np.finfo(floats.dtype).minexp + 8 and not np.isfinite(floats).all())


def _are_tight(floats: np.ndarray) -> bool:
    if (
        not np.isfinite(floats).all()
        or not 0.2 < np.signbit(floats[floats != 0]).sum() / (floats.astype(bool).sum() or 1) < 0.8
    ):
        return False
    low, high = _octaves(floats)
    return high - low <= TIGHT_OCTAVES and max(-low, high) <= USUAL_OCTAVES


def _integer_type(lanes: np.ndarray, given: str) -> str | None:
    """From the even and odd bytes: I and Q of an 8-bit type are alike, the halves of a 16-bit value are not."""
    even, odd = np.abs(lanes).mean(axis=0)
    even_sd, odd_sd = lanes.std(axis=0)
    if even > 2 * odd and even_sd > 2 * max(odd_sd, 1) and 0.2 < np.mean(lanes[:, 1] < 0) < 0.8:
        return "cs16"
    if not (even_sd and odd_sd and 0.75 * odd < even < odd / 0.75):
        return None
    if abs(np.corrcoef(lanes.T)[0, 1]) > 0.5:  # 8 bits widened to 16 by repeating them
        return None
    # Clipping piles samples on the end codes of either type, so those say nothing.
    inner = np.abs(lanes[~np.isin(lanes, (-128, -127, -1, 0, 127))])
    if len(inner) < 0.1 * lanes.size:
        is_quiet_cu8 = np.mean(np.abs(lanes) > NEAR_ENDS) > 0.9  # or cs8 that is clipped throughout
        return "cu8" if is_quiet_cu8 and given != "cs8" else None
    return "cu8" if inner.mean() > NEAR_ENDS else "cs8" if inner.mean() < NEAR_ZERO else None
