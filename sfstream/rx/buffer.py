"""The recent past of a sample stream, addressed by absolute index."""

from collections import deque
from itertools import pairwise

import numpy as np

WORTH_AN_ITEM = 2**16  # copying so many samples takes as long as one more item takes to pass the steps


def _address(samples: np.ndarray) -> int:
    address: int = samples.__array_interface__["data"][0]
    return address


def _is_plain(samples: np.ndarray) -> bool:
    return samples.ndim == 1 and samples.dtype == np.complex64 and samples.flags.carray


def _as_one(parts: list[np.ndarray]) -> np.ndarray | None:
    """If they follow each other within one array."""
    whole = parts[0].base
    if not (isinstance(whole, np.ndarray) and _is_plain(whole) and all(part.base is whole for part in parts)):
        return None
    origin = _address(whole)
    first = stop = (_address(parts[0]) - origin) // whole.itemsize
    for part in parts:
        if not _is_plain(part) or (stop > first and _address(part) != origin + stop * whole.itemsize):
            return None
        stop += len(part)
    return whole[first:stop]


class SampleBuffer:
    """Holds what is appended, in order of time, until it is told to forget it. Nothing is copied on the way in."""

    def __init__(self) -> None:
        self.chunks: deque[tuple[int, np.ndarray]] = deque()  # each with its first index
        self.stop = 0  # one past the newest sample

    def append(self, start: int, samples: np.ndarray) -> None:
        self.chunks.append((start, samples))
        self.stop = start + len(samples)

    def read(self, start: int, stop: int) -> np.ndarray:
        """A copy, with zeros wherever nothing is held."""
        out = np.empty(stop - start, np.complex64)
        filled = start
        for first, samples in self.chunks:
            low, high = max(first, start), min(first + len(samples), stop)
            if low < high:
                out[filled - start : low - start] = 0
                out[low - start : high - start] = samples[low - first : high - first]
                filled = high
        out[filled - start :] = 0
        return out

    def view(self, start: int, stop: int) -> np.ndarray:
        """Like `read`, but not to be changed: it is copied only if it must be."""
        held = [(first, samples) for first, samples in self.chunks if first < stop and start < first + len(samples)]
        if held and (first := held[0][0]) <= start and stop <= (end := held[-1][0] + len(held[-1][1])):
            whole = held[0][1] if len(held) == 1 else _as_one([samples for _, samples in held])
            if whole is not None and len(whole) == end - first and _is_plain(whole):
                return whole[start - first : stop - first]
        return self.read(start, stop)

    def seams(self, start: int, stop: int) -> list[int]:
        """The places between these at which a `view` would have to copy."""
        pairs = pairwise(self.chunks)
        return [
            at
            for (_, before), (at, after) in pairs
            if start < at < stop and (before.base is not after.base or after.base is None)
        ]

    def replace(self, start: int, samples: np.ndarray) -> None:
        """Put these in the place of some that are held. The old arrays stay as they are, since others share them."""
        stop = start + len(samples)
        before = [(first, old[: start - first]) for first, old in self.chunks if first < start]
        after = [
            (max(first, stop), old[max(0, stop - first) :]) for first, old in self.chunks if first + len(old) > stop
        ]
        self.chunks = deque([*before, (start, samples), *after])

    def continued_by(self, later: "SampleBuffer") -> "SampleBuffer":
        both = SampleBuffer()
        both.chunks = self.chunks.copy()
        both.append(self.stop, later.read(self.stop, later.stop))
        return both

    def forget_before(self, index: int) -> None:
        while self.chunks and self.chunks[0][0] + len(self.chunks[0][1]) <= index:
            self.chunks.popleft()
