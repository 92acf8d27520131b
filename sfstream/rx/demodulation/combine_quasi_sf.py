"""The step from a burst to its symbols."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from sfstream.rx.demodulation.combining import METRICS, plain_symbols, quasi_sf_symbols
from sfstream.rx.demodulation.foreign_paths import with_believable_paths
from sfstream.rx.items import Burst, Combined
from sfstream.rx.step import Step
from sfstream.support.errors import require


class CombineQuasiSf(Step):
    """Adds up the log-likelihoods of each symbol's copies, at every gateway."""

    accepts, emits = Burst, Combined

    def __init__(self, metric: Literal["coherent", "power", "magnitude"] = "coherent") -> None:
        require(metric in METRICS, f"metric must be coherent, power or magnitude, not {metric!r}")
        self.metric = metric

    def admit(self, burst: Burst) -> Burst:
        return with_believable_paths(super().admit(burst))

    def process(self, burst: Burst) -> Iterator[Combined]:
        frame, blocks = burst.frame, (*burst.frame.blocks, *burst.frame.tail_layout)
        if isinstance(burst.reading, np.ndarray) and self.metric == "coherent":
            by_view = [plain_symbols(burst.reading, blocks, 2**frame.sf)]
        else:
            by_view = [quasi_sf_symbols(view, blocks, self.metric) for view in burst.views]
        symbols: list[np.ndarray] = [sum(others, first) for first, *others in zip(*by_view, strict=True)]
        yield Combined(burst, symbols[: len(frame.blocks)], symbols[len(frame.blocks) :])
