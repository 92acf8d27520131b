"""A plan as an Arduino sketch for RadioLib."""

import math

from sfstream.planner.firmware import fragments
from sfstream.planner.firmware.pacing import pacing
from sfstream.planner.packet import PlannedPacket
from sfstream.support.errors import require

USAGE = "Install the RadioLib library, set the pins below, and attach an antenna before the first packet."
RADIOLIB_BANDWIDTHS_KHZ = (7.8, 10.4, 15.6, 20.8, 31.25, 41.7, 62.5, 125.0, 250.0, 500.0)  # it knows no other spelling
# RadioLib refuses 18 and 19 dBm; for -4 dBm it writes -1 into RegPaConfig, which asks for 15 dBm.
RADIOLIB_SX127X_GAPS_DBM = (-4, 18, 19)


def arduino_sketch(plan: PlannedPacket) -> str:
    radio, modem = plan.radio, plan.sent.modem
    require(
        not radio.is_sx127x or radio.power_dbm not in RADIOLIB_SX127X_GAPS_DBM,
        f"RadioLib cannot set {radio.power_dbm} dBm on the {radio.name}; choose -3 to 17 or 20, or use --format c",
    )
    interval_ms, airtime_factor = pacing(plan)
    bandwidth_khz = min(RADIOLIB_BANDWIDTHS_KHZ, key=lambda khz: abs(khz - modem.bandwidth_hz / 1e3))
    begin = f"{radio.freq_hz / 1e6}f, {bandwidth_khz}f, {modem.sf}, {modem.cr}, 0x{modem.sync_word:02X}, "
    begin += f"{radio.power_dbm}, {modem.preamble}" + ", TCXO_VOLTS" * (not radio.is_sx127x)
    calls = [f"begin({begin})"]
    calls += [f"setOutputPower({radio.power_dbm}, true)"] * (radio.pa == "rfo")
    calls += [
        f"setCurrentLimit({radio.current_limit_ma})",
        "implicitHeader(SFSTREAM_FIFO_BYTES)" if modem.implicit_header else "explicitHeader()",
        f"setCRC({str(modem.crc).lower() if radio.is_sx127x else 2 * modem.crc})",
        f"forceLDRO({str(modem.ldro).lower()})",
    ]
    calls += ["setFHSSHoppingPeriod(1)"] * bool(plan.inverted_symbols)
    longest_ms = math.ceil(1e3 * modem.airtime_s(255))
    return fragments.joined(
        fragments.banner(plan, USAGE),
        "#include <RadioLib.h>",
        fragments.fill("sx127x_pins.ino" if radio.is_sx127x else "sx1262_pins.ino", chip=radio.name),
        fragments.fill("pacing.ino", interval_ms=interval_ms, airtime_factor=airtime_factor),
        fragments.definitions(plan),
        fragments.encoder(plan),
        fragments.hop_handler(plan),
        fragments.fill("transmit_flipped.ino" if plan.inverted_symbols else "transmit.ino", timeout_ms=2 * longest_ms),
        fragments.fill("main.ino", calls="\n".join(f'    check(radio.{c}, "{c.partition("(")[0]}");' for c in calls))
        + "\n",
    )
