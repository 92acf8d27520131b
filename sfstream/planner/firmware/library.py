"""The node's C library, as a folder that Arduino and PlatformIO can install."""

import json
from pathlib import Path

from sfstream.planner.firmware import fragments
from sfstream.planner.firmware.pacing import pacing
from sfstream.planner.packet import PlannedPacket
from sfstream.planner.radio import CHIPS
from sfstream.support.errors import require

SOURCES = Path(__file__).with_name("node_library") / "src"
NAME, VERSION = "sfstream", "1.1.0"  # the library's own version, which changes only with its sources
SUMMARY = "Sends SFusion packets from a stock LoRa radio."
DETAILS = "Drives an SX127x over plain SPI, or an SX126x through RadioLib. Never tried on a real radio."
USAGE = "Set the pins below, and attach an antenna before the first packet."
RAREST_DUTY = 10_000  # as in sfstream_packet.c


def _settings(plan: PlannedPacket, chip: str) -> str:
    """The example for the chip that was not planned gets the nearest power and current limit that it has."""
    modem, radio, pace = plan.sent.modem, plan.radio, pacing(plan)
    pa = radio.pa if radio.pa in CHIPS[chip].amplifiers else "boost"
    power_dbm = min(CHIPS[chip].amplifiers[pa].powers_dbm, key=lambda dbm: abs(dbm - radio.power_dbm))
    limit_ma = min(CHIPS[chip].current_limits_ma, key=lambda ma: abs(ma - radio.current_limit_ma))
    fields = {
        "sf": modem.sf,
        "m": plan.m,
        "cr": modem.cr,
        "sync_word": f"0x{modem.sync_word:02X}",
        "node, or 0 for none": plan.node or 0,
        "bandwidth_hz": round(modem.bandwidth_hz),
        "freq_hz": round(radio.freq_hz),
        "power_dbm": power_dbm,
        "use_rfo": int(pa == "rfo"),
        "current_limit_ma": limit_ma,
        "duty_one_in": min(pace.airtime_factor, RAREST_DUTY),
    }
    return fragments.fill(
        "library_settings.ino",
        fields="\n".join(f"    {f'{value},':<11} // {name}" for name, value in fields.items()),
        interval_ms=pace.interval_ms,
        payload=fragments.string_literal(plan.payload, plan.is_text),
    )


def _example(plan: PlannedPacket, family: str, chip: str) -> str:
    report = fragments.fill("library_report.ino")
    body = fragments.fill(f"library_{family}.ino", settings=_settings(plan, chip), report=report, chip=chip.upper())
    return fragments.joined(fragments.banner(plan, USAGE), body) + "\n"


def _manifests() -> dict[str, str]:
    shared = {"name": NAME, "version": VERSION}
    arduino = shared | {"author": NAME, "maintainer": NAME, "sentence": SUMMARY, "paragraph": DETAILS}
    arduino |= {"category": "Communication", "url": "", "architectures": "*", "includes": "sfstream_node.h"}
    platformio = shared | {"description": f"{SUMMARY} {DETAILS}", "keywords": ", ".join(["lora", "sfusion", *CHIPS])}
    platformio |= {"frameworks": "*", "platforms": "*", "headers": "sfstream_node.h"}
    return {
        "library.properties": "".join(f"{key}={value}\n" for key, value in arduino.items()),
        "library.json": json.dumps(platformio, indent=2) + "\n",
    }


def library_files(plan: PlannedPacket) -> dict[str, str]:
    """Each file's text by its relative path. Only the examples depend on the plan."""
    require(
        plan.mode is not None and not plan.mode.paper and not plan.mode.implicit,
        f"the library sends only SFusion's default form, not {plan.name}; use --format c or --format arduino",
    )
    return {
        **_manifests(),
        **{f"src/{path.name}": path.read_text(encoding="ascii") for path in sorted(SOURCES.glob("*.[ch]"))},
        "examples/SX127x/SX127x.ino": _example(plan, "sx127x", "sx1276"),
        "examples/SX126x/SX126x.ino": _example(plan, "sx126x", "sx1262" if plan.radio.is_sx127x else plan.radio.chip),
    }
