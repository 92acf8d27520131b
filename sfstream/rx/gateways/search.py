"""Searching a gateway for a packet that another has seen.

Both heard one oscillator. With its drift and its clock's skew taken out, only a place and a frequency are left to find,
so the search can be far looser than a detector can afford.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfstream.kernels.hypothesis import JERK
from sfstream.rx import work
from sfstream.rx.channel import chips_per_cycle, kinds_on
from sfstream.rx.detection.compression import compress, rows_per_transform
from sfstream.rx.detection.confirmation import Confirmer
from sfstream.rx.detection.integration import WINDOWS, Accumulator, window_of
from sfstream.rx.items import Preamble
from sfstream.rx.scheduling.acquirer import at_once
from sfstream.rx.scheduling.clocks import Expectation
from sfstream.rx.scheduling.gateway import Gateway
from sfstream.rx.scheduling.scheduler import same_preamble
from sfstream.rx.sync.acquisition import TrackedAcquisition, as_hint
from sfstream.rx.sync.sync import TrackingAcquirer
from sfstream.rx.sync.tracked_sync import FrameSync
from sfstream.rx.tracking.priors import TUNING_SD

CANDIDATE_PROBABILITY = 3e-3  # that noise makes a candidate in any one cell; ten times that where the place is known
SEARCH_SIGNIFICANCE = -6.0  # a preamble may be this common in a second of noise
KNOWN_LLR = 8.0  # what a track pays to find the drift and skew that the search was given
SEARCHED_PREAMBLES = 4
TO_PAYLOAD_CHIRPS = 4.25  # from the preamble's end to the payload
CLEAR_END_SNR = 4.0  # summed over the chirps by which a preamble's ends may be misjudged


class _Course(NamedTuple):
    """How the preamble that was seen walks and turns from row to row, about the row in which its middle is due."""

    middle: float
    slope: float
    drift: float
    jerk: float

    def columns(self, rows: np.ndarray | float) -> np.ndarray:
        return 2 * self.slope * np.subtract(rows, self.middle)

    def straightened(self, pulses: np.ndarray, first_row: int, rows: np.ndarray) -> np.ndarray:
        width, t = pulses.shape[1], rows - self.middle
        starts = (rows - first_row) * width + np.rint(self.columns(rows)).astype(int)
        straight = np.lib.stride_tricks.sliding_window_view(pulses.reshape(-1), width)[starts]
        straight *= np.exp(-2j * np.pi * t**2 * (self.drift / 2 + t * self.jerk / 6)).astype(np.complex64)[:, None]
        return straight

    def restored(self, found: Preamble, size: int) -> Preamble:
        row = found.start_chip // size
        t = row + (found.chirps - 1) / 2 - self.middle
        doppler = found.doppler + t * (self.drift + t * self.jerk / 2) + self.jerk * found.chirps**2 / 40
        start_chip, drift = found.start_chip + float(self.columns(row)) / 2, found.drift + self.drift + t * self.jerk
        slope, jerk = found.slope + self.slope, None if found.jerk is None else found.jerk + self.jerk
        return replace(found, start_chip=start_chip, slope=slope, doppler=doppler, drift=drift, jerk=jerk)


def search(gateway: Gateway, seen: FrameSync, expected: Expectation, is_wide: bool, coherent: bool) -> list[Preamble]:
    """Preambles like the one seen: where the clocks put it, or anywhere that it could be."""
    channel, size, chirps = gateway.channel, expected.size, seen.hypothesis.end
    if not (hint := as_hint(seen.track, range(chirps), seen.snr)):
        return []
    low, high = expected.span if is_wide else (expected.chip - expected.tolerance, expected.chip + expected.tolerance)
    slope = hint.slope - chips_per_cycle(channel) * expected.cfo_bins
    course = _Course(expected.chip / size - TO_PAYLOAD_CHIRPS - chirps / 2, slope, hint.drift, seen.track.beam[0, JERK])
    skew = channel.max_ppm * 1e-6 * size + abs(slope) if is_wide else 4 * TUNING_SD * size
    max_drift = 3 / chirps**2 + abs(course.jerk) * (high - low) / 2 / size
    windows = [
        window_of(each, skew + 1 / chirps)
        for each in WINDOWS
        if 0.6 * min(chirps, WINDOWS[-1]) < each <= 2 * max(chirps, 4)
    ]
    slack = windows[-1].step + max(0, windows[-1].chirps - chirps) + math.ceil(CLEAR_END_SNR / seen.snr)
    rows = np.arange(
        math.floor(low / size - TO_PAYLOAD_CHIRPS) - chirps - slack, math.ceil(high / size - TO_PAYLOAD_CHIRPS) + slack
    )
    margin = 1 + math.ceil(np.abs(course.columns(rows)).max() / (2 * size))
    first, count = int(rows[0]) - margin, len(rows) + 2 * margin + rows_per_transform(channel.sf)
    samples = gateway.buffer.read(2 * size * first, 2 * size * (first + count))
    if not samples.any():
        return []
    straight = course.straightened(compress(samples, channel.sf), first, rows)
    work.spend(bins=straight.size)
    pulse = expected.pulse - size / 4 - slope * (chirps / 2 + TO_PAYLOAD_CHIRPS)  # in the course's middle
    misses = np.abs((np.arange(2 * size) / 2 - pulse + size / 2) % size - size / 2)
    straight[:, misses > (math.inf if is_wide else expected.tolerance)] = 0
    for start, stop in gateway.occupied(first * size):  # or louder packets would be all that is reported
        straight[(rows > start / size) & (rows < stop / size - 1)] = 0
    accumulator = Accumulator(
        channel.sf, windows, [CANDIDATE_PROBABILITY * (1 if is_wide else 10)] * len(windows), max_drift, coherent
    )
    confirmer = Confirmer(channel.sf, channel.chirp_s, max_drift, len(rows), coherent)
    candidates = accumulator.push(straight, int(rows[0]))
    confirmer.push(straight, int(rows[0]))

    def promise(found: Preamble) -> float:
        middle = found.start_chip + found.slope * (found.chirps - 1) / 2
        return found.significance + expected.pulse_llr(middle - pulse + expected.pulse)

    distinct: list[Preamble] = []
    # Those at the very place are confirmed apart, since only so many are reported of each step.
    is_there = misses[candidates["column"].astype(int) % (2 * size)] < 3 * expected.pulse_sd
    found = [
        each
        for window in windows
        for which in (is_there, ~is_there)
        if len(some := candidates[which & (candidates["chirps"] == window.chirps)])
        for each in confirmer.confirm(some, window, SEARCH_SIGNIFICANCE)
    ]
    for preamble in (course.restored(each, size) for each in sorted(found, key=promise, reverse=True)):
        if not any(same_preamble(preamble, other, size) for other in distinct):
            distinct.append(preamble)
    return distinct[:SEARCHED_PREAMBLES]


def masked(gateway: Gateway, preamble: Preamble, acquirer: TrackingAcquirer) -> FrameSync | None:
    """A preamble that was searched for, followed through its mask."""
    kinds = kinds_on(gateway.channel)
    acquisition = TrackedAcquisition(
        preamble, gateway.channel, kinds, gateway.buffer, acquirer.decoder, acquirer.coherent
    )
    sync = at_once(acquisition.masked(SEARCH_SIGNIFICANCE - KNOWN_LLR))
    return sync if sync and not sync.is_foreign and not gateway.has_fused(sync) else None
