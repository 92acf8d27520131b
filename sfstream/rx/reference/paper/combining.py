"""Signal combining between chirps (Section 5.3.3, Eq. 10), and between gateways (CONST-Fusion, Section 6.2)."""

from collections.abc import Sequence

import numpy as np

from sfstream.protocols.frame import Block
from sfstream.rx.reference.paper.compensation import magnitudes
from sfstream.rx.reference.paper.noise import normalised
from sfstream.rx.reference.paper.signal import Fit


def combine_symbol(fits: Sequence[Fit], block: Block, column: int) -> np.ndarray:
    """Eq. 10: the magnitudes of a symbol's 2^m copies, summed. Our choice: each counts relative to its own noise."""
    times = np.array(block.chirps[column :: block.columns])
    return np.sum([normalised(magnitudes(fit, times)).sum(axis=0) for fit in fits], axis=0)


def combine(fits: Sequence[Fit], block: Block) -> np.ndarray:
    """A superblock's quasi-SF symbols: shape (columns, 2^sf)."""
    return np.array([combine_symbol(fits, block, column) for column in range(block.columns)])


def allowed(symbol: np.ndarray, fixed: tuple[int, int]) -> np.ndarray:
    """A symbol without the values that contradict its known bits, given as (mask, bits)."""
    return np.where(np.arange(len(symbol)) & fixed[0] == fixed[1], symbol, min(0, symbol.min()))
