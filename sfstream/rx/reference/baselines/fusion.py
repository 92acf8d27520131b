"""CONST-Fusion (Section 6.2): the gateways whose packets start at about one time have their magnitudes summed."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from sfstream.protocols.frame import Frame
from sfstream.rx.reference.baselines.acquisition import Arrived, PaperAcquirer
from sfstream.rx.reference.baselines.framing import STRONG_SNR, Arrival, read_frame
from sfstream.rx.reference.baselines.tracking import track
from sfstream.rx.reference.baselines.views import as_burst
from sfstream.rx.reference.paper.compensation import magnitudes
from sfstream.rx.reference.paper.noise import margin, normalised
from sfstream.rx.scheduling.fuser import Fuser, Fusion
from sfstream.rx.scheduling.gateway import Gateway

CHANCE_PEAK = 1e-3  # that noise makes such a peak in a chirp
CONFLICTS = 2  # any other payload changes at least this many chirps, since the code's distance is at least 2


def _clear_values(arrival: Arrival, frame: Frame) -> np.ndarray:
    """Each chirp's value, or NaN where noise could have made its peak."""
    (fit,) = track([arrival.fit], arrival.opening, frame.chirp_count)
    spectra = normalised(magnitudes(fit, np.arange(frame.chirp_count)))
    return np.where(spectra.max(axis=1) > margin(1, CHANCE_PEAK / 2**frame.sf), spectra.argmax(axis=1), np.nan)


def _differ(one: Arrival, other: Arrival, frame: Frame) -> bool:
    """Whether they are plainly two packets. Weak views cannot tell, and are combined."""
    if min(one.fit.snr, other.fit.snr) < STRONG_SNR:
        return False
    return bool((np.abs(_clear_values(one, frame) - _clear_values(other, frame)) > 0).sum() >= CONFLICTS)


def _arrival(gateway: Gateway, found: Arrived) -> Arrival:
    return found.arrival._replace(fit=replace(found.arrival.fit, buffer=gateway.buffer))


class PaperFuse(Fuser[Arrived]):
    def __init__(self, inputs: int) -> None:
        super().__init__(inputs, PaperAcquirer())

    def _nearby(self, gateway: Gateway, chip: float) -> list[Arrived]:
        near = (each for each in gateway.syncs if abs(each.chip(0) - chip) < self._clocks.reach_chips)
        return sorted(near, key=lambda each: abs(each.chip(0) - chip))

    def _gather(self, home: Gateway, first: Arrived, absent: Collection[Gateway]) -> Fusion | None:
        home.use_up(first)
        rivals = {each: self._nearby(each, first.chip(0)) for each in self._gateways if each is not home}
        nearest = [_arrival(home, first), *(_arrival(gateway, near[0]) for gateway, near in rivals.items() if near)]
        nearest.sort(key=lambda arrival: -arrival.fit.snr)  # the strongest is surest of the packet's kind
        if not (frame := first.frame if first.snr > STRONG_SNR else read_frame(nearest, home.channel)):
            return None
        members, own = {home: first}, _arrival(home, first)
        for gateway, near in rivals.items():
            if same := next((each for each in near if not _differ(own, _arrival(gateway, each), frame)), None):
                members[gateway] = same
        for gateway, found in members.items():
            gateway.use_up(found)
            gateway.note_fused(replace(found, frame=frame))
        fits = [_arrival(*member).fit for member in members.items()]
        word = max(members.values(), key=lambda found: found.snr).sync_word
        return Fusion(as_burst(fits, home.channel, frame, word), members)
