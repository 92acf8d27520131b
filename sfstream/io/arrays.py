"""Samples that are already in memory."""

import logging
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from sfstream.io.pairs import to_complex64
from sfstream.rx.items import Samples
from sfstream.stream.source import CHUNK_SAMPLES, Source
from sfstream.support.arguments import checks_arguments
from sfstream.support.errors import SfstreamError, require


class from_array(Source):
    """Samples that are already in memory: complex, or pairs of I and Q of shape (n, 2). Integer pairs are scaled."""

    @checks_arguments
    def __init__(self, iq: ArrayLike, rate_hz: float, center_hz: float = 433.92e6, chunk: int = CHUNK_SAMPLES) -> None:
        super().__init__()
        self.iq = _as_complex(iq)
        require(np.isfinite(self.iq).all(), "the samples hold NaN or infinity")
        require(0 < rate_hz < np.inf, f"rate_hz must be above 0, not {rate_hz}")
        require(chunk >= 1, f"a chunk needs at least one sample, not {chunk}")
        self.rate_hz, self.center_hz, self.chunk = rate_hz, center_hz, chunk

    def chunks(self) -> Iterator[Samples]:
        for start in range(0, len(self.iq), self.chunk):
            yield Samples(self.iq[start : start + self.chunk], start, self.rate_hz, self.center_hz)


def _as_complex(given: ArrayLike) -> np.ndarray:
    try:
        samples = np.asarray(given)
        if samples.shape[1:] == (2,) and samples.dtype.kind in "iuf":
            require(
                samples.dtype.kind == "f" or samples.dtype.itemsize <= 4,
                f"{samples.dtype} has no usual full scale: give the pairs the radio's own type, or make them floats",
            )
            return to_complex64(samples)
        iq = np.asarray(samples, np.complex64)
    except (TypeError, ValueError):
        raise SfstreamError(f"samples must be an array of numbers, not this {type(given).__name__}") from None
    require(iq.ndim == 1, f"samples must be one-dimensional, or real and of shape (n, 2), not of shape {iq.shape}")
    if samples.dtype.kind in "iuf":  # a real signal can be received, so this is no error
        logging.getLogger("sfstream").warning(
            "the samples are real, so they are taken as I without Q; if I and Q alternate, give iq.reshape(-1, 2)"
        )
    return iq
