"""Plain LoRa as the rival of an SFusion plan: what it needs in the same airtime, and whether it is the better buy."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

from sfstream.phy.modem import BANDWIDTHS_HZ, CODING_RATES, SPREADING_FACTORS, Modem
from sfstream.planner import sensitivity
from sfstream.protocols.transmission import LDRO_ABOVE_S

# Simulated on the `crystal` channel, for 90% of packets: (SF, coding rate, bandwidth) to dB within it.
MEASURED_DB = {(12, 8, 250e3): -27.4, (12, 5, 250e3): -25.4, (7, 5, 250e3): -11.0, (12, 8, 62.5e3): -26.6}
MEASURED_BYTES = 16
# Straight lines through those points.
SF7_DB, DB_PER_SF, DB_PER_PARITY_CHIRP, DB_PER_DRIFT_BIN = -11.0, -2.88, -2 / 3, 3.3
MOST_DRIFT_BINS = 0.35  # per chirp: nothing was measured beyond it
NARROWEST_HZ = 31.25e3
USUAL_CRYSTAL_ERROR = 10e-6  # it must stay within a quarter of the bandwidth


class Rival(NamedTuple):
    """A plain LoRa packet. Its sensitivity is referred to the plan's bandwidth, so that equal figures reach as far."""

    modem: Modem
    airtime_s: float
    sensitivity_db: float
    basis: str

    @property
    def options(self) -> str:
        return f"--protocol lora --sf {self.modem.sf} --cr 4/{self.modem.cr} --bw {self.modem.bandwidth_hz / 1e3:.4g}k"

    def as_dict(self) -> dict[str, Any]:
        return {
            "sf": self.modem.sf,
            "cr": f"4/{self.modem.cr}",
            "bandwidth_hz": self.modem.bandwidth_hz,
            "airtime_s": self.airtime_s,
            "sensitivity_db": self.sensitivity_db,
            "sensitivity_basis": self.basis,
        }


def usable_bandwidths_hz(widest_hz: float, freq_hz: float) -> list[float]:
    narrowest_hz = min(widest_hz, max(NARROWEST_HZ, 4 * USUAL_CRYSTAL_ERROR * freq_hz))
    return [hz for hz in BANDWIDTHS_HZ if narrowest_hz <= hz <= widest_hz]


def steady_sensitivity_db(sf: int, cr: int) -> float:
    return SF7_DB + DB_PER_SF * (sf - 7) + DB_PER_PARITY_CHIRP * (cr - 5)


def rivals(length: int, bandwidths_hz: list[float], drift_hz_s: float, fading: bool) -> Iterator[Rival]:
    """Every LoRa packet of this length that bears the drift. Figures are referred to the widest bandwidth."""
    for sf, cr, bandwidth_hz in product(SPREADING_FACTORS, CODING_RATES, bandwidths_hz):
        modem = Modem(sf, bandwidth_hz, cr)
        modem = replace(modem, ldro=modem.chirp_s > LDRO_ABOVE_S)
        if (bins := drift_hz_s * modem.chirp_s**2) > MOST_DRIFT_BINS:
            continue
        needed_db = steady_sensitivity_db(sf, cr)
        needed_db += DB_PER_DRIFT_BIN * max(0, bins - sensitivity.FAINT_DRIFT_BINS)
        basis = "measured" if round(needed_db, 1) == MEASURED_DB.get((sf, cr, bandwidth_hz)) else "fitted"
        if length != MEASURED_BYTES:
            basis = "estimated"
        if fading:
            doublings = max(0, math.log2(modem.chirp_s / sensitivity.LONGEST_MEASURED_CHIRP_S))
            needed_db += sensitivity.FADING_ALLOWANCE_DB - sensitivity.FADING_DB_PER_DOUBLING * doublings
            basis = "estimated"
        needed_db += 10 * math.log10(bandwidth_hz / max(bandwidths_hz))
        yield Rival(modem, modem.airtime_s(length), round(needed_db, 1), basis)


def most_sensitive(packets: list[Rival], longest_s: float) -> Rival | None:
    fitting = (each for each in packets if each.airtime_s <= longest_s)
    return min(fitting, key=lambda each: (each.sensitivity_db, each.airtime_s), default=None)


def shortest(packets: list[Rival], longest_s: float, snr_db: float) -> Rival | None:
    """The quickest that is received at `snr_db`, if it lasts no more than `longest_s`."""
    closing = (each for each in packets if each.airtime_s <= longest_s and each.sensitivity_db <= snr_db)
    return min(closing, key=lambda each: (each.airtime_s, each.sensitivity_db), default=None)
