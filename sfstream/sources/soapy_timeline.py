"""Places each read in the stream, so that lost samples leave a gap of the right length."""

import logging

STAMP_TOLERANCE_SAMPLES = 2  # drivers round their stamps
MAX_GAP_S = 60.0  # beyond it, a reset clock is the likelier cause
MAX_BAD_STAMPS = 3
BAD_STAMP_MEMORY_S = 10.0

log = logging.getLogger("sfstream")


class Timeline:
    def __init__(self, rate_hz: float) -> None:
        self.rate_hz = rate_hz
        self.position = 0  # of the next sample, if none is lost
        self._anchor: tuple[int, int] | None = None  # the latest stamp in nanoseconds, and its sample's position
        self._overflowed = self._broken = False
        self._bad_stamps: list[int] = []
        self._trusts_stamps = True
        self._said_unstamped = False

    def overflowed(self) -> None:
        """The driver lost samples, and does not say how many."""
        self._overflowed = True

    def restart(self, outage_s: float) -> None:
        """The radio was opened again, so its clock says nothing of the gap. The computer's gives a rough length."""
        self.position += round(outage_s * self.rate_hz)
        self._anchor, self._overflowed, self._broken = None, False, True

    def place(self, count: int, stamp_ns: int | None) -> tuple[int, bool]:
        """The position of a read's first sample, and whether an unknown number was lost before it."""
        stamp_ns = stamp_ns if self._trusts_stamps else None
        resync = self._broken
        if stamp_ns is not None and self._anchor is not None:
            anchor_ns, anchor_position = self._anchor
            lost = anchor_position + round((stamp_ns - anchor_ns) * 1e-9 * self.rate_hz) - self.position
            if lost < -STAMP_TOLERANCE_SAMPLES or lost > MAX_GAP_S * self.rate_hz:
                self._note_bad_stamp(lost)
                resync = True
            elif lost > STAMP_TOLERANCE_SAMPLES:
                self.position += lost
        elif self._overflowed and self.position:
            resync, self._anchor = True, None
            if not self._said_unstamped:
                log.warning("the radio overflowed and gives no time stamps; resynchronising at every such loss")
                self._said_unstamped = True
        start = self.position
        if stamp_ns is not None:
            self._anchor = (stamp_ns, start)
        self.position += count
        self._overflowed = self._broken = False
        return start, resync

    def _note_bad_stamp(self, lost: int) -> None:
        """Stamps that keep jumping, as a host clock's do, would cut every packet: do without them."""
        recent = self.position - BAD_STAMP_MEMORY_S * self.rate_hz
        self._bad_stamps = [*(at for at in self._bad_stamps if at >= recent), self.position]
        self._trusts_stamps = len(self._bad_stamps) < MAX_BAD_STAMPS
        if self._trusts_stamps:
            log.warning("the radio's clock jumped by %.6f s; resynchronising", lost / self.rate_hz)
        else:
            log.warning("the radio's time stamps do not follow its samples, and are ignored from here on")
