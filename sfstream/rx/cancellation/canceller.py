"""Successive cancellation on one unbroken stream: what is subtracted, and what is reported."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.cancellation.rebuilding import EARLIER_CHIRPS, Rebuilt, rebuild
from sfstream.rx.cancellation.rounds import Listener, Round, Span
from sfstream.rx.cancellation.subtraction import subtract_packet
from sfstream.rx.channel import Channel
from sfstream.rx.items import Combined
from sfstream.rx.packet import Packet

HIDING_SNR_DB = -6.0  # a fainter packet adds under 1 dB to the noise, so a preamble shows through it
SAME_BINS = 3.0  # two hearings of one packet agree on its carrier, but for the integer ambiguity


class _Heard(NamedTuple):
    packet: Packet
    span: Span

    def is_twin_of(self, other: "_Heard") -> bool:
        """Whether both come from one signal. Only a verified payload can prove that they do not."""
        one, two, chirp = self.packet, other.packet, 2 * 2**self.packet.sf
        differ = (one.payload, one.node) != (two.payload, two.node)
        if not self.span.overlaps(other.span) or (one.verified and two.verified and differ):
            return False
        same_carrier = abs(one.cfo_hz - two.cfo_hz) * chirp / 2 / one.bandwidth_hz < SAME_BINS
        return same_carrier or abs(self.span.stop - other.span.stop) < chirp


class Canceller:
    def __init__(self, channel: Channel, first: Listener, listen: Callable[[Round], Listener], rounds: int) -> None:
        self._channel, self._listen, self._most_rounds = channel, listen, rounds
        self.residual, self.rounds = SampleBuffer(), [Round(channel, listen)]
        self.rounds[0].listener = first
        self._unsubtracted: list[Rebuilt] = []  # until a search needs them gone
        self._decoded: list[_Heard] = []
        self._failed: list[_Heard] = []  # by round 0; held back, since a later round may do better
        self._ready: list[Packet] = []

    def hear(self, round: Round, packet: Packet, combined: Combined | None) -> None:
        start, is_first = 2 * packet.time_s * packet.bandwidth_hz, round is self.rounds[0]
        heard = _Heard(packet, Span(start, start + 2 * packet.duration_s * packet.bandwidth_hz))
        if packet.verified is False:
            round.note_failure(heard.span)
            self._failed += [heard] * is_first
        elif is_first or not any(heard.is_twin_of(each) for each in self._decoded):
            self._decoded.append(heard)
            self._ready.append(packet)
            if combined:
                self._remove(round, heard, combined)

    def _remove(self, round: Round, heard: _Heard, combined: Combined) -> None:
        rebuilt = rebuild(combined, heard.packet.payload, heard.packet.node)
        chirp_snr = 10 ** (heard.packet.snr_db / 10) * 2**heard.packet.sf
        round.note_removal(heard.span, heard.packet.snr_db > HIDING_SNR_DB, partial(rebuilt.explains, chirp_snr))
        self._unsubtracted.append(rebuilt)
        if round is not self.rounds[0]:
            self._subtract()

    def _subtract(self) -> None:
        for packet in self._unsubtracted:
            chips, size = packet.offsets.start_chip, 2**packet.sf
            start, stop = 2 * math.floor(chips[0] - size), min(2 * math.ceil(chips[-1] + 2 * size), self.residual.stop)
            samples = self.residual.read(start, max(start, stop))
            subtract_packet(samples, start, packet)
            self.residual.replace(start, samples)
        self._unsubtracted.clear()

    def advance(self, has_ended: bool = False, is_shedding: bool = False) -> None:
        """Do all that the samples so far allow, or give up every search."""
        if is_shedding:
            self._unsubtracted.clear()
            while len(self.rounds) > 1:
                self.rounds.pop().end(flushing=False)
        if has_ended:
            self.rounds[0].listener = None
        before, wanted = self.rounds[0], self.rounds[0].hand_on(math.inf)
        for depth in range(1, self._most_rounds + 1):
            if depth == len(self.rounds):
                if not wanted or is_shedding:
                    break
                self.rounds.append(Round(self._channel, self._listen))
            round = self.rounds[depth]
            round.want(wanted)
            self._subtract()
            round.search(self.residual, before)
            before, wanted = round, round.hand_on(before.horizon)
        while len(self.rounds) > 1 and self.rounds[-1].is_idle:
            self.rounds.pop()
        self._forget_before(before.horizon)

    def _forget_before(self, sample: float) -> None:
        for heard in [each for each in self._failed if each.span.start < sample]:
            self._failed.remove(heard)
            if not any(heard.is_twin_of(each) for each in self._decoded):
                self._ready.append(heard.packet)
        self._decoded = [each for each in self._decoded if each.span.stop > sample]
        self._unsubtracted = [each for each in self._unsubtracted if 2 * each.offsets.start_chip[-1] > sample]
        sample = min([sample, *(2 * each.offsets.start_chip[0] for each in self._unsubtracted)])
        if math.isfinite(sample):
            self.residual.forget_before(int(sample) - 2 * (EARLIER_CHIRPS + 1) * 2**self._channel.sf)

    def take(self) -> list[Packet]:
        """The packets that are ready to be reported."""
        ready, self._ready = self._ready, []
        return ready
