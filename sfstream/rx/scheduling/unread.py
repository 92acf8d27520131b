"""The count of signals that gave no packet."""

from collections import Counter, deque
from collections.abc import Callable

from sfstream.rx.items import Preamble
from sfstream.rx.packet import Overheard

REMEMBERED = 256  # more than a crowd leaves while `cancel` works through it


class Unread:
    def __init__(self) -> None:
        self.counts: Counter[Overheard] = Counter()
        self._recent: deque[tuple[Preamble, Overheard]] = deque(maxlen=REMEMBERED)

    def note(self, preamble: Preamble, heard: Overheard, is_same: Callable[[Preamble], bool]) -> None:
        """A preamble counts once, however often it is tried."""
        if any(is_same(earlier) for earlier, _ in self._recent):
            return
        self.counts[heard] += 1
        self._recent.append((preamble, heard))

    def retract(self, is_explained: Callable[[Preamble], bool]) -> None:
        """Those that have turned out to be part of a packet."""
        for preamble, heard in [each for each in self._recent if is_explained(each[0])]:
            self._recent.remove((preamble, heard))
            self.counts[heard] -= 1
            if not self.counts[heard]:
                del self.counts[heard]
