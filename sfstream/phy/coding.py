"""LoRa's coding chain for a whole packet: header, whitening and CRC around the blocks."""

from binascii import crc_hqx
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

from sfstream.phy.blocks import decode_block, encode_block
from sfstream.phy.modem import CODING_RATES, FIFO_BYTES, FIRST_BLOCK_CHIRPS, HEADER_NIBBLES, Modem
from sfstream.support.errors import require

# Which of the header's twelve bits each checksum bit covers, low checksum bit first.
_CHECKSUM_TAPS = (0b0001_0010_1111, 0b0010_0101_0111, 0b0100_1001_1010, 0b1000_1110_0001, 0b1111_0000_0000)


def _whitening_bytes() -> Iterator[int]:
    """The register of x^8 + x^6 + x^5 + x^4 + 1, started with all ones."""
    register = 0xFF
    for _ in range(FIFO_BYTES):
        yield register
        feedback = (register >> 7 ^ register >> 5 ^ register >> 4 ^ register >> 3) & 1
        register = (register << 1 & 0xFF) | feedback


WHITENING = bytes(_whitening_bytes())


def whiten(data: bytes) -> bytes:
    """Its own inverse."""
    return (int.from_bytes(data) ^ int.from_bytes(WHITENING[: len(data)])).to_bytes(len(data))


def payload_crc(payload: bytes) -> bytes:
    """CRC-16/XMODEM, except that the last two bytes are only XORed in. Low byte first."""
    return (crc_hqx(payload[:-2], 0) ^ int.from_bytes(payload[-2:])).to_bytes(2, "little")


def to_nibbles(data: bytes) -> list[int]:
    return [byte >> shift & 0xF for byte in data for shift in (0, 4)]


def from_nibbles(nibbles: Sequence[int]) -> bytes:
    """An odd last nibble gets a zero partner."""
    low, high = (int.from_bytes(bytes(nibbles[first::2]), "little") for first in range(2))
    return (low | high << 4).to_bytes((len(nibbles) + 1) // 2, "little")


class Header(NamedTuple):
    length: int
    cr: int
    crc: bool

    def nibbles(self) -> list[int]:
        fields = self.length << 4 | (self.cr - 4) << 1 | self.crc
        checksum = sum((fields & taps).bit_count() % 2 << bit for bit, taps in enumerate(_CHECKSUM_TAPS))
        return [(fields << 8 | checksum) >> shift & 0xF for shift in (16, 12, 8, 4, 0)]

    @classmethod
    def parse(cls, nibbles: Sequence[int]) -> "Header | None":
        header = cls(nibbles[0] << 4 | nibbles[1], 4 + (nibbles[2] >> 1), bool(nibbles[2] & 1))
        return header if header.cr in CODING_RATES and header.nibbles() == list(nibbles[:HEADER_NIBBLES]) else None


@cache
def _header_nibbles(length: int, cr: int, crc: bool) -> tuple[int, ...]:
    return tuple(Header(length, cr, crc).nibbles())


def encode(modem: Modem, fifo: bytes, padding: int = 0) -> list[int]:
    """The chirp values that a modem sends for these bytes. Real chips choose the `padding` nibble themselves."""
    require(len(fifo) <= FIFO_BYTES, f"a LoRa packet holds at most {FIFO_BYTES} bytes, not {len(fifo)}")
    header = [] if modem.implicit_header else Header(len(fifo), modem.cr, modem.crc).nibbles()
    nibbles = header + to_nibbles(whiten(fifo) + payload_crc(fifo) * modem.crc) + [padding] * modem.sf
    values = [0] * modem.lead_chirps + encode_block(nibbles[: modem.first_rows], FIRST_BLOCK_CHIRPS, modem.sf)
    for block in range(modem.later_blocks(len(fifo))):
        start = modem.first_rows + block * modem.block_rows
        values += encode_block(nibbles[start : start + modem.block_rows], modem.cr, modem.sf)
    return values


@lru_cache(maxsize=256)
def _block_nibbles(values: tuple[int, ...], rows: int, sf: int) -> list[int]:
    """Remembered, since a receiver tries many payloads that differ in a block or two."""
    return decode_block(values, rows, sf)


def _packet_nibbles(modem: Modem, values: Sequence[int]) -> list[int]:
    values, sf, cr, rows = tuple(values), modem.sf, modem.cr, modem.block_rows
    nibbles = decode_block(values, modem.first_rows, sf)
    for start in range(FIRST_BLOCK_CHIRPS, len(values), cr):
        nibbles += _block_nibbles(values[start : start + cr], rows, sf)
    return nibbles


def decode(modem: Modem, values: Sequence[int], length: int) -> tuple[bytes, bool]:
    """The payload in the blocks' chirp values, and whether header and CRC, where present, agree with it."""
    nibbles = _packet_nibbles(modem, values)
    sound = modem.implicit_header or tuple(nibbles[:HEADER_NIBBLES]) == _header_nibbles(length, modem.cr, modem.crc)
    body = from_nibbles(nibbles[0 if modem.implicit_header else HEADER_NIBBLES :])
    payload = whiten(body[:length])
    return payload, sound and (not modem.crc or body[length : length + 2] == payload_crc(payload))


def fifo_for(modem: Modem, values: Sequence[int]) -> bytes:
    """The chain run backwards: the bytes that make a modem without header or CRC send these chirps."""
    return whiten(from_nibbles(_packet_nibbles(modem, values)))
