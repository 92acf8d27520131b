"""Successive cancellation on one unbroken stream: what is subtracted, and what is reported."""

import math
from collections.abc import Callable
from functools import partial

from sfstream.rx import work
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.cancellation.progress import Progress
from sfstream.rx.cancellation.rebuilding import EARLIER_CHIRPS, Rebuilt, rebuild
from sfstream.rx.cancellation.rounds import GRID_SAMPLES, Listener, Round, Span
from sfstream.rx.cancellation.subtraction import subtract_from
from sfstream.rx.channel import Channel
from sfstream.rx.duplicates import is_repeat
from sfstream.rx.items import Burst, Combined, Preamble
from sfstream.rx.packet import Packet
from sfstream.rx.scheduling.vain import VainSearches

HIDING_SNR_DB = -6.0  # a fainter packet adds under 1 dB to the noise, so a preamble shows through it
# What a subtraction leaves of a chirp in the worst fading, and how far from its pulse: beyond the envelope's fit.
LEFT_SHARE, LEFT_CHIPS = 0.003, 3.0
PASSING_ROUNDS = 2  # leave buried preambles to the next. No more do, in case what buries one never decodes.


def _span(packet: Packet) -> Span:
    start = 2 * packet.time_s * packet.bandwidth_hz
    return Span(start, start + 2 * packet.duration_s * packet.bandwidth_hz)


def chirp_snr(packet: Packet) -> float:
    return 10 ** (packet.snr_db / 10) * 2**packet.sf


class Canceller:
    def __init__(self, channel: Channel, first: Progress, listen: Callable[[Round], Listener], rounds: int) -> None:
        self._channel, self._listen, self._most_rounds = channel, listen, rounds
        self._budgets = [work.Budget(channel.bandwidth_hz) for _ in range(rounds)]  # each outlives its round
        self.residual, self.rounds = SampleBuffer(joins=True), [Round(channel)]
        self._first = self.rounds[0].progress = first
        self._in_vain = VainSearches()
        first.take_over(None, self._in_vain, self.rounds[0].pass_on)
        self._unsubtracted: list[Rebuilt] = []  # until a search needs them gone
        self._decoded: list[Packet] = []
        self._removed: list[tuple[Span, Rebuilt, float]] = []  # with the SNR of their chirps
        self._failed: list[Packet] = []
        self._ready: list[Packet] = []

    def hear(self, round: Round, packet: Packet, burst: Burst | Combined | None) -> None:
        """What a round's decoder made of a burst. The first round reports its own packets."""
        is_first = round is self.rounds[0]
        if packet.verified is False:
            round.note_failure(_span(packet))
        elif is_first or self._is_new(packet):
            self._decoded.append(packet)
            self._ready += [packet] * (not is_first)
            if burst and (rebuilt := rebuild(burst, packet.payload, packet.node)):
                self._remove(round, packet, rebuilt)

    def hold(self, failed: Packet) -> None:
        """Until no later round can do better."""
        self._failed.append(failed)

    def is_remainder(self, preamble: Preamble) -> bool:
        """Whether a detection is no more than subtraction may have left of some packet."""
        span = Span(2 * preamble.start_chip, 2 * (preamble.start_chip + preamble.chirps * 2**self._channel.sf))
        near = ((rebuilt, snr) for other, rebuilt, snr in self._removed if other.overlaps(span))
        return any(rebuilt.explains(LEFT_SHARE * snr, preamble, LEFT_CHIPS) for rebuilt, snr in near)

    def _is_new(self, packet: Packet) -> bool:
        return not any(is_repeat(packet, each) for each in self._decoded)

    def _remove(self, round: Round, packet: Packet, rebuilt: Rebuilt) -> None:
        snr = chirp_snr(packet)
        round.note_removal(_span(packet), packet.snr_db > HIDING_SNR_DB, partial(rebuilt.explains, snr))
        self._first.retract(partial(rebuilt.explains, snr))
        self._unsubtracted.append(rebuilt)
        self._removed.append((_span(packet), rebuilt, snr))
        if round is not self.rounds[0]:
            self._subtract()

    def _subtract(self) -> None:
        for packet in self._unsubtracted:
            subtract_from(self.residual, packet)
        self._unsubtracted.clear()

    def advance(self, has_ended: bool = False, is_shedding: bool = False) -> None:
        """Do all that the samples so far allow, or give up every search."""
        if is_shedding := is_shedding or work.is_overdue():
            self._unsubtracted.clear()
            while len(self.rounds) > 1:
                self.rounds.pop().end(flushing=False)
        if has_ended:
            self.rounds[0].progress = None
        before, wanted = self.rounds[0], self.rounds[0].hand_on(math.inf)
        for depth in range(1, self._most_rounds + 1):
            if depth == len(self.rounds):
                if not wanted or is_shedding:
                    break
                self.rounds.append(Round(self._channel))
            round = self.rounds[depth]
            round.want(wanted)
            self._subtract()
            round.search(self.residual, before, partial(self._listener, depth))
            before, wanted = round, round.hand_on(before.horizon)
        while len(self.rounds) > 1 and self.rounds[-1].is_idle:
            self.rounds.pop()
        self._forget_before(before.horizon)

    def _listener(self, depth: int) -> Listener:
        listener, may_pass_on = self._listen(self.rounds[depth]), depth < min(PASSING_ROUNDS, self._most_rounds)
        pass_on = self.rounds[depth].pass_on if may_pass_on else None
        listener.progress.take_over(self._budgets[depth - 1], self._in_vain, pass_on)
        return listener

    def _forget_before(self, sample: float) -> None:
        for packet in [each for each in self._failed if _span(each).start < sample]:
            self._failed.remove(packet)
            self._ready += [packet] * self._is_new(packet)
        self._decoded = [each for each in self._decoded if _span(each).stop > sample]
        self._removed = [each for each in self._removed if each[0].stop > sample]
        self._unsubtracted = [each for each in self._unsubtracted if 2 * each.offsets.start_chip[-1] > sample]
        sample = min([sample, *(2 * each.offsets.start_chip[0] for each in self._unsubtracted)])
        if math.isfinite(sample):
            self.residual.forget_before(int(sample) - GRID_SAMPLES - 2 * (EARLIER_CHIRPS + 1) * 2**self._channel.sf)

    def take(self) -> list[Packet]:
        """The later rounds' packets, and the failed ones that nothing has mended."""
        ready, self._ready = self._ready, []
        return ready
