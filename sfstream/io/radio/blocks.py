"""The queue from a radio's thread to the graph's."""

import threading
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from sfstream.stream.source import CHUNK_SAMPLES


@dataclass
class Block:
    pairs: np.ndarray  # port, sample, I and Q
    start: int
    resync: bool
    follows_drop: bool = False

    @property
    def stop(self) -> int:
        return self.start + int(self.pairs.shape[1])

    def continues(self, earlier: "Block") -> bool:
        return self.start == earlier.stop and not (self.resync or self.follows_drop)


class BlockQueue:
    """Bounded in bytes, whatever the blocks' lengths."""

    def __init__(self, most_bytes: int) -> None:
        self._blocks: deque[Block | None] = deque()  # None marks where the radio was lost
        self._most_bytes, self._bytes, self.samples = most_bytes, 0, 0
        self._changed = threading.Condition()

    @property
    def backlog(self) -> float:
        """The share of it that is full."""
        return self._bytes / self._most_bytes

    @property
    def is_empty(self) -> bool:
        return not self._blocks

    def _count(self, block: Block, sign: int) -> None:
        self._bytes += sign * block.pairs.nbytes
        self.samples += sign * block.pairs.shape[1]

    def put(self, block: Block) -> bool:
        """False if there is no room."""
        with self._changed:
            if self._bytes + block.pairs.nbytes > self._most_bytes:
                return False
            self._count(block, 1)
            self._blocks.append(block)
            self._changed.notify()
        return True

    def mark_outage(self) -> None:
        with self._changed:
            if self.is_empty or self._blocks[-1]:
                self._blocks.append(None)
                self._changed.notify()

    def wait(self, timeout_s: float) -> bool:
        """Whether there is something to take."""
        with self._changed:
            return self._changed.wait_for(lambda: not self.is_empty, timeout_s)

    def take(self) -> Block | None:
        """The next, joined with those that follow it without a break: every chunk costs the graph a fixed amount."""
        with self._changed:
            if not (first := self._blocks.popleft()):
                return None
            run = [first]
            while self._blocks and (block := self._blocks[0]):
                if not block.continues(run[-1]) or block.stop - first.start > CHUNK_SAMPLES:
                    break
                run.append(block)
                self._blocks.popleft()
            for each in run:
                self._count(each, -1)
        return replace(first, pairs=np.concatenate([each.pairs for each in run], axis=1)) if run[1:] else first
