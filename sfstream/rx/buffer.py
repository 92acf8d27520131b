"""The recent past of a sample stream, addressed by absolute index."""

from collections import deque
from typing import NamedTuple

import numpy as np

WORTH_AN_ITEM = 2**16  # copying so many samples takes as long as one more item takes to pass the steps


def _is_plain(samples: np.ndarray) -> bool:
    return samples.ndim == 1 and samples.dtype == np.complex64 and samples.flags.carray


class _Place(NamedTuple):
    """Of some samples within a longer array."""

    whole: np.ndarray
    address: int  # of that
    first: int
    stop: int


def _address(samples: np.ndarray) -> int:
    address: int = samples.__array_interface__["data"][0]
    return address


def _place_of(samples: np.ndarray, last: _Place | None) -> _Place | None:
    whole = samples.base
    if not (isinstance(whole, np.ndarray) and _is_plain(whole) and _is_plain(samples)):
        return None
    address = last.address if last and whole is last.whole else _address(whole)
    first = (_address(samples) - address) // whole.itemsize
    return _Place(whole, address, first, first + len(samples))


class SampleBuffer:
    """Holds what is appended, in order of time, until it is told to forget it. Nothing is copied on the way in."""

    def __init__(self, joins: bool = False) -> None:
        """It may join pieces that follow each other within one array, so that a `view` of both copies nothing."""
        self._joins = joins
        self.chunks: deque[tuple[int, np.ndarray]] = deque()  # each with its first index
        self.stop = 0  # one past the newest sample
        self._last: _Place | None = None  # of the newest chunk

    def append(self, start: int, samples: np.ndarray) -> None:
        last, place = self._last, _place_of(samples, self._last) if self._joins else None
        is_next, self.stop = self.chunks and start == self.stop, start + len(samples)
        if is_next and last and place and place.whole is last.whole and place.first == last.stop:
            start, before = self.chunks.pop()
            samples = place.whole[place.first - len(before) : place.stop]
        self.chunks.append((start, samples))
        self._last = place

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
        for first, samples in reversed(self.chunks):
            if first <= start:
                if stop <= first + len(samples) and _is_plain(samples):
                    return samples[start - first : stop - first]
                break
        return self.read(start, stop)

    def seams(self, start: int, stop: int) -> list[int]:
        """The places between these at which a `view` would have to copy."""
        return [at for at, _ in self.chunks if start < at < stop]

    def replace(self, start: int, samples: np.ndarray) -> None:
        """Put these in the place of some that are held. The old arrays stay as they are, since others share them."""
        stop = start + len(samples)
        before = [(first, old[: start - first]) for first, old in self.chunks if first < start]
        after = [
            (max(first, stop), old[max(0, stop - first) :]) for first, old in self.chunks if first + len(old) > stop
        ]
        self.chunks, self._last = deque([*before, (start, samples), *after]), self._last if after else None

    def continued_by(self, later: "SampleBuffer") -> "SampleBuffer":
        both = SampleBuffer()
        both.chunks = self.chunks.copy()
        both.append(self.stop, later.read(self.stop, later.stop))
        return both

    def forget_before(self, index: int) -> None:
        while self.chunks and self.chunks[0][0] + len(self.chunks[0][1]) <= index:
            self.chunks.popleft()
