"""What a listener must be told of packets that have no header."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from sfstream.phy.modem import FIFO_BYTES, check_cr
from sfstream.support.arguments import check_fields
from sfstream.support.errors import require
from sfstream.support.units import parse_cr


@dataclass(frozen=True)
class Implicit:
    """What a packet without a header cannot say. Without `m` it describes standard LoRa."""

    length: int
    cr: int = 8
    m: int | None = None
    crc: bool = True  # standard LoRa only

    if TYPE_CHECKING:  # it takes more than it keeps

        def __init__(self, length: int, cr: int | str = ..., m: int | None = ..., crc: bool = ...) -> None: ...

    def __post_init__(self) -> None:
        if isinstance(self.cr, str):
            object.__setattr__(self, "cr", parse_cr(self.cr))
        check_fields(self)
        check_cr(self.cr)
        require(1 <= self.length <= FIFO_BYTES, f"the length must be 1 to {FIFO_BYTES} bytes, not {self.length}")
