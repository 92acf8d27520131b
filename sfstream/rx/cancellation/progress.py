"""How far a round's steps have come, in samples of the baseband."""

import math
from collections.abc import Callable, Sequence

from sfstream.protocols.catalogue import LONGEST_PREAMBLE, longest_packet_chirps
from sfstream.rx.items import Baseband, Preamble
from sfstream.rx.scheduling.synchroniser import Synchroniser
from sfstream.rx.scheduling.vain import VainSearches
from sfstream.rx.step import AnyStep
from sfstream.rx.work import Budget

BATCHING_S = 0.5  # more than the built-in steps hold back between them


class Progress:
    """A user's own sync does not say, so it is given the time that the longest packet would take."""

    def __init__(self, steps: Sequence[AnyStep]) -> None:
        self._sync = next((step for step in steps if isinstance(step, Synchroniser)), None)
        self._presumed = -math.inf

    def note(self, baseband: Baseband) -> None:
        """The steps have had these samples."""
        channel = baseband.channel
        lag_s = (2 * LONGEST_PREAMBLE + longest_packet_chirps(channel.sf)) * channel.chirp_s + BATCHING_S
        self._presumed = baseband.start + len(baseband.iq) - 2 * lag_s * channel.bandwidth_hz

    def take_over(
        self, budget: Budget | None, in_vain: VainSearches, leave_to_later: Callable[[Preamble], None] | None
    ) -> None:
        """Only the later rounds are given a budget."""
        if self._sync:
            self._sync.budget, self._sync.leave_to_later = budget, leave_to_later
            self._sync.acquirer.expects_debris, self._sync.acquirer.in_vain = budget is not None, in_vain

    def retract(self, is_explained: Callable[[Preamble], bool]) -> None:
        """Detections that the steps could make nothing of."""
        if self._sync:
            self._sync.unread.retract(is_explained)

    def has_framed(self, preamble: Preamble) -> bool:
        return self._sync is not None and self._sync.has_framed(preamble)

    @property
    def settled(self) -> float:
        """No packet that is still to come starts earlier."""
        return self._sync.settled if self._sync else self._presumed

    def is_done_before(self, sample: float) -> bool:
        """Whether all has been said of packets that start before this sample."""
        return self._sync.is_done_before(sample) if self._sync else sample <= self._presumed
