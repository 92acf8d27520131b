"""The operators of the paper's receiver and its baselines. They run `rx.paper` and `rx.baselines`."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal

import numpy as np
from streamz import Stream

from sfstream.rx.channel import Channel
from sfstream.rx.items import Baseband, Detected, Preamble
from sfstream.rx.packet import Overheard, Packet
from sfstream.rx.reference.baselines.framing import follow
from sfstream.rx.reference.baselines.report import Symbols, combine_burst, decode_packet
from sfstream.rx.reference.baselines.schedule import Burst, Scheduler
from sfstream.rx.reference.paper.detection import SUB_WINDOWS, Detection, Detector, snr_margins
from sfstream.stream.operator import Operator
from sfstream.support.errors import require


def _as_preamble(found: Detection) -> Preamble:
    return Preamble(found.start_chip, found.chirps, found.level**2, found.score**2 / 2)


def _as_detection(preamble: Preamble) -> Detection:
    return Detection(round(preamble.start_chip), preamble.chirps, math.sqrt(preamble.snr))


class detect(Operator):
    """Section 5.1: sum the magnitudes of each sub-window's spectra, and compare the peak with the margin Γ1.

    `margins_db` gives Γ1 for each of `windows`. Without it, the margins lie just above the peaks of noise.
    """

    accepts, emits = Baseband, Detected

    def __init__(
        self, upstream: Stream, windows: Sequence[int] = SUB_WINDOWS, margins_db: Sequence[float] | None = None
    ) -> None:
        require(windows and set(windows) <= set(SUB_WINDOWS), f"windows must be some of 8, 16, 32, 64, not {windows}")
        sound = margins_db is None or (len(margins_db) == len(windows) and all(0 < each < 60 for each in margins_db))
        require(sound, "margins_db must hold one margin, above 0 and below 60, for each window")
        super().__init__(upstream)
        self.windows, self.margins_db = windows, margins_db
        self._detector: Detector | None = None

    def process(self, baseband: Baseband) -> Iterator[Detected]:
        if not self._detector:
            sf = baseband.channel.sf
            given = {chirps: 10 ** (db / 20) for chirps, db in zip(self.windows, self.margins_db or (), strict=False)}
            self._detector = Detector(sf, given or snr_margins(self.windows, sf), baseband.start)
        self._end = Baseband(np.zeros(0, np.complex64), baseband.start + len(baseband.iq), baseband.channel)
        yield Detected(baseband, [_as_preamble(found) for found in self._detector.push(baseband.start, baseband.iq)])

    def flush(self) -> Iterator[Detected]:
        detector, self._detector = self._detector, None
        if detector and (rest := detector.finish()):
            yield Detected(self._end, [_as_preamble(found) for found in rest])


class _inlet(Operator):
    """Notes that its input broke off, since a flush does not say whose did."""

    accepts = emits = Detected
    broke_off = False

    def process(self, detected: Detected) -> Iterator[Detected]:
        yield detected

    def flush(self) -> tuple[()]:
        self.broke_off = True
        return ()


class sync(Operator):
    """Sections 5.1 and 5.2: slide the mask, and extract m, coding rate and length. It takes any number of gateways."""

    accepts, emits = Detected, Burst

    def __init__(self, upstream: Stream, *others: Stream, channel: Channel) -> None:
        self._inlets = [_inlet(each) for each in (upstream, *others)]
        super().__init__(*self._inlets)
        self.channel = channel
        self.overheard: Counter[Overheard] = Counter()
        self._scheduler, self._sender = Scheduler(channel, len(self._inlets), self.overheard), 0

    def update(self, x: Any, who: Stream | None = None, metadata: Any = None) -> list[Any]:
        self._sender = self.upstreams.index(who)
        return super().update(x, who, metadata)

    def process(self, detected: Detected) -> Iterator[Burst]:
        baseband, detections = detected.baseband, [_as_detection(each) for each in detected.preambles]
        return self._scheduler.push(self._sender, baseband.start, baseband.iq, detections)

    def flush(self) -> Iterable[Burst]:
        broken = {inlet.broke_off for inlet in self._inlets}
        for inlet in self._inlets:
            inlet.broke_off = False
        if len(broken) > 1:  # the other gateways carry on
            return ()
        finished, self._scheduler = self._scheduler, Scheduler(self.channel, len(self._inlets), self.overheard)
        return finished.finish()


sync.fused_by = sync


class estimate_offsets(Operator):
    """Section 5.3.2: fit STO, CFO and SFO to preamble and pilots. LoRa and strong links are tracked chirp by chirp."""

    accepts = emits = Burst

    def process(self, burst: Burst) -> Iterator[Burst]:
        yield burst._replace(views=follow(burst.views, burst.opening, burst.frame))


class combine(Operator):
    """Section 5.3.3: compensate each chirp, and sum the magnitudes of its copies and of all gateways."""

    accepts, emits = Burst, Symbols

    def process(self, burst: Burst) -> Iterator[Symbols]:
        yield combine_burst(burst)


class decode(Operator):
    """Section 5.4's "opportunistic" search, or a stock receiver's "per-symbol" decisions and Hamming code."""

    accepts, emits = Symbols, Packet

    def __init__(self, upstream: Stream, decoder: Literal["opportunistic", "per-symbol"] = "opportunistic") -> None:
        known = decoder in ("opportunistic", "per-symbol")
        require(known, f"decoder must be opportunistic or per-symbol, not {decoder!r}")
        super().__init__(upstream)
        self.decoder = decoder

    def process(self, symbols: Symbols) -> Iterator[Packet]:
        if packet := decode_packet(symbols, self.decoder == "opportunistic"):
            yield packet
