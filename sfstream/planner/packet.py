"""One packet, planned: its bytes, the chip's settings, and what to know before sending it."""

import math
from dataclasses import dataclass
from typing import Any

from sfstream.phy.modem import FIFO_BYTES
from sfstream.planner import choice, comparison, regions, registers, sensitivity
from sfstream.planner.radio import SUPPLY_V, Radio
from sfstream.protocols import ostinato
from sfstream.protocols.sfusion import Mode, SfusionFrame
from sfstream.protocols.transmission import Transmission
from sfstream.support.units import USUAL_DRIFT_HZ_S

LORAMAC_TIMEOUT_S = 4.0  # what every LoRaMac-node region passes to SetTxConfig
HIGH_POWER_DUTY = 0.01
DEFAULT_MARGIN_DB = 2.0


@dataclass(frozen=True)
class PlannedPacket:
    """All that reports and firmware are written from."""

    payload: bytes
    is_text: bool
    protocol: str
    m: int
    mode: Mode | None  # SFusion only
    sent: Transmission
    radio: Radio
    region: str | None
    interval_s: float | None
    snr_db: float | None
    fading: bool = False
    drift_hz_s: float = sensitivity.CRYSTAL_DRIFT_HZ_S
    node: int | None = None  # identifies the sender; it does not authenticate it
    wanted_margin_db: float = DEFAULT_MARGIN_DB
    ignored_m: int | None = None  # given for plain LoRa, which has none

    @property
    def fifo(self) -> bytes:
        return self.sent.fifo

    @property
    def airtime_s(self) -> float:
        return self.sent.airtime_s

    @property
    def inverted_symbols(self) -> tuple[int, ...]:
        """The chirps, counted from the first after the down-chirps, that the firmware must flip."""
        return self.sent.inverted_symbols

    @property
    def registers(self) -> list[tuple[int, int]]:
        """(address, value) in write order. Empty for an SX126x, which takes commands."""
        if not self.radio.is_sx127x:
            return []
        writes = registers.setup_writes(self.radio, self.sent) + registers.loading_writes(self.sent)
        return [(write.address, write.value) for write in writes]

    @property
    def start_registers(self) -> list[tuple[int, int]]:
        writes = registers.start_writes(self.radio) if self.radio.is_sx127x else []
        return [(write.address, write.value) for write in writes]

    @property
    def name(self) -> str:
        modem = self.sent.modem
        if self.mode:
            return f"SFusion {choice.mode_name(self.mode)}"
        if self.protocol == "ostinato":
            return f"Ostinato SF{modem.sf} x{2**self.m} 4/{modem.cr}"
        return f"LoRa SF{modem.sf} 4/{modem.cr}" + " implicit" * modem.implicit_header

    @property
    def capacity(self) -> int:
        """The longest payload that this mode carries, in bytes."""
        if self.mode:
            return choice.capacity(self.mode, self.node)
        return ostinato.capacity(self.sent.modem.sf, self.m) if self.protocol == "ostinato" else FIFO_BYTES

    @property
    def air_length(self) -> int:
        """The length that a receiver sees: the payload's, and one more if the node's number takes a byte."""
        length = len(self.payload)
        return SfusionFrame.carrying(self.mode, length, self.node).length if self.mode else length

    @property
    def fixed_length(self) -> bool:
        """No header tells the receiver the length, so every payload must be as long as this one."""
        return self.mode.implicit if self.mode else self.sent.modem.implicit_header

    @property
    def energy_j(self) -> float:
        return self.radio.energy_j(self.airtime_s)

    @property
    def cycle_s(self) -> float | None:
        """From one packet's start to the next's: as asked, or else the least allowed."""
        return self.interval_s or self.least_interval_s

    @property
    def cycle_energy_j(self) -> float | None:
        """One packet, and the sleep until the next."""
        if self.cycle_s is None:
            return None
        return round(self.energy_j + self.radio.sleep_energy_j(max(0, self.cycle_s - self.airtime_s)), 6)

    @property
    def mean_current_ua(self) -> float | None:
        if self.cycle_s is None or self.cycle_energy_j is None:
            return None
        return round(1e6 * self.cycle_energy_j / SUPPLY_V / self.cycle_s, 1)

    @property
    def sensitivity_db(self) -> float | None:
        """None for other protocols than SFusion, and where drift loses even loud packets."""
        if self.mode is None:
            return None
        needed_db = sensitivity.sensitivity_db(self.mode, self.fading, self.sent.modem.bandwidth_hz, self.drift_hz_s)
        return needed_db if math.isfinite(needed_db) else None

    @property
    def sensitivity_basis(self) -> str | None:
        """Whether the figure is "measured" in simulation, "fitted" or "estimated"."""
        if self.mode is None or self.sensitivity_db is None:
            return None
        return sensitivity.basis(self.mode, self.air_length, self.fading, self.sent.modem.bandwidth_hz, self.drift_hz_s)

    def _rivals(self) -> list[comparison.Rival]:
        if self.mode is None:
            return []
        bandwidths_hz = comparison.usable_bandwidths_hz(self.sent.modem.bandwidth_hz, self.radio.freq_hz)
        if self.region and regions.REGIONS[self.region].must_hop and max(bandwidths_hz) >= regions.NO_HOPPING_FROM_HZ:
            bandwidths_hz = [max(bandwidths_hz)]  # a narrower signal would have to hop
        length = len(self.payload) + (self.node is not None)  # LoRa needs a byte for the number
        return list(comparison.rivals(length, bandwidths_hz, self.drift_hz_s, self.fading))

    @property
    def plain_lora(self) -> comparison.Rival | None:
        """The most sensitive plain LoRa packet that lasts no longer, at this bandwidth or a narrower one."""
        return comparison.most_sensitive(self._rivals(), self.airtime_s)

    @property
    def recommendation(self) -> str | None:
        """Given if plain LoRa closes the link, or without `snr_db` reaches as far, in no more airtime."""
        if self.snr_db is not None:
            weakest_db, merit = round(self.snr_db - self.wanted_margin_db, 6), "closes this link"
        elif self.sensitivity_db is not None:
            weakest_db, merit = self.sensitivity_db, "reaches as far"
        else:
            weakest_db, merit = self.plain_lora.sensitivity_db if self.plain_lora else -math.inf, "bears the drift"
        if (better := comparison.shortest(self._rivals(), self.airtime_s, weakest_db)) is None:
            return None
        return (
            f"plain LoRa {merit} in {better.airtime_s:.3f} s against {self.airtime_s:.3f} s: {better.options}"
            + ", with the node's number in the payload" * (self.node is not None)
        )

    @property
    def margin_db(self) -> float | None:
        if self.snr_db is None or self.sensitivity_db is None:
            return None
        return round(self.snr_db - self.sensitivity_db, 2)

    def _ruling(self) -> regions.Ruling | None:
        if self.region is None:
            return None
        return regions.ruling(self.region, self.radio.freq_hz, self.sent.modem.bandwidth_hz, self.airtime_s)

    @property
    def least_interval_s(self) -> float | None:
        """From one packet's start to the next's, by the region's rules and the amplifier's."""
        limits_s = [self.airtime_s / HIGH_POWER_DUTY] * self.radio.high_power
        if ruling := self._ruling():
            limits_s.append(ruling.least_interval_s)
        return max(limits_s, default=None)

    @property
    def warnings(self) -> list[str]:
        radio, found = self.radio, self.radio.warnings
        if self.region and (ruled := self._ruling()):
            period_s = self.interval_s or self.airtime_s
            found += regions.node_warnings(self.region, ruled, radio, period_s, self.interval_s is not None)
        rested_s = self.airtime_s / HIGH_POWER_DUTY
        if radio.high_power and rested_s > (self.interval_s or 0):
            found.append(f"above 17 dBm the {radio.name} is rated for 1% duty: one packet in {rested_s:.1f} s")
        if radio.current_limit_ma < radio.current_ma:
            found.append(
                f"{radio.power_dbm} dBm draws about {radio.current_ma:.0f} mA, "
                f"so a limit of {radio.current_limit_ma} mA will cut the power"
            )
        if self.airtime_s > LORAMAC_TIMEOUT_S:
            found.append(
                f"{self.airtime_s:.2f} s on air passes LoRaMac-node's usual time-out of {LORAMAC_TIMEOUT_S:g} s, "
                "which cuts the packet off: give SetTxConfig a longer one (RadioLib needs no change)"
            )
        if self.ignored_m:
            found.append(f"plain LoRa repeats nothing, so --m {self.ignored_m} is ignored")
        if (sync_word := self.sent.modem.sync_word) & 0x88:
            found.append(
                f"sync word 0x{sync_word:02X} has a nibble above 7, which chips and software send differently: "
                "prefer one such as 0x12"
            )
        if self.inverted_symbols:
            found.append("this packet needs a hop-interrupt handler to flip chirps; ours is untried on hardware")
        return found + sensitivity.drift_warnings(self.sent.modem, self.drift_hz_s, has_figures=bool(self.mode))

    @property
    def live_command(self) -> str:
        """The command that receives this packet, with the first radio that it finds."""
        return f"sfstream live --freq {self.radio.freq_hz / 1e6:.10g}M {self.mode_options}"

    @property
    def mode_options(self) -> str:
        """What a listening command must be told, beside the frequency."""
        modem = self.sent.modem
        words = [f"--sf {modem.sf} --bw {modem.bandwidth_hz / 1e3:.4g}k"]
        if modem.sync_word != 0x12:
            words.append(f"--sync-word 0x{modem.sync_word:02x}")
        if self.protocol != "sfusion":
            words.append(f"--protocol {self.protocol}")
        if self.fixed_length:
            repeats = f" --m {self.m}" * (self.protocol != "lora")
            words.append(f"--implicit{repeats} --cr 4/{modem.cr} --length {self.air_length}")
        if self.drift_hz_s > USUAL_DRIFT_HZ_S:
            words.append(f"--max-drift {self.drift_hz_s:g}")
        return " ".join(words)

    def as_dict(self) -> dict[str, Any]:
        """The fields as `--format json` prints them."""
        modem, radio = self.sent.modem, self.radio
        return {
            "protocol": self.protocol,
            "payload": self.payload.hex(),
            "node": self.node,
            "capacity": self.capacity,
            "sf": modem.sf,
            "m": self.m,
            "cr": f"4/{modem.cr}",
            "paper": bool(self.mode and self.mode.paper),
            "implicit": self.fixed_length,
            "chip": radio.chip,
            "freq_hz": radio.freq_hz,
            "bandwidth_hz": modem.bandwidth_hz,
            "power_dbm": radio.power_dbm,
            "pa": radio.pa,
            "current_limit_ma": radio.current_limit_ma,
            "preamble": modem.preamble,
            "sync_word": modem.sync_word,
            "lora_header": not modem.implicit_header,
            "crc": modem.crc,
            "ldro": modem.ldro,
            "registers": [list(write) for write in self.registers],
            "fifo": self.fifo.hex(),
            "start_registers": [list(write) for write in self.start_registers],
            "inverted_symbols": list(self.inverted_symbols),
            "airtime_s": self.airtime_s,
            "energy_j": round(self.energy_j, 6),
            "sensitivity_db": self.sensitivity_db,
            "sensitivity_basis": self.sensitivity_basis,
            "plain_lora": rival.as_dict() if (rival := self.plain_lora) else None,
            "recommendation": self.recommendation,
            "antenna_gain_dbi": radio.antenna_gain_dbi,
            "sleep_ua": radio.sleep_ua,
            "cycle_energy_j": self.cycle_energy_j,
            "mean_current_ua": self.mean_current_ua,
            "fading": self.fading,
            "snr_db": self.snr_db,
            "margin_db": self.margin_db,
            "region": self.region,
            "least_interval_s": self.least_interval_s,
            "live_command": self.live_command,
            "warnings": self.warnings,
        }
