"""Ostinato, the paper's repetition baseline: each value fills K = 2^m neighbouring data chirps.

Parity chirps go unused, LDRO is on, and there is neither header nor check.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from sfstream.phy.blocks import DATA_COLUMNS, add_parity
from sfstream.phy.coding import whiten
from sfstream.phy.modem import FIFO_BYTES, FIRST_BLOCK_CHIRPS, Modem, check_cr, check_sf
from sfstream.protocols.frame import Block, Kind, Opening, Reading
from sfstream.protocols.implicit import Implicit
from sfstream.support.errors import SfstreamError, require

M_VALUES = (1, 2)
FIRST_FLIPPABLE_CHIRP = 2


def capacity(sf: int, m: int) -> int:
    """The longest payload, in bytes."""
    rows = sf - 2
    return (2 * FIFO_BYTES // rows - 1) * (DATA_COLUMNS >> m) * rows // 8


@dataclass(frozen=True)
class OstinatoFrame:
    sf: int
    m: int
    cr: int
    length: int

    protocol: ClassVar[str] = "ostinato"
    kind: ClassVar[str] = "ostinato"
    mode: ClassVar[None] = None
    tail: ClassVar[range] = range(0)
    tail_layout: ClassVar[tuple[Block, ...]] = ()
    checked: ClassVar[bool] = False
    check_bits: ClassVar[int] = 0

    def __post_init__(self) -> None:
        check_sf(self.sf)
        check_cr(self.cr)
        require(self.m in M_VALUES, f"Ostinato repeats 2 or 4 times, so m must be 1 or 2, not {self.m}")
        most = capacity(self.sf, self.m)
        require(1 <= self.length <= most, f"Ostinato at m = {self.m} carries 1 to {most} bytes, not {self.length}")

    @property
    def opening(self) -> Opening:
        flipped = range(FIRST_FLIPPABLE_CHIRP, FIRST_FLIPPABLE_CHIRP + 2**self.m)
        return Opening((0,) * FIRST_BLOCK_CHIRPS, tuple(flipped))

    @property
    def openings(self) -> tuple[Opening, ...]:
        return (self.opening,)

    def modem(self, bandwidth_hz: float, sync_word: int = 0x12) -> Modem:
        return Modem(self.sf, bandwidth_hz, self.cr, 8 << self.m, sync_word, implicit_header=True, crc=False, ldro=True)

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        rows, copies = self.sf - 2, 2**self.m
        places = (divmod(symbol * copies, DATA_COLUMNS) for symbol in range(-(-8 * self.length // rows)))
        return tuple(Block(FIRST_BLOCK_CHIRPS + block * self.cr + column, 1, rows, copies) for block, column in places)

    @property
    def chirp_count(self) -> int:
        return FIRST_BLOCK_CHIRPS - (-(len(self.blocks) << self.m) // DATA_COLUMNS) * self.cr

    def encode(self, payload: bytes, node: int | None = None) -> list[int]:
        """Every chirp value after the down-chirps."""
        require(len(payload) == self.length, f"this frame carries {self.length} bytes, not {len(payload)}")
        rows, stream = self.sf - 2, int.from_bytes(whiten(payload), "little")
        values = list(self.opening.values)
        for slot in range(0, len(self.blocks) << self.m, DATA_COLUMNS):
            symbols = [stream >> rows * (slot + column >> self.m) & 2**rows - 1 for column in range(DATA_COLUMNS)]
            values += add_parity([symbol << 2 for symbol in symbols], self.cr, rows, self.sf)
        return values

    def padded_block(self, payload: bytes) -> None:
        return None

    def read(self, blocks: Sequence[Sequence[int]]) -> Reading:
        stream = sum(block[0] >> 2 << (self.sf - 2) * symbol for symbol, block in enumerate(blocks))
        return Reading(whiten((stream % 256**self.length).to_bytes(self.length, "little")), True)


def kinds(sf: int, chirp_s: float, implicit: Implicit | None) -> list[Kind]:
    if implicit is None or implicit.m is None:
        raise SfstreamError("Ostinato has no header: give --implicit, --m, --cr and --length")
    frame = OstinatoFrame(sf, implicit.m, implicit.cr, implicit.length)
    return [Kind(frame.kind, frame.openings, 8 << max(M_VALUES), frames=(frame,))]
