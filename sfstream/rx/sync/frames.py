"""What a channel listens for, sorted by the kind of first block that it begins with."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from sfstream.phy.modem import FIFO_BYTES, HEADERLESS_SF, LDRO_ABOVE_S, Modem
from sfstream.protocols import sfusion
from sfstream.protocols.frame import Frame, Opening
from sfstream.protocols.lora import LoraFrame
from sfstream.protocols.ostinato import OstinatoFrame
from sfstream.rx.channel import Channel

LDRO_FOLLOWS_RULE = 0.8  # recordings of real transmitters break it both ways


class FrameSet(NamedTuple):
    openings: Mapping[str, Sequence[Opening]]  # "sfusion", "paper", "lora" or "ostinato"
    given: Mapping[str, Sequence[Frame]]  # for the kinds whose frames are known without reading a header

    def only(self, frame: Frame) -> "FrameSet":
        kind = "paper" if frame.protocol == "sfusion" and not frame.checked else frame.protocol
        return FrameSet({kind: self.openings[kind]}, {kind: [frame]})


@cache
def longest_packet_chirps(sf: int) -> int:
    return Modem(sf, ldro=True).payload_chirps(FIFO_BYTES)


def either_ldro(frame: LoraFrame, chirp_s: float) -> dict[LoraFrame, float]:
    """With their prior probabilities: real transmitters do not always follow the rule."""
    by_rule = replace(frame, ldro=chirp_s > LDRO_ABOVE_S)
    if frame.blocks[0].first:  # an SX126x has no LDRO at SF5 and SF6
        return {frame: 1.0}
    if len(frame.blocks) == 1:
        return {by_rule: 1.0}
    return {by_rule: LDRO_FOLLOWS_RULE, replace(frame, ldro=not by_rule.ldro): 1 - LDRO_FOLLOWS_RULE}


@cache
def frames_of(channel: Channel) -> FrameSet:
    sf, implicit = channel.sf, channel.implicit
    openings: dict[str, Sequence[Opening]] = {}
    frames: dict[str, Sequence[Frame]] = {}
    if "sfusion" in channel.protocols:
        openings["sfusion"] = sfusion.openings(sf, paper=False)
        openings["paper"] = sfusion.openings(sf, paper=True)
    if "lora" in channel.protocols:
        openings["lora"] = [Opening()]
    if implicit and implicit.m is None:
        frame = LoraFrame(sf, implicit.cr, implicit.length, implicit.crc, implicit=True)
        forms = [frame, *[replace(frame, sx127x=True)] * (sf == HEADERLESS_SF)]
        frames["lora"] = [each for form in forms for each in either_ldro(form, channel.chirp_s)]
    elif implicit and implicit.m is not None:
        for kind in ("sfusion", "paper"):
            mode = sfusion.Mode(sf, implicit.m, implicit.cr, kind == "paper", implicit=True)
            frames[kind] = [sfusion.SfusionFrame(mode, implicit.length)] if implicit.length <= mode.capacity else []
        if "ostinato" in channel.protocols:
            ostinato = OstinatoFrame(sf, implicit.m, implicit.cr, implicit.length)
            openings["ostinato"], frames["ostinato"] = [ostinato.opening], [ostinato]
    return FrameSet(openings, frames)
