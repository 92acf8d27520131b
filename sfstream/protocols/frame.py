"""What every protocol tells the receiver about its packets. Chirp indices count from the first payload chirp."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from sfstream.phy.blocks import DATA_COLUMNS


@dataclass(frozen=True)
class Block:
    """A coding block sent `copies` times in a row. A block of one column is uncoded."""

    first: int
    columns: int
    rows: int
    copies: int = 1
    fixed: tuple[tuple[int, int], ...] = ()  # for the leading columns: (mask, bits) known of the chirp's value
    known_rows: tuple[int, ...] = ()  # the nibbles of the leading rows
    check_bits: int | None = None  # set where the packet's check is weaker against errors in this block alone

    @property
    def chirps(self) -> range:
        return range(self.first, self.first + self.copies * self.columns)

    @property
    def free_bits(self) -> int:
        """The block has two to this power codewords."""
        data_bits = min(self.columns, DATA_COLUMNS) * (self.rows - len(self.known_rows))
        return data_bits - sum(mask.bit_count() for mask, _ in self.fixed)


@dataclass(frozen=True)
class Opening:
    """The chirps that a protocol always puts in LoRa's first block."""

    values: tuple[int, ...] = ()
    inverted: tuple[int, ...] = ()


class Reading(NamedTuple):
    payload: bytes
    sound: bool  # the check bits inside the blocks agree with the payload
    tail: tuple[int, ...] = ()  # the values that this payload implies for the check tail


class Mode(Protocol):
    """A way to repeat whole blocks. Its first block begins with a pilot, and then a chirp that holds the length."""

    @property
    def sf(self) -> int: ...
    @property
    def m(self) -> int: ...
    @property
    def cr(self) -> int: ...
    @property
    def copies(self) -> int: ...
    @property
    def preamble(self) -> int: ...
    @property
    def capacity(self) -> int: ...
    @property
    def header_block(self) -> Block: ...
    @property
    def length_mask(self) -> int:
        """The bits of the second chirp that hold the length."""

    def header(self, length: int) -> int: ...
    def frame(self, length: int) -> "Frame": ...


class Frame(Protocol):
    """The layout of one packet, once its mode and length are known."""

    @property
    def protocol(self) -> str: ...
    @property
    def kind(self) -> str:
        """The name of its `Kind`."""

    @property
    def mode(self) -> Mode | None: ...
    @property
    def sf(self) -> int: ...
    @property
    def m(self) -> int: ...
    @property
    def cr(self) -> int: ...
    @property
    def length(self) -> int: ...
    @property
    def blocks(self) -> tuple[Block, ...]: ...
    @property
    def tail(self) -> range:
        """The chirps of the check tail."""

    @property
    def tail_layout(self) -> tuple[Block, ...]: ...
    @property
    def openings(self) -> tuple[Opening, ...]:
        """The forms in which the first block may reach the air."""

    @property
    def chirp_count(self) -> int: ...
    @property
    def checked(self) -> bool: ...
    @property
    def check_bits(self) -> int:
        """How many bits inside the blocks check the payload."""

    def encode(self, payload: bytes, node: int | None = None) -> list[int]:
        """Every chirp value after the down-chirps."""

    def padded_block(self, payload: bytes) -> Block | None:
        """The last block, if a payload does not tell all of it."""

    def read(self, blocks: Sequence[Sequence[int]]) -> Reading:
        """Interpret one set of chirp values per block."""


class HeaderFormat(Protocol):
    """One block that names the frame."""

    @property
    def block(self) -> Block: ...
    @property
    def check_bits(self) -> int: ...

    def frames(self, values: Sequence[int]) -> Mapping[Frame, float]:
        """Those that the block's values allow, with their prior probabilities. Empty if the values are no header."""


@dataclass(frozen=True)
class Kind:
    """Packets that a first block tells from all others, and how to find a packet's frame."""

    name: str
    openings: tuple[Opening, ...] = field(compare=False)
    longest_preamble: int = field(compare=False)  # of those that faint packets have
    header: HeaderFormat | None = field(default=None, compare=False)  # of packets that send each chirp once
    modes: tuple[Mode, ...] = field(default=(), compare=False)
    frames: tuple[Frame, ...] | None = field(default=None, compare=False)  # if the listener was told, these alone

    @property
    def is_plain(self) -> bool:
        """Nothing is repeated, so a packet's start does not depend on its frame, and no packet is very faint."""
        return self.header is not None
