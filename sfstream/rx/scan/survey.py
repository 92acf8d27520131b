"""Every slope that LoRa has, searched over one unbroken stream."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from sfstream.kernels.slope_sums import GROUP
from sfstream.phy.modem import BANDWIDTHS_HZ, SHORT_FACTORS, SPREADING_FACTORS
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.frontend.channelize import MAX_SAMPLES_PER_CHIP, RATE_TOLERANCE
from sfstream.rx.items import Samples
from sfstream.rx.scan.deadline import Deadline
from sfstream.rx.scan.sighting import Sighting
from sfstream.rx.scan.slopes import LONGEST_SUM_S, SlopeSearch
from sfstream.rx.scan.subbands import BlockSpectra, Subband, subbands
from sfstream.support.cores import usable_cores
from sfstream.support.errors import require

BLOCK_S = 1.0  # whose sightings are ranked together
LEAD_CHIRPS = 6  # before a sighting, at which its preamble may have begun
STEP_CHIPS = GROUP * 2 ** SPREADING_FACTORS[-1]  # whole groups at every SF
MOST_STEPS = 4  # in memory at once
MOST_THREADS = 8
MOST_RATE_HZ = 20e6  # for which a long stream takes 5 GB


def is_too_fast(rate_hz: float) -> bool:
    return rate_hz > 1.01 * MOST_RATE_HZ  # a corrected crystal must not tip it over


def check_rate(rate_hz: float) -> None:
    require(
        not is_too_fast(rate_hz),
        f"a scan takes at most {MOST_RATE_HZ / 1e6:g} MS/s, not {rate_hz / 1e6:.4g}, as memory grows with the rate: "
        "record or decimate the band in narrower parts, or give `replay` or `live` the channels' settings",
    )
    require(held_bandwidths(rate_hz), f"{rate_hz:g} samples a second hold no LoRa bandwidth")


def held_bandwidths(rate_hz: float) -> list[float]:
    return [hz for hz in BANDWIDTHS_HZ if 1 - RATE_TOLERANCE <= rate_hz / hz <= MAX_SAMPLES_PER_CHIP]


class _SubbandSurvey:
    def __init__(self, spectra: BlockSpectra, subband: Subband, rate_hz: float) -> None:
        self._spectra, self._subband, self._searched = spectra, subband, 0
        spare_bins = (rate_hz / subband.bandwidth_hz - 1) * 2.0 ** np.array([*SHORT_FACTORS, *SPREADING_FACTORS])
        self._searches = {
            inverted: [
                SlopeSearch(subband, sf, inverted, is_folded=abs(spare) < 1)
                for sf, spare in zip((*SHORT_FACTORS, *SPREADING_FACTORS), spare_bins.tolist(), strict=True)
            ]
            for inverted in (False, True)
        }

    def _read(self, held: np.ndarray, inverted: bool, first_chip: int, stop_chip: int) -> np.ndarray:
        width, start = self._subband.width, self._searched
        if first_chip >= start:
            return held[(first_chip - start) * width : (stop_chip - start) * width]
        earlier = self._spectra.read(self._subband, first_chip, start)
        return np.concatenate([earlier.conj() if inverted else earlier, held[: (stop_chip - start) * width]])

    def advance(self, end_s: float | None, deadline: Deadline) -> list[Sighting]:
        """By whole steps, unless the stream has ended."""
        found: list[Sighting] = []
        bandwidth_hz = self._subband.bandwidth_hz
        held = self._spectra.chips_held(bandwidth_hz)
        last = held - held % STEP_CHIPS if end_s is None else int(end_s * bandwidth_hz)
        while not deadline.has_passed and (chips := min(MOST_STEPS * STEP_CHIPS, last - self._searched)):
            samples = self._spectra.read(self._subband, self._searched, self._searched + chips)
            for inverted, searches in self._searches.items():
                samples = samples.conj() if inverted else samples
                for search in searches:
                    found += search.advance(samples, self._searched, partial(self._read, samples, inverted))
            self._searched += chips
        if end_s is not None:
            self._searches.clear()  # so that a short recording never holds every subband's sums at once
        return found


class Survey:
    def __init__(self, first: Samples, deadline: Deadline | None = None) -> None:
        self.deadline = deadline or Deadline()
        self.rate_hz, self.center_hz, self.buffer = first.rate_hz, first.center_hz, SampleBuffer()
        self.start = self.searched = self.buffer.stop = first.start
        self._spectra = BlockSpectra(first.rate_hz, first.start)
        self._parts = [
            _SubbandSurvey(self._spectra, subband, first.rate_hz)
            for bandwidth_hz in reversed(held_bandwidths(first.rate_hz))
            for subband in subbands(first.rate_hz, bandwidth_hz)
        ]

    def continues_with(self, chunk: Samples) -> bool:
        is_near = 0 <= chunk.start - self.buffer.stop < BLOCK_S * self.rate_hz / 10
        return is_near and not chunk.resync and (chunk.rate_hz, chunk.center_hz) == (self.rate_hz, self.center_hz)

    @property
    def unsearched_s(self) -> float:
        return (self.buffer.stop - self.searched) / self.rate_hz

    @property
    def _oldest_searched(self) -> int:
        """By the next search. The slowest slope's sums are two groups long, and whole groups wait for whole blocks."""
        return self.searched - 2 * self._spectra.block_samples - round(LONGEST_SUM_S * self.rate_hz)

    def will_hold(self, sighting: Sighting) -> bool:
        """Its samples, after the next search."""
        return sighting.start_s * self.rate_hz >= self._oldest_searched

    def search(self, has_ended: bool = False) -> list[Sighting]:
        """What is new in the buffer, the strongest first."""
        oldest = self._oldest_searched
        self._spectra.forget_before(oldest)
        self.buffer.forget_before(oldest - round(LEAD_CHIRPS / (2 * GROUP) * LONGEST_SUM_S * self.rate_hz))
        self._spectra.catch_up(self.buffer, has_ended, self.deadline)
        end_s = (self.buffer.stop - self.start) / self.rate_hz / self._spectra.stretch if has_ended else None
        with ThreadPoolExecutor(min(MOST_THREADS, usable_cores())) as pool:
            found = list(pool.map(lambda each: each.advance(end_s, self.deadline), self._parts))
        self.searched = self.buffer.stop
        start_s, stretch = self.start / self.rate_hz, self._spectra.stretch
        sightings = (
            each._replace(start_s=start_s + stretch * each.start_s, stop_s=start_s + stretch * each.stop_s)
            for part in found
            for each in part
        )
        return sorted(sightings, reverse=True)
