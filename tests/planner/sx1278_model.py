"""An SX1278 as its SPI port sees it. It shares no table with the planner, and objects to what the chip would ignore."""

from dataclasses import dataclass

from sfstream.phy.modem import Modem
from sfstream.protocols.transmission import Transmission

SLEEP, STANDBY, TRANSMIT = 0, 1, 3
BANDWIDTHS_HZ = (7.8e3, 10.4e3, 15.6e3, 20.8e3, 31.25e3, 41.7e3, 62.5e3, 125e3, 250e3, 500e3)
SHARED_AT_RESET = {0x01: 0x09, 0x06: 0x6C, 0x07: 0x80, 0x08: 0, 0x09: 0x4F, 0x0B: 0x2B, 0x40: 0, 0x4D: 0x84}
LORA_AT_RESET = {0x0D: 0, 0x0E: 0x80, 0x12: 0, 0x1D: 0x72, 0x1E: 0x70, 0x20: 0, 0x21: 8, 0x22: 1, 0x24: 0, 0x26: 0}
LORA_AT_RESET |= {0x33: 0x27, 0x39: 0x12, 0x3B: 0x1D}


class RuleBroken(Exception):
    pass


def rule(holds, message):
    if not holds:
        raise RuleBroken(message)


@dataclass
class OnAir:
    sent: Transmission
    freq_hz: float
    power_dbm: float
    pa: str
    current_limit_ma: int


class Sx1278:
    def __init__(self):
        self.registers = SHARED_AT_RESET | LORA_AT_RESET
        self.fifo = {}
        self.packets = []

    @property
    def mode(self):
        return self.registers[0x01] & 7

    @property
    def is_lora(self):
        return bool(self.registers[0x01] & 0x80)

    @property
    def inverts(self):
        rule((self.registers[0x33], self.registers[0x3B]) in ((0x27, 0x1D), (0x26, 0x19)), "0x33 and 0x3B disagree")
        return not self.registers[0x33] & 1

    def run(self, writes):
        for address, value in writes:
            self.write(address, value)
        return self

    def write(self, address, value):
        rule(0 <= value <= 0xFF, f"{value} is not a byte")
        rule(address == 0 or address in self.registers, f"no register {address:#x} in this model")
        rule(self.is_lora or address in SHARED_AT_RESET, f"{address:#x} is an FSK register outside LoRa mode")
        if address == 0x00:
            self._write_fifo(value)
        elif address == 0x01:
            self._write_op_mode(value)
        elif address == 0x12:
            self.registers[0x12] &= ~value
        else:
            rule(self.mode in (SLEEP, STANDBY) or address in (0x33, 0x3B), "settings change in sleep or standby only")
            self.registers[address] = value

    def _write_fifo(self, value):
        rule(self.mode == STANDBY, "the FIFO is filled in standby only, never in sleep")
        rule(len(self.fifo) < 255, "a packet holds at most 255 bytes")
        self.fifo[self.registers[0x0D]] = value
        self.registers[0x0D] = (self.registers[0x0D] + 1) % 256

    def _write_op_mode(self, value):
        if self.mode != SLEEP:
            rule(self.is_lora or not value & 0x80, "LoRa mode is set in sleep only")
            value = value & 0x7F | self.registers[0x01] & 0x80
        self.registers[0x01] = value
        if self.mode == SLEEP:
            self.fifo.clear()
        if self.mode == TRANSMIT:
            self.packets.append(self._on_air())

    def finish(self):
        """The packet has gone."""
        rule(self.mode == TRANSMIT, "no packet was started")
        self.registers[0x01] = self.registers[0x01] & ~7 | STANDBY
        self.registers[0x12] |= 0x08
        self.fifo.clear()
        return self.packets[-1]

    def _on_air(self):
        r = self.registers
        rule(self.is_lora, "not in LoRa mode")
        rule(not r[0x12] & 0x08, "TxDone is still set, so DIO0 cannot rise")
        rule(r[0x40] >> 6 == 1, "DIO0 is not TxDone")
        rule(not self.inverts, "the preamble would be inverted")
        addresses = [(r[0x0E] + offset) % 256 for offset in range(r[0x22])]
        rule(addresses and set(addresses) <= set(self.fifo), "unwritten bytes lie after the base address")
        freq_hz = (r[0x06] << 16 | r[0x07] << 8 | r[0x08]) * 32e6 / 2**19
        rule(bool(r[0x01] & 0x08) == (freq_hz < 700e6), "LowFrequencyModeOn does not suit the frequency")
        modem = Modem(
            sf=r[0x1E] >> 4,
            bandwidth_hz=BANDWIDTHS_HZ[r[0x1D] >> 4],
            cr=4 + (r[0x1D] >> 1 & 7),
            preamble=r[0x20] << 8 | r[0x21],
            sync_word=r[0x39],
            implicit_header=bool(r[0x1D] & 1),
            crc=bool(r[0x1E] & 4),
            ldro=bool(r[0x26] & 8),
        )
        level, trim = r[0x09] & 15, r[0x0B] & 31
        if r[0x09] & 0x80:
            pa, power_dbm = "boost", level + (5 if r[0x4D] & 7 == 7 else 2)
        else:
            pa, power_dbm = "rfo", 10.8 + 0.6 * (r[0x09] >> 4) - (15 - level)
        limit_ma = 45 + 5 * trim if trim <= 15 else 10 * trim - 30
        return OnAir(Transmission(modem, bytes(self.fifo[at] for at in addresses)), freq_hz, power_dbm, pa, limit_ma)


def json_writes(planned):
    """Every write of a `--format json` plan, in order."""
    fifo = [(0x00, byte) for byte in bytes.fromhex(planned["fifo"])]
    return [*map(tuple, planned["registers"]), *fifo, *map(tuple, planned["start_registers"])]
