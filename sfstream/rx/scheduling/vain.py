"""The searches for a frame that found none, so that a later round need not repeat one on the same samples."""

from collections import deque
from typing import NamedTuple

KEPT = 64  # a round is never so many fruitless searches ahead of the next
SAME_PLACE_CHIPS = 1.0
SAME_ENERGY = 0.002  # as a share; taking out a packet that changes less gains under 0.01 dB
SAME_LLR = 0.1


class Search(NamedTuple):
    payload_chip: float
    preamble_llr: float
    mask_llr: float
    heard: int  # payload chirps
    energy: float  # of their samples

    def repeats(self, earlier: "Search") -> bool:
        return (
            self.heard == earlier.heard
            and abs(self.payload_chip - earlier.payload_chip) < SAME_PLACE_CHIPS
            and abs(self.preamble_llr - earlier.preamble_llr) + abs(self.mask_llr - earlier.mask_llr) < SAME_LLR
            and abs(self.energy - earlier.energy) <= SAME_ENERGY * earlier.energy
        )


class VainSearches:
    def __init__(self) -> None:
        self._searches: deque[Search] = deque(maxlen=KEPT)

    def note(self, searches: list[Search]) -> None:
        self._searches += searches

    def __contains__(self, search: Search) -> bool:
        return any(search.repeats(each) for each in self._searches)
