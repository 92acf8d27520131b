"""How much work to shed, from how far the receiver lags behind the radio."""

import logging

BACKLOGS = (0.25, 0.5, 0.75)  # shares of the queue at which each level of `graph.shed` begins
CALM_S = 5.0  # of signal without a backlog, before a level is taken back
GIVEN_UP = (
    "the faintest packets, and those under others",
    "packets too faint for standard LoRa",
    "all but loud packets",
)

log = logging.getLogger("sfstream")


class Overload:
    def __init__(self) -> None:
        self.level = self._worst = 0
        self._calm_s = 0.0

    def update(self, backlog: float, block_s: float) -> int:
        needed = sum(backlog >= each for each in BACKLOGS)
        self._calm_s = self._calm_s + block_s if backlog < BACKLOGS[0] / 2 else 0.0
        if needed > self.level:
            self.level = needed
        elif self.level and self._calm_s > CALM_S:
            self.level, self._calm_s = self.level - 1, 0.0
        if self.level > self._worst:
            self._worst = self.level
            log.warning("this computer is falling behind, so for now it gives up %s", GIVEN_UP[self.level - 1])
        return self.level
