"""Standard LoRa as a frame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import ClassVar

from sfstream.phy import coding
from sfstream.phy.blocks import decode_block
from sfstream.phy.modem import FIRST_BLOCK_CHIRPS, HEADER_NIBBLES, HEADERLESS_SF, LDRO_ABOVE_S, Modem
from sfstream.protocols.frame import Block, Frame, Kind, Opening, Reading
from sfstream.protocols.implicit import Implicit

CRC_BITS = 16
# The CRC only XORs the last two bytes in. One wrong chirp spoils the same bit of each nibble in its block, so where
# a block holds both those bytes and the CRC, just one bit of each CRC nibble checks it.
WEAK_SPOT_BITS = 4
LDRO_FOLLOWS_RULE = 0.8  # recordings of real transmitters break it both ways
USUAL_PREAMBLE = 8


def header_block(sf: int) -> Block:
    modem = Modem(sf)
    return Block(modem.lead_chirps, FIRST_BLOCK_CHIRPS, modem.first_rows)


@dataclass(frozen=True)
class LoraFrame:
    sf: int
    cr: int
    length: int
    crc: bool = True
    ldro: bool = False
    implicit: bool = False
    sx127x: bool = False

    protocol: ClassVar[str] = "lora"
    kind: ClassVar[str] = "lora"
    mode: ClassVar[None] = None
    m: ClassVar[int] = 0
    tail: ClassVar[range] = range(0)
    tail_layout: ClassVar[tuple[Block, ...]] = ()
    openings: ClassVar[tuple[Opening, ...]] = (Opening(),)

    @cached_property
    def _modem(self) -> Modem:
        return Modem(
            self.sf, cr=self.cr, implicit_header=self.implicit, crc=self.crc, ldro=self.ldro, sx127x=self.sx127x
        )

    @property
    def chirp_count(self) -> int:
        return self._modem.payload_chirps(self.length)

    @property
    def checked(self) -> bool:
        return self.crc

    @property
    def check_bits(self) -> int:
        return CRC_BITS * self.crc

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        crc_nibble = HEADER_NIBBLES * (not self.implicit) + 2 * self.length
        shapes = [(FIRST_BLOCK_CHIRPS, self._modem.first_rows)]
        shapes += [(self.cr, self._modem.block_rows)] * self._modem.later_blocks(self.length)
        blocks, chirp, nibble = list[Block](), self._modem.lead_chirps, 0
        for columns, rows in shapes:
            weak = self.crc and nibble < crc_nibble < nibble + rows
            known = () if blocks or self.implicit else tuple(coding.Header(self.length, self.cr, self.crc).nibbles())
            blocks.append(Block(chirp, columns, rows, known_rows=known, check_bits=WEAK_SPOT_BITS if weak else None))
            chirp, nibble = chirp + columns, nibble + rows
        return tuple(blocks)

    def encode(self, payload: bytes, node: int | None = None) -> list[int]:
        return coding.encode(self._modem, payload)

    def padded_block(self, payload: bytes) -> Block:
        """The last block, of which a payload tells all but the padding."""
        *earlier, last = self.blocks
        nibbles = HEADER_NIBBLES * (not self.implicit) + 2 * self.length + self.check_bits // 4
        rows = decode_block(self.encode(payload)[last.first :], last.rows, self.sf)
        return replace(last, known_rows=tuple(rows[: nibbles - sum(block.rows for block in earlier)]))

    def read(self, blocks: Sequence[Sequence[int]]) -> Reading:
        return Reading(*coding.decode(self._modem, [value for block in blocks for value in block], self.length))


@cache
def _ldro_forms(frame: LoraFrame, chirp_s: float, ldro: bool | None) -> Mapping[Frame, float]:
    """The given one, or both with their prior probabilities: real transmitters do not always follow the rule."""
    likely = replace(frame, ldro=chirp_s > LDRO_ABOVE_S if ldro is None else ldro)
    if frame.blocks[0].first:  # an SX126x has no LDRO at SF5 and SF6
        return {frame: 1.0}
    if ldro is not None or len(frame.blocks) == 1:
        return {likely: 1.0}
    return {likely: LDRO_FOLLOWS_RULE, replace(frame, ldro=not likely.ldro): 1 - LDRO_FOLLOWS_RULE}


@dataclass(frozen=True)
class LoraHeader:
    sf: int
    chirp_s: float
    ldro: bool | None = None

    check_bits: ClassVar[int] = 9  # of its twenty, those that its parser can find fault with

    @cached_property
    def block(self) -> Block:
        return header_block(self.sf)

    def frames(self, values: Sequence[int]) -> Mapping[Frame, float]:
        header = coding.Header.parse(decode_block(values, self.block.rows, self.sf))
        if not header:
            return {}
        return _ldro_forms(LoraFrame(self.sf, header.cr, header.length, header.crc), self.chirp_s, self.ldro)


def kinds(sf: int, chirp_s: float, implicit: Implicit | None, ldro: bool | None = None) -> list[Kind]:
    frames = None
    if implicit and implicit.m is None:
        frame = LoraFrame(sf, implicit.cr, implicit.length, implicit.crc, implicit=True)
        forms = [frame, *[replace(frame, sx127x=True)] * (sf == HEADERLESS_SF)]
        frames = tuple(each for form in forms for each in _ldro_forms(form, chirp_s, ldro))
    return [Kind(LoraFrame.kind, LoraFrame.openings, USUAL_PREAMBLE, LoraHeader(sf, chirp_s, ldro), frames=frames)]
