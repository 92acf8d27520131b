"""The loudest signal of a run that gave no good packet, heard again with other settings."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from streamz import Stream

from sfstream.io.arrays import from_array
from sfstream.pipeline.receiving import receive
from sfstream.protocols.catalogue import protocols_at
from sfstream.rx import work
from sfstream.rx.branches import is_held
from sfstream.rx.channel import Channel
from sfstream.rx.items import Samples
from sfstream.stream import graph
from sfstream.stream.operator import Operator

CELL_S, MOST_MEASURED, FEWEST_MEASURED = 0.016, 4096, 256  # only the first samples of each cell are measured
SURE_SDS = 5.0
KEPT_SAMPLES = 2**20  # from the signal's onset: half a second at 2 MS/s, which holds SF12's preamble
LOUDER = 1.5  # than the signal that is kept, to take its place
LOUD_ONLY = 3  # the level of shedding


class keep_loudest(Operator):
    """A signal is loud here if it clearly adds to the power of the whole sampled band."""

    accepts = Samples

    def __init__(self, upstream: Stream) -> None:
        super().__init__(upstream)
        self.is_loud_now = False
        self._floor, self._loudest = math.inf, 0.0
        self._before = np.zeros(0, np.complex64)
        self._kept: list[Samples] = []

    def process(self, chunk: Samples) -> tuple[()]:
        if chunk.port or len(chunk.iq) < FEWEST_MEASURED:
            return self._keep(chunk)
        size = min(len(chunk.iq), max(FEWEST_MEASURED, round(CELL_S * chunk.rate_hz)))
        cells = chunk.iq[len(chunk.iq) % size :].reshape(-1, size)[:, -MOST_MEASURED:]
        with np.errstate(over="ignore", invalid="ignore"):
            powers = np.vecdot(cells, cells).real.astype(float) / cells.shape[1]
        doubt = SURE_SDS / math.sqrt(cells.shape[1])
        self._floor = min(self._floor, (1 + doubt) * float(powers.min(where=powers > 0, initial=math.inf)))
        is_loud = (1 - doubt) * powers > self._floor
        onsets = np.flatnonzero(
            is_loud & ~np.append(self.is_loud_now, is_loud[:-1]) & (powers > LOUDER * self._loudest)
        )
        if len(onsets):
            onset = int(onsets[powers[onsets].argmax()])
            first, self._loudest = max(0, (onset - 1) * size), powers[onset]
            self._kept = [replace(chunk, iq=self._before)] * (first == 0)
            self._keep(replace(chunk, iq=chunk.iq[first:]), is_new=True)
        else:
            self._keep(chunk)
        self.is_loud_now, self._before = bool(is_loud[-1]), chunk.iq[-size:].copy()
        return ()

    def _keep(self, chunk: Samples, is_new: bool = False) -> tuple[()]:
        room = KEPT_SAMPLES - sum(len(each.iq) for each in self._kept)
        if (self._kept or is_new) and room > 0 and not chunk.port:
            self._kept.append(replace(chunk, iq=chunk.iq[:room].copy()))
        return ()

    def _hears(self, channels: Sequence[Channel], needs_header: bool) -> bool:
        last = self._kept[-1]
        held = [replace(each, max_ppm=0) for each in channels if is_held(each, last.rate_hz, last.center_hz)]
        if not held:
            return False
        source = from_array(np.concatenate([each.iq for each in self._kept]), last.rate_hz, last.center_hz)
        packets = receive(source, held)
        graph.shed(source, LOUD_ONLY)
        heard = list(packets)
        return bool(heard or (not needs_header and graph.overheard(source)))

    def advice(self, channels: Sequence[Channel], has_heard: bool) -> list[str]:
        """It takes half a second at most. `has_heard` says that the run itself met a preamble."""
        if not self._kept:
            return []
        headed = [replace(each, implicit=None, protocols=protocols_at(each.sf)) for each in channels if each.implicit]
        with work.stopping():
            if self._hears(headed, needs_header=True):
                return ["Heard a packet that has a header: listen without --implicit."]
            if not has_heard and self._hears([replace(each, inverted=not each.inverted) for each in channels], False):
                remedy = "listen without --invert-iq" if channels[0].inverted else "give --invert-iq"
                kind = "upright chirps" if channels[0].inverted else "mirrored chirps, as LoRaWAN's downlinks have"
                return [
                    f"Heard a loud packet with {kind}: {remedy}. If the file has Q before I, give --swap-iq instead."
                ]
        return []
