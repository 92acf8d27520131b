"""A payload turned into what a stock LoRa modem must be given to send it."""

from dataclasses import dataclass, replace

from sfstream.phy import coding
from sfstream.phy.modem import FIFO_BYTES, LDRO_ABOVE_S, Modem, check_sf
from sfstream.protocols.catalogue import PROTOCOLS
from sfstream.protocols.ostinato import OstinatoFrame
from sfstream.protocols.sfusion import NODES, Mode, SfusionFrame
from sfstream.support.errors import SfstreamError, require


@dataclass(frozen=True)
class Transmission:
    modem: Modem
    fifo: bytes
    inverted_symbols: tuple[int, ...] = ()  # payload chirps that the firmware flips

    @property
    def airtime_s(self) -> float:
        return self.modem.airtime_s(len(self.fifo))


def check_node(node: int | None, protocol: str, paper: bool) -> None:
    if node is not None:
        require(node in NODES, f"a node's number is 1 to {NODES[-1]}, not {node}")
        require(protocol == "sfusion", f"only SFusion carries --node; with {protocol}, put the number in the payload")
        require(not paper, "--paper packets have no check tail, so they cannot carry --node")


def transmission(
    payload: bytes,
    protocol: str = "sfusion",
    *,
    sf: int = 12,
    m: int = 3,
    cr: int = 8,
    bandwidth_hz: float = 250e3,
    sync_word: int = 0x12,
    implicit: bool = False,
    paper: bool = False,
    node: int | None = None,
) -> Transmission:
    check_node(node, protocol, paper)
    check_sf(sf)
    if protocol == "lora":
        require(1 <= len(payload) <= FIFO_BYTES, f"LoRa carries 1 to {FIFO_BYTES} bytes, not {len(payload)}")
        modem = Modem(sf, bandwidth_hz, cr, sync_word=sync_word, implicit_header=implicit)
        return Transmission(replace(modem, ldro=modem.chirp_s > LDRO_ABOVE_S), payload)
    if protocol == "sfusion":
        mode = Mode(sf, m, cr, paper, implicit)
        modem, opening = mode.modem(bandwidth_hz, sync_word), mode.opening
        values = SfusionFrame.carrying(mode, len(payload), node).encode(payload, node)
    elif protocol == "ostinato":
        frame = OstinatoFrame(sf, m, cr, len(payload))
        modem, opening, values = frame.modem(bandwidth_hz, sync_word), frame.opening, frame.encode(payload)
    else:
        raise SfstreamError(f"unknown protocol {protocol!r}; choose one of {', '.join(PROTOCOLS)}")
    return Transmission(modem, coding.fifo_for(modem, values), opening.inverted)
