"""Which --max-ppm and --max-drift the signals of a run call for."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sfstream.support.limits import LEAST_CARRIER_HZ, ample_drift_hz_s, ample_ppm
from sfstream.support.units import MOST_DRIFT_HZ_S, MOST_PPM, format_hz

if TYPE_CHECKING:
    from sfstream.rx.channel import Channel
    from sfstream.rx.packet import Overheard, Packet

LOUD_CHIRP_DB = 12.0  # SNR after dechirping, above which each chirp measures its own frequency
NOTABLE_DRIFT_BINS = 0.5  # over a packet: less does no harm, and is poorly measured


@dataclass
class OffsetAdvice:
    """The most that loud, good packets have shown."""

    ppm: float = 0.0
    drift_hz_s: float = 0.0

    def add(self, packet: "Packet") -> None:
        if packet.verified is False or packet.snr_db + 10 * math.log10(2**packet.sf) < LOUD_CHIRP_DB:
            return
        if packet.freq_hz >= LEAST_CARRIER_HZ:
            self.ppm = max(self.ppm, abs(packet.cfo_hz) / packet.freq_hz * 1e6)
        if abs(packet.drift_hz_s) * packet.duration_s * 2**packet.sf / packet.bandwidth_hz > NOTABLE_DRIFT_BINS:
            self.drift_hz_s = max(self.drift_hz_s, abs(packet.drift_hz_s))

    def advice(self, channels: Sequence["Channel"], overheard: Iterable["Overheard"]) -> list[str]:
        lines, facts, flags = _beyond_reach(overheard), [], []
        if not lines and max(channel.max_ppm for channel in channels) < self.ppm <= MOST_PPM:
            facts.append(f"were up to {self.ppm:.0f} ppm off")
            flags.append(f"--max-ppm {ample_ppm(self.ppm)}")
        if max(channel.max_drift_hz_s for channel in channels) < self.drift_hz_s <= MOST_DRIFT_HZ_S:
            facts.append(f"drifted by up to {self.drift_hz_s:.0f} Hz/s")
            flags.append(f"--max-drift {ample_drift_hz_s(self.drift_hz_s)}")
        if facts:
            lines.append(f"Loud packets {' and '.join(facts)}: to find faint ones like them, give {' '.join(flags)}")
        return lines


def _beyond_reach(overheard: Iterable["Overheard"]) -> list[str]:
    """What lies beyond one branch but within `max_ppm` is another branch's to receive."""
    strays = [
        (abs(heard.cfo_hz), heard.cfo_hz, heard.channel.freq_hz)
        for heard in overheard
        if heard.kind == "offset" and heard.cfo_hz
        if abs(heard.cfo_hz) > heard.channel.max_ppm * 1e-6 * heard.channel.freq_hz
    ]
    if not strays:
        return []
    distance_hz, cfo_hz, freq_hz = max(strays)
    ppm = distance_hz / max(freq_hz, 1) * 1e6
    flag = f"--max-ppm {ample_ppm(ppm)}" if ppm <= MOST_PPM else f"--freq {round(freq_hz + cfo_hz, -2):.0f}"
    place = f"{format_hz(round(distance_hz, -2))} {'above' if cfo_hz > 0 else 'below'} {format_hz(freq_hz)}"
    return [f"Heard a packet about {place}, too far off to receive: give {flag}"]
