"""Which m pays on the recorded hardware, and how far to search for it."""

import hashlib
import math
import statistics
from collections.abc import Sequence
from dataclasses import replace

from sfstream.evaluation.files import markdown_table
from sfstream.evaluation.hardware.carrier import Carrier
from sfstream.evaluation.hardware.examination import Examined
from sfstream.evaluation.hardware.model import ModelledLink
from sfstream.evaluation.link import Link
from sfstream.evaluation.measurements import FEWEST_TRIALS, Threshold, describe
from sfstream.evaluation.runner import Results
from sfstream.phy.modem import SPREADING_FACTORS
from sfstream.planner.sensitivity import sensitivity_db
from sfstream.protocols.sfusion import M_VALUES, Mode
from sfstream.support.limits import LEAST_CARRIER_HZ, ample_drift_hz_s, ample_ppm
from sfstream.support.units import USUAL_DRIFT_HZ_S, USUAL_PPM

PAYS_DB = 1.0  # for twice the airtime or more
STRETCH = 2.0  # a recording speaks for packets so many times as long as its own
ROUGH_SPANS = 4  # and for any, if it holds so many spans over which the phase held
PAYLOAD_BYTES = 3
SURE_SDS = 4.0


def held_s(packets: Sequence[Examined]) -> float:
    return statistics.median_low(each.carrier.held_s for each in packets)


def offset_ppm(each: Examined) -> float:
    packet = each.packet
    return packet.cfo_hz / packet.freq_hz * 1e6 if packet.freq_hz >= LEAST_CARRIER_HZ else 0.0


def _sure_drift_hz_s(carrier: Carrier) -> float:
    return abs(carrier.drift_hz_s) * (abs(carrier.drift_hz_s) > SURE_SDS * carrier.drift_sd_hz_s)


class Advice:
    """From the mode with the longest packets. `searches` must be measured before it can be given."""

    def __init__(self, modes: Sequence[Sequence[Examined]]) -> None:
        every = [each for packets in modes for each in packets]
        ppm = max(abs(offset_ppm(each)) for each in every)
        self._drift_hz_s = max(_sure_drift_hz_s(each.carrier) for each in every)
        self.max_ppm = USUAL_PPM if ppm <= USUAL_PPM else ample_ppm(ppm)
        self.max_drift_hz_s = (
            USUAL_DRIFT_HZ_S if self._drift_hz_s <= USUAL_DRIFT_HZ_S else ample_drift_hz_s(self._drift_hz_s)
        )
        packets = max(modes, key=lambda packets: statistics.median(each.packet.duration_s for each in packets))
        self._recorded_s, self._held_s = statistics.median(each.packet.duration_s for each in packets), held_s(packets)
        self._has_jumps = 2 * sum(bool(each.packet.jumps) for each in packets) >= len(packets)
        self._links = self._modelled(packets)
        is_all_seen = ROUGH_SPANS * self._held_s <= self._recorded_s
        self._judged = [link for link in self._links if is_all_seen or _airtime_s(link) <= STRETCH * self._recorded_s]
        is_usual = math.isinf(self._held_s) and not self._has_jumps
        self.searches = [] if is_usual else [Threshold(link) for link in self._judged]

    def _modelled(self, packets: Sequence[Examined]) -> list[Link]:
        traces = tuple((each.carrier.seconds, each.carrier.wander) for each in packets)
        digest = hashlib.sha256(b"".join(radians.round(2).tobytes() for _, radians in traces)).hexdigest()[:16]
        sf, bandwidth_hz = max(packets[0].packet.sf, min(SPREADING_FACTORS)), packets[0].packet.bandwidth_hz
        length = min(PAYLOAD_BYTES, *(Mode(sf, m).capacity for m in M_VALUES))
        mode = ModelledLink(sf=sf, length=length, bandwidth_hz=bandwidth_hz, max_drift_hz_s=self.max_drift_hz_s)
        return [replace(mode, m=m, drift_hz_s=round(self._drift_hz_s), traces=traces, digest=digest) for m in M_VALUES]

    def _thresholds_db(self, results: Results) -> list[float]:
        if self.searches:
            return [results[search].estimate.value for search in self.searches]
        return [
            sensitivity_db(Mode(link.sf, link.m), False, link.bandwidth_hz, self._drift_hz_s) for link in self._judged
        ]

    def best_m(self, results: Results) -> int | None:
        """The least that comes near the best."""
        finite = {m: db for m, db in enumerate(self._thresholds_db(results)) if math.isfinite(db)}
        return min((m for m, db in finite.items() if db < min(finite.values()) + PAYS_DB), default=None)

    def text(self, results: Results, trials: int) -> str:
        if math.isinf(self._held_s):
            parts = [f"The phase is smooth: it held throughout packets of {self._recorded_s:.2g} s."]
        else:
            parts = [
                f"The phase is rough: it held for about {self._held_s:.2g} s, in packets of {self._recorded_s:.2g} s."
            ]
        parts[0] += " The carrier jumps." * self._has_jumps
        if self.searches:
            link = self._links[0]
            rows = [[str(each.link.m), describe(each, results[each].estimate)] for each in self.searches]
            parts[0] += f" Simulated with that very phase, for {link.length} bytes at SF{link.sf} and 4/8:"
            parts.append(markdown_table(["m", "SNR for 90%, dB"], rows))
        limits = f"Listen with --max-ppm {self.max_ppm:g} --max-drift {self.max_drift_hz_s:g}."
        return "\n\n".join([*parts, f"Advice: {self._on_m(results, trials)}\n{limits}"])

    def _on_m(self, results: Results, trials: int) -> str:
        best, unjudged = self.best_m(results), self._links[len(self._judged) :]
        longer = (
            f"record packets of {_airtime_s(unjudged[-1]) / STRETCH:.2g} s or more, such as m = 5 ones"
            if unjudged
            else ""
        )
        if not self._judged:
            return f"these packets are too short to say which m pays; {longer}."
        if self.searches and trials < FEWEST_TRIALS:
            return f"give --trials {FEWEST_TRIALS} or more, to learn which m pays."
        if best is None:
            return "no m reaches 90% with this carrier. Try a wider --bw or a lower --sf, whose chirps are shorter."
        if unjudged and best == self._judged[-1].m:
            return f"m = {best} pays on this hardware. These packets are too short to judge a larger one; {longer}."
        return f"m = {best} is the largest that pays on this hardware."


def _airtime_s(link: Link) -> float:
    return link.send(bytes(link.length)).airtime_s
