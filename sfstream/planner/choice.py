"""Which SFusion modes carry a payload, and which of them suits a link."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import product

from sfstream.phy.modem import CODING_RATES, FIFO_BYTES, SPREADING_FACTORS
from sfstream.planner.sensitivity import CRYSTAL_DRIFT_HZ_S, sensitivity_db
from sfstream.protocols.sfusion import M_VALUES, Mode, SfusionFrame
from sfstream.support.errors import SfstreamError, require


def mode_name(mode: Mode) -> str:
    return f"SF{mode.sf}+{mode.m} 4/{mode.cr}" + " paper" * mode.paper + " implicit" * mode.implicit


def candidates(sf: int | None, m: int | None, cr: int | None, paper: bool, implicit: bool) -> list[Mode]:
    """Every mode that agrees with the settings that are not None."""
    choices = ((sf, SPREADING_FACTORS), (m, M_VALUES), (cr, CODING_RATES))
    grid = product(*(every if given is None else [given] for given, every in choices))
    return [Mode(sf, m, cr, paper, implicit) for sf, m, cr in grid]


def capacity(mode: Mode, node: int | None = None) -> int:
    """The longest payload, in bytes. A node's number takes one of them where the tail is too short to tell it."""
    return mode.capacity - (node is not None and not SfusionFrame(mode, mode.capacity).hashes_node)


def airtime_s(mode: Mode, length: int, bandwidth_hz: float = 250e3, node: int | None = None) -> float:
    frame = SfusionFrame.carrying(mode, length, node)
    nibbles = mode.sf - 2 + (frame.superblocks * mode.copies + frame.tail_blocks) * mode.sf
    return mode.modem(bandwidth_hz).airtime_s(-(-nibbles // 2))


def _listed(option: str, capacities: Iterable[tuple[int, int]], length: int) -> list[str]:
    fitting = [f"{value} ({capacity} bytes)" for value, capacity in capacities if capacity >= length]
    return [f"{option} {', '.join(fitting)}"] if fitting else []


def require_fit(mode: Mode, length: int, node: int | None = None) -> None:
    room = partial(capacity, node=node)
    if length <= room(mode):
        return
    ways = _listed("--m", ((m, room(replace(mode, m=m))) for m in M_VALUES), length)
    ways += _listed(f"--m {mode.m} --sf", ((sf, room(replace(mode, sf=sf))) for sf in SPREADING_FACTORS), length)
    if not mode.implicit:
        headerless = (replace(mode, m=m, implicit=True) for m in M_VALUES if room(replace(mode, m=m)) < length)
        ways += _listed("--implicit --m", ((other.m, room(other)) for other in headerless), length)
    if not ways and length <= FIFO_BYTES:
        ways = [f"only --protocol lora ({FIFO_BYTES} bytes)" + ", without --node" * (node is not None)]
    advice = f"They fit {'; or '.join(ways)}" if ways else "No mode carries that many: split the payload"
    carried = f"{room(mode)}" + " beside the node's number" * (room(mode) < mode.capacity)
    raise SfstreamError(f"{length} bytes do not fit {mode_name(mode)}, which carries {carried}. {advice}")


def shortest_mode(
    modes: list[Mode],
    length: int,
    snr_db: float,
    margin_db: float,
    fading: bool = False,
    node: int | None = None,
    bandwidth_hz: float = 250e3,
    drift_hz_s: float = CRYSTAL_DRIFT_HZ_S,
) -> Mode:
    """The one with the least airtime among those that carry `length` bytes `margin_db` below `snr_db`."""
    require(math.isfinite(snr_db), f"the SNR must be a number of dB, not {snr_db}")
    require(0 <= margin_db < math.inf, f"the margin must be 0 dB or more, not {margin_db}")
    room = partial(capacity, node=node)
    require_fit(max(modes, key=room), length, node)
    needed_db = partial(sensitivity_db, fading=fading, bandwidth_hz=bandwidth_hz, drift_hz_s=drift_hz_s)
    closing = [mode for mode in modes if round(snr_db - needed_db(mode), 6) >= margin_db]
    usable = [mode for mode in closing if room(mode) >= length]
    if usable:
        return min(usable, key=lambda mode: (airtime_s(mode, length, node=node), needed_db(mode)))
    best = min((mode for mode in modes if room(mode) >= length), key=needed_db)
    require(
        math.isfinite(needed_db(best)),
        f"a drift of {drift_hz_s:g} Hz/s loses these packets at any SNR: "
        "use a wider --bw, a lower --sf or a steadier oscillator (--drift)",
    )
    message = (
        f"no mode carries {length} bytes at {snr_db:g} dB with {margin_db:g} dB of margin: "
        f"the most sensitive that fits, {mode_name(best)}, needs {needed_db(best):.1f} dB before margin. "
    )
    if any(map(room, closing)):
        roomiest = max(closing, key=room)
        raise SfstreamError(f"{message}{mode_name(roomiest)} closes the link with up to {room(roomiest)} bytes")
    raise SfstreamError(f"{message}Raise the SNR, with more power or a narrower bandwidth, or lower --margin")
