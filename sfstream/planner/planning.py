"""From a payload and a link to a plan."""

import math

from sfstream.phy.modem import exact_bandwidth
from sfstream.planner import choice, firmware, regions, sensitivity
from sfstream.planner.firmware.library import library_files
from sfstream.planner.firmware.python import python_sender
from sfstream.planner.packet import DEFAULT_MARGIN_DB, PlannedPacket
from sfstream.planner.radio import CHIPS, SLEEP_UA, Radio
from sfstream.protocols import ostinato
from sfstream.protocols.catalogue import PROTOCOLS
from sfstream.protocols.sfusion import Mode
from sfstream.protocols.transmission import check_node, transmission
from sfstream.support.arguments import checked, checks_arguments, sync_word_from
from sfstream.support.errors import SfstreamError, require
from sfstream.support.units import MOST_DRIFT_HZ_S, parse_cr

DEFAULT_FREQ_HZ = 433.92e6
DEFAULT_CHIP, HIGH_BAND_CHIP = "sx1278", "sx1276"


class Plan(PlannedPacket):
    """Made by `plan`. Write `registers`, then `fifo` to address 0, then `start_registers`."""

    def c_header(self) -> str:
        """A self-contained C99 header: the register table and an encoder that runs on the node."""
        return firmware.c_header(self)

    def arduino_sketch(self) -> str:
        """A complete RadioLib sketch."""
        return firmware.arduino_sketch(self)

    def library_files(self) -> dict[str, str]:
        """An Arduino and PlatformIO library with examples: each file's text by its relative path."""
        return library_files(self)

    def python_sender(self) -> str:
        """One dependency-free file that sends from MicroPython or a Raspberry Pi."""
        return python_sender(self)


def _payload_bytes(payload: bytes | str) -> bytes:
    require(
        isinstance(payload, bytes | bytearray | memoryview | str),
        f"a payload is bytes or text, not {type(payload).__name__}",
    )
    try:
        # Python hands over command-line bytes that are not UTF-8 as surrogates.
        data = payload.encode("utf-8", "surrogateescape") if isinstance(payload, str) else bytes(payload)
    except UnicodeEncodeError as error:
        raise SfstreamError(f"the text cannot be sent as UTF-8: {error.reason}") from error
    require(data, "the payload is empty; a packet carries at least one byte")
    return data


def _tuning(chip: str | None, freq_hz: float | None, region: str | None) -> tuple[str, float]:
    """What is not given follows the region."""
    if freq_hz is None and region is not None:
        usual_hz = float(round(regions.REGIONS[region].usual_mhz * 1e6))
        for name in [DEFAULT_CHIP, HIGH_BAND_CHIP] if chip is None else [chip]:
            if CHIPS[Radio(name).chip].tunes_to(usual_hz):
                return name, usual_hz
    return DEFAULT_CHIP if chip is None else chip, DEFAULT_FREQ_HZ if freq_hz is None else freq_hz


@checks_arguments
def plan(
    payload: bytes | str,
    protocol: str = "sfusion",
    *,
    sf: int | None = None,
    m: int | None = None,
    cr: int | str | None = None,
    bandwidth_hz: float = 250e3,
    freq_hz: float | None = None,
    sync_word: int = 0x12,
    implicit: bool = False,
    paper: bool = False,
    snr_db: float | None = None,
    margin_db: float = DEFAULT_MARGIN_DB,
    chip: str | None = None,
    power_dbm: int = 10,
    pa: str = "boost",
    current_limit_ma: int | None = None,
    region: str | None = None,
    interval_s: float | None = None,
    fading: bool = False,
    drift_hz_s: float = sensitivity.CRYSTAL_DRIFT_HZ_S,
    node: int | None = None,
    antenna_gain_dbi: float = 0.0,
    sleep_ua: float = SLEEP_UA,
) -> Plan:
    """Plan one packet. Text is sent as UTF-8, and `cr` is "4/5" to "4/8", or 5 to 8.

    `sf`, `m` and `cr` default to 12, 3 (Ostinato: 2) and 8. With `snr_db`, those left out are chosen instead, for the
    shortest packet that closes the link with `margin_db` to spare. With `fading`, the SNR is a mean, and an allowance
    for fades is added to the sensitivity. `drift_hz_s` is the fastest carrier drift that you expect.

    `freq_hz` and `chip` default to 433.92 MHz and the SX1278, or to a channel in `region` and a chip that reaches it.
    `node`, 1 to 255, tells the receiver who sent the packet. That is identification, not authentication.

    >>> plan("hello").live_command
    'sfstream live --freq 433.92M --sf 12 --bw 250k'
    """
    data, protocol, sync_word = _payload_bytes(payload), protocol.lower(), sync_word_from(sync_word)
    cr = parse_cr(cr) if isinstance(cr, str) else checked("cr", cr, int | None)
    require(protocol in PROTOCOLS, f"unknown protocol {protocol!r}; choose one of {', '.join(PROTOCOLS)}")
    require(protocol == "sfusion" or not paper, f"--paper is a form of SFusion, not of {protocol}")
    require(protocol == "sfusion" or snr_db is None, f"--snr chooses among SFusion's modes, not {protocol}'s")
    require(protocol == "sfusion" or not fading, f"--fading adds to SFusion's sensitivity; {protocol} has no figure")
    require(0 <= drift_hz_s <= MOST_DRIFT_HZ_S, f"the drift must be 0 to {MOST_DRIFT_HZ_S} Hz/s, not {drift_hz_s}")
    check_node(node, protocol, paper)
    region = None if region is None else regions.known_name(region)
    chip, freq_hz = _tuning(chip, freq_hz, region)
    radio = Radio(chip.lower(), freq_hz, power_dbm, pa.lower(), current_limit_ma, antenna_gain_dbi, sleep_ua)
    ignored_m = m if protocol == "lora" else None
    if snr_db is not None:
        best = choice.shortest_mode(
            choice.candidates(sf, m, cr, paper, implicit),
            len(data),
            snr_db,
            margin_db,
            bool(fading),
            node,
            exact_bandwidth(bandwidth_hz),
            drift_hz_s,
        )
        sf, m, cr = best.sf, best.m, best.cr
    sf, cr = Mode.sf if sf is None else sf, Mode.cr if cr is None else cr
    if m is None or protocol == "lora":
        m = {"sfusion": Mode.m, "ostinato": ostinato.M_VALUES[-1], "lora": 0}[protocol]
    mode = Mode(sf, m, cr, paper, implicit) if protocol == "sfusion" else None
    if mode:
        choice.require_fit(mode, len(data), node)
    sent = transmission(
        data,
        protocol,
        sf=sf,
        m=m,
        cr=cr,
        bandwidth_hz=bandwidth_hz,
        sync_word=sync_word,
        implicit=implicit,
        paper=paper,
        node=node,
    )
    radio.check_bandwidth(sent.modem.bandwidth_hz)
    require(
        radio.is_sx127x or not sent.inverted_symbols,
        f"the {radio.name} has no hop interrupt to flip chirps with, so it cannot send --paper or Ostinato packets",
    )
    require(
        interval_s is None or sent.airtime_s <= interval_s < math.inf,
        f"a packet that lasts {sent.airtime_s:.2f} s cannot be sent every {interval_s} s",
    )
    return Plan(
        data,
        isinstance(payload, str),
        protocol,
        m,
        mode,
        sent,
        radio,
        region,
        interval_s,
        snr_db,
        bool(fading),
        drift_hz_s,
        node,
        margin_db,
        ignored_m,
    )
