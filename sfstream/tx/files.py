"""Packets into a sample file, spaced as they would be on the air."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

from sfstream.io.overwriting import check_room
from sfstream.io.pairs import RAW_TYPES, from_complex64
from sfstream.io.recordings.recording import check_rate
from sfstream.io.recordings.storage import Block
from sfstream.io.recordings.writing import output_format, write_recording
from sfstream.planner import Plan
from sfstream.protocols.implicit import Implicit
from sfstream.stream.source import CHUNK_SAMPLES
from sfstream.support.errors import SfstreamError
from sfstream.tx.rules import Rules
from sfstream.tx.signal import Signal

DEFAULT_OVERSAMPLING = 4
SILENT_CHIRPS = 8  # around each packet, in which other programs' receivers empty their buffers


def _listening(plan: Plan, freq_hz: float) -> dict[str, Any]:
    """What a recording notes, so that `replay` needs no options."""
    modem = plan.sent.modem
    noted = {"freqs_hz": [freq_hz], "bandwidth_hz": modem.bandwidth_hz, "sfs": [modem.sf]}
    noted |= {"sync_words": [modem.sync_word]}
    if not plan.fixed_length:
        return noted
    implicit = Implicit(plan.air_length, modem.cr, None if plan.protocol == "lora" else plan.m)
    return noted | {"protocols": [plan.protocol], "implicit": asdict(implicit)}


class SampleFile:
    """`rate_hz` defaults to four times the first packet's bandwidth. The file appears only once it is whole."""

    def __init__(self, path: Path, rules: Rules, rate_hz: float | None, center_hz: float | None) -> None:
        self.path, self.rules, self.rate_hz = path, rules, rate_hz or 0.0
        self.center_hz = rules.freq_hz if center_hz is None else center_hz
        self.packets = self.samples = 0
        self._dtype = RAW_TYPES.get(output_format(path), RAW_TYPES["cs16"])

    def write(self, plans: Iterable[Plan], overwrite: bool, expected: int = 1) -> None:
        """`expected` is how many packets like the first are known to come."""
        plans = iter(plans)
        if (first := next(plans, None)) is None:
            raise SfstreamError(f"there is no packet to write to {self.path}")
        signal_s = self.rules.period_s(first) * (expected - 1) + first.airtime_s
        self.rate_hz = self.rate_hz or DEFAULT_OVERSAMPLING * first.sent.modem.bandwidth_hz
        check_rate(self.rate_hz)
        check_room(self.path, signal_s * self.rate_hz * 2 * self._dtype.itemsize, signal_s)
        settings = {"freq_hz": self.rules.freq_hz, "listening": _listening(first, self.rules.freq_hz)}
        write_recording(
            self._blocks(chain([first], plans)), self.path, self.rate_hz, settings=settings, overwrite=overwrite
        )

    def _blocks(self, plans: Iterable[Plan]) -> Iterator[Block]:
        free_at = 0
        for plan in plans:
            period_s = self.rules.period_s(plan)
            signal = Signal(plan, self.rate_hz, self.rules.freq_hz - self.center_hz)
            silence = math.ceil(SILENT_CHIRPS * plan.sent.modem.chirp_s * self.rate_hz)
            start = max(free_at, self.samples or silence)
            yield from self._span(signal, signal.count, signal.count + start - self.samples)  # zeros
            yield from self._span(signal, 0, signal.count + silence)
            free_at, self.packets = start + math.ceil(period_s * self.rate_hz), self.packets + 1

    def _span(self, signal: Signal, first: int, stop: int) -> Iterator[Block]:
        for start in range(first, stop, CHUNK_SAMPLES):
            iq = signal.samples(start, min(start + CHUNK_SAMPLES, stop))
            yield Block(from_complex64(iq, self._dtype), self.samples, self.center_hz)
            self.samples += len(iq)
