"""The register writes that make an SX1276 or SX1278 send a transmission."""

from typing import NamedTuple

from sfstream.phy.modem import BANDWIDTHS_HZ
from sfstream.planner.radio import SX127X_CURRENT_LIMITS_MA, Radio
from sfstream.protocols.transmission import Transmission

FREQUENCY_STEP_HZ = 32e6 / 2**19
LOW_FREQUENCY_PORT_BELOW_HZ = 525e6
LORA, SLEEP, STANDBY, TRANSMIT = 0x80, 0, 1, 3


class Write(NamedTuple):
    address: int
    value: int
    name: str
    meaning: str


def op_mode(radio: Radio, mode: int) -> int:
    return mode | 0x08 * (radio.freq_hz <= LOW_FREQUENCY_PORT_BELOW_HZ)


def _pa_config(radio: Radio) -> int:
    power_dbm = radio.power_dbm
    if radio.pa == "boost":
        return 0x80 | power_dbm - (5 if radio.high_power else 2)
    # RFO sends 10.8 + 0.6 * MaxPower - (15 - OutputPower) dBm.
    max_power, output_power = (7, power_dbm) if power_dbm >= 0 else (2, power_dbm + 3) if power_dbm >= -3 else (0, 0)
    return max_power << 4 | output_power


def _on_off(flag: bool) -> str:
    return "on" if flag else "off"


def setup_writes(radio: Radio, sent: Transmission) -> list[Write]:
    """From any state to standby, configured."""
    modem, hopping = sent.modem, bool(sent.inverted_symbols)
    steps = round(radio.freq_hz / FREQUENCY_STEP_HZ)
    header = "implicit" if modem.implicit_header else "explicit"
    config_1 = BANDWIDTHS_HZ.index(modem.bandwidth_hz) << 4 | (modem.cr - 4) << 1 | modem.implicit_header
    current_code = SX127X_CURRENT_LIMITS_MA.index(radio.current_limit_ma)
    return [
        Write(0x01, op_mode(radio, SLEEP), "RegOpMode", "sleep"),
        Write(0x01, op_mode(radio, LORA | SLEEP), "RegOpMode", "LoRa, which can only be chosen in sleep"),
        Write(0x01, op_mode(radio, LORA | STANDBY), "RegOpMode", "standby"),
        Write(0x06, steps >> 16, "RegFrfMsb", f"{steps * FREQUENCY_STEP_HZ / 1e6:.5f} MHz"),
        Write(0x07, steps >> 8 & 0xFF, "RegFrfMid", ""),
        Write(0x08, steps & 0xFF, "RegFrfLsb", ""),
        Write(0x09, _pa_config(radio), "RegPaConfig", f"{radio.power_dbm} dBm on {radio.pa.upper()}"),
        Write(0x4D, 0x87 if radio.high_power else 0x84, "RegPaDac", f"high power {_on_off(radio.high_power)}"),
        Write(0x0B, 0x20 | current_code, "RegOcp", f"at most {radio.current_limit_ma} mA"),
        Write(0x1D, config_1, "RegModemConfig1", f"{modem.bandwidth_hz / 1e3:.4g} kHz, 4/{modem.cr}, {header} header"),
        Write(0x1E, modem.sf << 4 | modem.crc << 2, "RegModemConfig2", f"SF{modem.sf}, CRC {_on_off(modem.crc)}"),
        Write(0x26, modem.ldro << 3 | 0x04, "RegModemConfig3", f"LDRO {_on_off(modem.ldro)}"),
        Write(0x20, modem.preamble >> 8, "RegPreambleMsb", f"{modem.preamble} chirps"),
        Write(0x21, modem.preamble & 0xFF, "RegPreambleLsb", ""),
        Write(0x39, modem.sync_word, "RegSyncWord", ""),
        Write(0x33, 0x27, "RegInvertIQ", "up-chirps"),
        Write(0x3B, 0x1D, "RegInvertIQ2", ""),
        Write(0x24, int(hopping), "RegHopPeriod", "an interrupt every chirp" if hopping else "no hopping"),
        Write(0x40, 0x50 if hopping else 0x40, "RegDioMapping1", "DIO0 is TxDone" + ", DIO1 the hop" * hopping),
        Write(0x0E, 0x00, "RegFifoTxBaseAddr", "send from the FIFO's start, not its middle"),
    ]


def loading_writes(sent: Transmission) -> list[Write]:
    """In standby, before each packet's bytes go to address 0."""
    return [
        Write(0x0D, 0x00, "RegFifoAddrPtr", ""),
        Write(0x22, len(sent.fifo), "RegPayloadLength", f"{len(sent.fifo)} bytes"),
    ]


def start_writes(radio: Radio) -> list[Write]:
    """After the FIFO is loaded."""
    return [
        Write(0x12, 0xFF, "RegIrqFlags", "clear all"),
        Write(0x01, op_mode(radio, LORA | TRANSMIT), "RegOpMode", "transmit; done when RegIrqFlags has bit 3"),
    ]
