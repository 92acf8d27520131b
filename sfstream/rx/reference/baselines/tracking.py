"""Chirp-by-chirp tracking on hard decisions: a stock receiver's loop at one gateway, and CONST's at several."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfstream.protocols.frame import Opening
from sfstream.rx.reference.paper.compensation import compensate
from sfstream.rx.reference.paper.estimation import estimate_offsets, preamble_times
from sfstream.rx.reference.paper.noise import normalised
from sfstream.rx.reference.paper.signal import Fit, despread, windows

GAIN = 0.25  # of a second-order loop: it settles in some ten chirps
RATE_GAIN = GAIN**2 / (2 - GAIN)  # Benedict and Bordner's partner for it
RUN_IN_CHIRPS = 8  # of the preamble; over more, drift would spoil the straight line that starts the loop


class _Loop:
    """Follows one gateway's timing and carrier."""

    def __init__(self, fit: Fit) -> None:
        self._view = fit = estimate_offsets(replace(fit, preamble=min(fit.preamble, RUN_IN_CHIRPS)))
        self._time = preamble_times(fit.preamble)[-1]
        self._error, self._rate = np.zeros(2), np.zeros(2)  # of the fit's start and δ; and of those, in a chirp
        self._power = 0.0

    def look(self, time: float) -> np.ndarray:
        """Move on to this chirp, and give its start and δ."""
        self._error, self._time = self._error + self._rate * (time - self._time), time
        place = np.array(self._view.locate(np.array([time]))) + self._error[:, None]
        self._samples, self._stos = windows(self._view.buffer, self._view.sf, *place)
        return place[:, 0]

    def magnitudes(self) -> np.ndarray:
        return normalised(np.abs(compensate(self._samples, self._view.sf, self._stos)))[0]

    def correct(self, value: int, slope: int) -> None:
        """An error in δ turns the phase in step with time, and one in τ in step with the chirp's frequency."""
        rest = despread(self._samples, self._view.sf, self._stos, value, slope)[0].astype(complex)
        time, peak = np.arange(len(rest)) / len(rest), rest.sum()
        frequency = slope * ((time + value / 2**self._view.sf) % 1 - 0.5)
        turns = (np.array([-frequency @ rest, (time - 0.5) @ rest]) * peak.conjugate()).imag / (2 * np.pi)
        self._power += GAIN * (abs(peak) ** 2 - self._power)  # so that a faded chirp counts for less
        error = 12 * turns / max(self._power, abs(peak) ** 2, 1e-30)  # both ramps have a variance of 1 / 12
        error = np.clip(error, -0.5, 0.5)  # beyond half a bin, another value would have been decided
        self._error, self._rate = self._error + GAIN * error, self._rate + RATE_GAIN * error


def track(fits: Sequence[Fit], opening: Opening, chirps: int) -> list[Fit]:
    """Follow the first `chirps` of the payload. Each unknown value is decided from all gateways' summed magnitudes."""
    loops, places = [_Loop(fit) for fit in fits], []
    run_in = preamble_times(min(RUN_IN_CHIRPS, *(fit.preamble for fit in fits)))[::-1]
    known = dict.fromkeys(run_in, (2 ** fits[0].sf // 2, 1)) | {-2.25: (0, -1), -1.25: (0, -1)}
    times = [*known, *range(chirps)]
    known |= {time: (value, -1 if time in opening.inverted else 1) for time, value in enumerate(opening.values)}
    for time in times:
        places.append([loop.look(time) for loop in loops])
        value, slope = known.get(time) or (int(np.sum([loop.magnitudes() for loop in loops], axis=0).argmax()), 1)
        for loop in loops:
            loop.correct(value, slope)
    tracks = np.array(places[-chirps:]).swapaxes(0, 1)
    return [replace(fit, tracked=tracked) for fit, tracked in zip(fits, tracks, strict=True)]
