"""The paper's receiver and its baselines, as steps on the public items. Each can stand in for a default one."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.special import i0e, i1e

from sfstream.rx.items import Baseband, Burst, Combined, Detected, Preamble
from sfstream.rx.packet import Packet
from sfstream.rx.reference.baselines.acquisition import PaperAcquirer
from sfstream.rx.reference.baselines.framing import best_opening, follow
from sfstream.rx.reference.baselines.report import decode_packet
from sfstream.rx.reference.baselines.views import as_fit, as_view
from sfstream.rx.reference.paper.combining import combine
from sfstream.rx.reference.paper.detection import SUB_WINDOWS, Detection, Detector, snr_margins
from sfstream.rx.scheduling.synchroniser import Synchroniser
from sfstream.rx.step import Step
from sfstream.support.errors import require

SCALED_SNRS = 0.1, 20.0  # a preamble cannot measure less, and a louder chirp's magnitude would claim too much


def _as_preamble(found: Detection) -> Preamble:
    return Preamble(found.start_chip, found.chirps, found.level**2 - 1, found.score**2 / 2)


class PaperDetect(Step):
    accepts, emits = Baseband, Detected

    def __init__(self, windows: Sequence[int] = SUB_WINDOWS, margins_db: Sequence[float] | None = None) -> None:
        require(windows and set(windows) <= set(SUB_WINDOWS), f"windows must be some of 8, 16, 32, 64, not {windows}")
        sound = margins_db is None or (len(margins_db) == len(windows) and all(0 < each < 60 for each in margins_db))
        require(sound, "margins_db must hold one margin, above 0 and below 60, for each window")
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


class PaperSync(Synchroniser):
    def __init__(self) -> None:
        super().__init__(PaperAcquirer())


class PaperEstimateOffsets(Step):
    accepts = emits = Burst

    def process(self, burst: Burst) -> Iterator[Burst]:
        fits = [replace(fit, tracked=fit.tracked[:0]) for fit in map(as_fit, burst.views)]
        fits = follow(fits, best_opening(fits[0], burst.frame.openings), burst.frame)
        views = [as_view(fit, view.baseband, burst.frame) for fit, view in zip(fits, burst.views, strict=True)]
        yield replace(burst, views=views)


def _log_likelihood_line(snr: float) -> tuple[float, float]:
    """Slope and offset of the tangent to a normalised magnitude's log-likelihood, where a chirp is expected."""
    snr = min(max(snr, SCALED_SNRS[0]), SCALED_SNRS[1])
    x = 2 * math.sqrt(snr * (snr + 1))
    ratio = i1e(x) / i0e(x)
    return math.sqrt(math.pi * snr) * ratio, math.log(i0e(x)) + x - snr - x * ratio


class PaperCombine(Step):
    """The sums are stretched and shifted to stand for log-likelihoods, which changes none of the paper's choices."""

    accepts, emits = Burst, Combined

    def process(self, burst: Burst) -> Iterator[Combined]:
        fits = list(map(as_fit, burst.views))
        slope, offset = _log_likelihood_line(sum(fit.snr for fit in fits) / len(fits))
        symbols, tail = (
            [slope * combine(fits, block) + offset * block.copies * len(fits) for block in blocks]
            for blocks in (burst.frame.blocks, burst.frame.tail_layout)
        )
        yield Combined(burst, symbols, tail)


class PaperDecode(Step):
    accepts, emits = Combined, Packet

    def __init__(self, decoder: Literal["opportunistic", "per-symbol"] = "opportunistic") -> None:
        known = decoder in ("opportunistic", "per-symbol")
        require(known, f"decoder must be opportunistic or per-symbol, not {decoder!r}")
        self._is_opportunistic = decoder == "opportunistic"

    def process(self, combined: Combined) -> Iterator[Packet]:
        if packet := decode_packet(combined, self._is_opportunistic):
            yield packet
