"""The sender for MicroPython and the Raspberry Pi: python_device.py, and an example with a plan's settings."""

import math
from importlib.resources import files

from sfstream.planner.packet import PlannedPacket
from sfstream.support.errors import SfstreamError, require

DUTY_WITHOUT_REGION = 0.01
USUAL_INTERVAL_S = 60.0

_EXAMPLE = """

if __name__ == "__main__":
    import random

    if sys.implementation.name == "micropython":
        from machine import SPI, Pin

        # A Raspberry Pi Pico's pins: change them to suit your board.
        bus = MachineSpi(SPI(0, baudrate=1000000, sck=Pin(18), mosi=Pin(19), miso=Pin(16)), Pin(17, Pin.OUT))
    else:
        bus = LinuxSpi("/dev/spidev0.0")
    sender = Sender(
        bus,
        freq_hz={radio.freq_hz:.0f},
        bandwidth_hz={modem.bandwidth_hz:.0f},
        power_dbm={radio.power_dbm},
        pa="{radio.pa}",
        current_limit_ma={radio.current_limit_ma},
        sync_word=0x{modem.sync_word:02X},
        duty={duty:.6g},  # {duty_reason}
    )
    while True:
        try:
            sender.send({payload!r}, sf={mode.sf}, m={mode.m}, cr={mode.cr}, node={node}, implicit={mode.implicit})
        except RadioError as error:
            print("not sent:", error)
        # Up to a tenth more, at random, so that two nodes do not collide every time.
        time.sleep(max({pause_s:.3f}, sender.wait_ms() / 1000) * (1 + random.getrandbits(8) / 2560))
"""


def _duty(plan: PlannedPacket) -> tuple[float, str]:
    if plan.region is None or plan.least_interval_s is None:
        return DUTY_WITHOUT_REGION, "no region was planned: check your own rules"
    # Rounded down, but not for a floating-point error.
    return min(1, math.floor(1e6 * plan.airtime_s / plan.least_interval_s + 1e-6) / 1e6), f"for {plan.region}"


def python_sender(plan: PlannedPacket) -> str:
    """One file that needs no other: the sender, then an example that sends the plan's payload again and again."""
    if plan.mode is None:
        raise SfstreamError(f"the Python sender sends SFusion only, not {plan.protocol}; use --format c or arduino")
    require(not plan.mode.paper, "the Python sender cannot flip chirps in mid-packet, which --paper needs")
    require(
        plan.radio.is_sx127x, f"the Python sender drives an SX127x, not the {plan.radio.name}; use --format arduino"
    )
    duty, duty_reason = _duty(plan)
    return (files(__package__) / "python_device.py").read_text(encoding="utf-8") + _EXAMPLE.format(
        radio=plan.radio,
        modem=plan.sent.modem,
        mode=plan.mode,
        payload=plan.payload,
        node=plan.node,
        duty=duty,
        duty_reason=duty_reason,
        pause_s=max(0, (plan.interval_s or USUAL_INTERVAL_S) - plan.airtime_s),
    )
