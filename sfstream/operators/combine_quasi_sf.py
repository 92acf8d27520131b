"""The `combine_quasi_sf` operator."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from streamz import Stream

from sfstream.rx.demodulation.combining import METRICS, quasi_sf_symbols
from sfstream.rx.items import Burst, Combined
from sfstream.stream.operator import Operator
from sfstream.support.errors import require


class combine_quasi_sf(Operator):
    """Compensate each chirp for its offsets, and combine the 2^m copies of each, from every gateway, into one symbol.

    "coherent" adds copies and paths in phase as far as their gains are known, weighting each by its noise and fade.
    "power" ignores phase, and "magnitude" is the paper's plain sum.
    """

    accepts, emits = Burst, Combined

    def __init__(self, upstream: Stream, metric: Literal["coherent", "power", "magnitude"] = "coherent") -> None:
        require(metric in METRICS, f"metric must be coherent, power or magnitude, not {metric!r}")
        super().__init__(upstream)
        self.metric = metric

    def process(self, burst: Burst) -> Iterator[Combined]:
        frame = burst.frame
        by_view = [quasi_sf_symbols(view, (*frame.blocks, *frame.tail_layout), self.metric) for view in burst.views]
        symbols: list[np.ndarray] = [sum(others, first) for first, *others in zip(*by_view, strict=True)]
        yield Combined(burst, symbols[: len(frame.blocks)], symbols[len(frame.blocks) :])
