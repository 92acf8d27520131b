"""The `combine_quasi_sf` operator."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from streamz import Stream

from sfstream.dsp.decide import by_column
from sfstream.dsp.reception import joint_soft
from sfstream.dsp.soft import magnitude_values
from sfstream.dsp.tail import Tail
from sfstream.errors import require
from sfstream.graph import Operator
from sfstream.operators.items import Burst, Combined


class combine_quasi_sf(Operator):
    """Compensate each chirp for its offsets, and combine the 2^m copies of each, from every gateway, into one symbol.

    "coherent" adds them in phase as far as the packet's span allows, weighting each by its noise and fade.
    "power" ignores phase, and "magnitude" is the paper's plain sum.
    """

    accepts, emits = Burst, Combined

    def __init__(self, upstream: Stream, metric: Literal["coherent", "power", "magnitude"] = "coherent") -> None:
        require(
            metric in ("coherent", "power", "magnitude"), f"metric must be coherent, power or magnitude, not {metric!r}"
        )
        super().__init__(upstream)
        self.metric, self._trust = metric, float(metric == "coherent")

    def process(self, burst: Burst) -> Iterator[Combined]:
        blocks, tail = burst.frame.blocks, burst.frame.tail
        indices = np.concatenate([block.chirps for block in blocks])
        if self.metric == "magnitude":
            soft = np.sum([magnitude_values(r.spectra(indices), r.fit.power) for r in burst.receptions], axis=0)
        else:
            soft = joint_soft(burst.receptions, indices, self._trust)
        pieces = np.split(soft, np.cumsum([len(block.chirps) for block in blocks[:-1]], dtype=int))
        symbols = [by_column(piece, block.columns) for piece, block in zip(pieces, blocks, strict=True)]
        yield Combined(burst, symbols, [Tail(reception, tail, self._trust) for reception in burst.receptions if tail])
