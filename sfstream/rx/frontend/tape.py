"""Room for a stream's successive pieces, side by side, so that later steps can join them without copying."""

import numpy as np

from sfstream.kernels.lanes import LANES, aligned

PIECES, SHORTEST_REEL, LONGEST_REEL = 4, 2**18, 2**20  # on a reel, of 2 to 8 MB


class Tape:
    def __init__(self) -> None:
        self._rest = np.empty(0, np.complex64)

    def take(self, count: int) -> np.ndarray:
        """With room for one more vector, which the next piece will overwrite."""
        if len(self._rest) < count + LANES:
            self._rest = aligned(max(count, SHORTEST_REEL, min(PIECES * (count + LANES), LONGEST_REEL)) + LANES)
        piece, self._rest = self._rest[: count + LANES], self._rest[count:]
        return piece
