"""The recent past of a sample stream, addressed by absolute index."""

from collections import deque

import numpy as np


def _address(samples: np.ndarray) -> int:
    address: int = samples.__array_interface__["data"][0]
    return address


def _is_plain(samples: np.ndarray) -> bool:
    return samples.ndim == 1 and samples.dtype == np.complex64 and samples.flags.carray


def _as_one(earlier: np.ndarray, later: np.ndarray) -> np.ndarray | None:
    """If they are neighbouring parts of one array."""
    whole = later.base
    if whole is not earlier.base or not (
        isinstance(whole, np.ndarray) and all(map(_is_plain, (whole, earlier, later)))
    ):
        return None
    first, middle = ((_address(part) - _address(whole)) // whole.itemsize for part in (earlier, later))
    return whole[first : middle + len(later)] if first + len(earlier) == middle else None


class SampleBuffer:
    """Holds what is appended, in order of time, until it is told to forget it. Nothing is copied on the way in."""

    def __init__(self) -> None:
        self.chunks: deque[tuple[int, np.ndarray]] = deque()  # each with its first index
        self.stop = 0  # one past the newest sample

    def append(self, start: int, samples: np.ndarray) -> None:
        if self.chunks and start == self.stop and (both := _as_one(self.chunks[-1][1], samples)) is not None:
            start, samples = self.chunks.pop()[0], both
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
        for first, samples in self.chunks:
            if first <= start and stop <= first + len(samples) and _is_plain(samples):
                return samples[start - first : stop - first]
        return self.read(start, stop)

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
