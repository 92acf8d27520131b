"""How much work to shed, from how far the receiver lags behind the radio."""

import logging

BACKLOGS = (0.25, 0.5, 0.75)  # shares of the queue at which each level of `graph.shed` begins
LOOK_EVERY = 1 / 16  # of the queue, worked off
CALM_S = 5.0  # of signal without a backlog, before a level is taken back
GIVEN_UP = (
    "the faintest packets, and those under others",
    "packets too faint for standard LoRa",
    "all but loud packets",
)

log = logging.getLogger("sfstream")


class Overload:
    """One costly packet leaves a backlog that drains by itself. Only one that stands and grows calls for shedding."""

    def __init__(self, queue_s: float) -> None:
        self.level = self._worst = 0
        self._calm_s = self._since_look_s = self._last_seen = 0.0
        self._look_every_s = LOOK_EVERY * queue_s

    def _needed(self, backlog: float, block_s: float) -> int:
        self._since_look_s += block_s
        if backlog >= BACKLOGS[-1]:
            return len(BACKLOGS)
        if self._since_look_s < self._look_every_s:
            return 0
        before, self._last_seen, self._since_look_s = self._last_seen, backlog, 0.0
        return sum(backlog >= each for each in BACKLOGS) if backlog >= before >= BACKLOGS[0] else 0

    def update(self, backlog: float, block_s: float) -> int:
        needed = self._needed(backlog, block_s)
        self._calm_s = self._calm_s + block_s if backlog < BACKLOGS[0] / 2 else 0.0
        if needed > self.level:
            self.level = needed
        elif self.level and self._calm_s > CALM_S:
            self.level, self._calm_s = self.level - 1, 0.0
        if self.level > self._worst:
            self._worst = self.level
            log.warning("this computer is falling behind, so for now it gives up %s", GIVEN_UP[self.level - 1])
        return self.level
