"""Places each read in the stream, so that lost samples leave a gap of the right length, and nothing else does.

A jump in the time stamps is a loss only if they count samples. Some drivers' count bytes, or follow another clock.
So stamps are believed once they have followed the count from one of the driver's buffers into the next. A jump that
comes before that, or right after another unannounced one, is held in doubt: it becomes a gap if the stamps then
follow the count, and never if they keep jumping.
"""

import logging

STAMP_TOLERANCE_SAMPLES = 2  # drivers round their stamps
DRIFT_SHARE = 0.01  # of a read; a smaller jump may come from a clock at a slightly different rate
MAX_DOUBTED_JUMPS = 8  # in a row; an honest driver on a busy computer may give a few
MAX_GAP_S = 60.0  # beyond it, a reset clock is the likelier cause
MAX_BAD_STAMPS = 3
BAD_STAMP_MEMORY_S = 10.0

log = logging.getLogger("sfstream")


class Timeline:
    def __init__(self, rate_hz: float, buffer_samples: int = 1) -> None:
        self.rate_hz, self.buffer_samples = rate_hz, buffer_samples
        self.position = 0  # of the next sample, if none is lost
        self._anchor: tuple[int, int] | None = None  # the latest stamp in nanoseconds, and its sample's position
        self._overflowed = self._broken = False
        self._mid_buffer = False  # the next stamp is then only the last one plus the count, and proves nothing
        self._steady_from = 0  # the position since which the stamps have followed the count
        self._believed = self._ignored = False
        self._doubted_jumps: list[int] = []
        self._bad_stamps: list[int] = []
        self._said_unstamped = False

    def overflowed(self) -> None:
        """The driver lost samples, and does not say how many."""
        self._overflowed = True

    def restart(self, outage_s: float) -> None:
        """The radio was opened again, so its clock says nothing of the gap. The computer's gives a rough length."""
        self.position += round(outage_s * self.rate_hz)
        self._anchor, self._overflowed, self._broken, self._doubted_jumps = None, False, True, []

    def place(self, count: int, stamp_ns: int | None, more_fragments: bool = False) -> tuple[int, bool]:
        """The position of a read's first sample, and whether an unknown number was lost before it."""
        stamp_ns = None if self._ignored else stamp_ns
        resync = self._broken
        if stamp_ns is not None and self._anchor is not None:
            resync |= self._follow(stamp_ns, *self._anchor)
        elif self._overflowed and self.position:
            resync, self._anchor = True, None
            if not self._said_unstamped:
                log.warning(
                    "the radio overflowed and gives no time stamps to go by; resynchronising at every such loss"
                )
                self._said_unstamped = True
        start = self.position
        if stamp_ns is not None:
            self._steady_from = start if self._anchor is None else self._steady_from
            self._anchor = (stamp_ns, start)
        self.position += count
        self._overflowed = self._broken = False
        self._mid_buffer = more_fragments
        return start, resync

    def _follow(self, stamp_ns: int, anchor_ns: int, anchor_position: int) -> bool:
        """Move past what the stamp shows to be lost. True if the length of a loss is unknown."""
        jump = anchor_position + round((stamp_ns - anchor_ns) * 1e-9 * self.rate_hz) - self.position
        if abs(jump) <= STAMP_TOLERANCE_SAMPLES:
            if not self._mid_buffer and self.position - self._steady_from >= self.buffer_samples:
                self.position += sum(self._doubted_jumps)
                self._believed, self._doubted_jumps = True, []
            return False
        unknown = False
        if not 0 < jump <= MAX_GAP_S * self.rate_hz:
            self._note_bad_stamp(jump)
            unknown = True
        elif self._believed and (self._overflowed or jump > DRIFT_SHARE * (self.position - anchor_position)):
            self.position += jump
            self._believed = self._overflowed
        else:
            self._doubted_jumps.append(jump)
            self._believed, unknown = False, self._overflowed
            if len(self._doubted_jumps) == MAX_DOUBTED_JUMPS:
                self._ignore_stamps()
        self._steady_from = self.position
        return unknown

    def _note_bad_stamp(self, jump: int) -> None:
        """Stamps that keep jumping, as a host clock's do, would cut every packet: do without them."""
        recent = self.position - BAD_STAMP_MEMORY_S * self.rate_hz
        self._bad_stamps = [*(at for at in self._bad_stamps if at >= recent), self.position]
        self._doubted_jumps = []
        if len(self._bad_stamps) < MAX_BAD_STAMPS:
            log.warning("the radio's clock jumped by %.6f s; resynchronising", jump / self.rate_hz)
        else:
            self._ignore_stamps()

    def _ignore_stamps(self) -> None:
        self._ignored = True
        log.warning(
            "the driver's time stamps do not follow its samples, and are ignored from here on; reception goes on"
        )
