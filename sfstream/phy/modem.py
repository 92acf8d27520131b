"""The settings of a LoRa modem, and how long it keeps a packet on air."""

from dataclasses import dataclass

from sfstream.support.errors import SfstreamError, require

BANDWIDTHS_HZ = tuple(500e3 / divisor for divisor in (64, 48, 32, 24, 16, 12, 8, 4, 2, 1))  # by SX1278 code
SX1280_BANDWIDTHS_HZ = tuple(1625e3 / divisor for divisor in (8, 4, 2, 1))  # received, but not planned
SPREADING_FACTORS = range(7, 13)
SHORT_FACTORS = (5, 6)  # of standard LoRa on an SX126x, which puts two chirps before a first block of full rows
HEADERLESS_SF = 6  # as an SX127x sends it: like the longer ones, which leaves no room for a header
LEAD_CHIRPS = 2
CODING_RATES = range(5, 9)  # 4/5 to 4/8, named by the chirps in a block
FIFO_BYTES = 255
FIRST_BLOCK_CHIRPS = 8
HEADER_NIBBLES = 5
LDRO_ABOVE_S = 16e-3  # Semtech's rule, which real transmitters do not always follow


def check_sf(sf: int) -> None:
    require(sf in SPREADING_FACTORS, f"the spreading factor must be 7 to 12, not {sf}")


def check_cr(cr: int) -> None:
    require(cr in CODING_RATES, f"the coding rate must be 4/5 to 4/8, not 4/{cr}")


def exact_bandwidth(bandwidth_hz: float, known: tuple[float, ...] = BANDWIDTHS_HZ) -> float:
    """The chip's bandwidth behind a data sheet's rounded one: 7.8 kHz is 7812.5 Hz."""
    for exact in known:
        if abs(bandwidth_hz - exact) < 0.005 * exact:
            return exact
    choices = ", ".join(f"{exact / 1e3:.4g}k" for exact in known)
    raise SfstreamError(f"{bandwidth_hz:g} Hz is not a LoRa bandwidth; choose one of {choices}")


def delimiter_chips(sf: int) -> int:
    """From the preamble's end to the payload: two sync chirps and 2.25 down-chirps, one chip short."""
    return 17 * 2**sf // 4 - 1


@dataclass(frozen=True)
class Modem:
    sf: int = 12
    bandwidth_hz: float = 250e3
    cr: int = 8
    preamble: int = 8
    sync_word: int = 0x12
    implicit_header: bool = False
    crc: bool = True
    ldro: bool = False
    sx127x: bool = False  # whose framing SF6 has

    def __post_init__(self) -> None:
        if self.sf not in SHORT_FACTORS:
            check_sf(self.sf)
        check_cr(self.cr)
        require(6 <= self.preamble <= 65535, f"the preamble must be 6 to 65535 chirps, not {self.preamble}")
        require(0 <= self.sync_word <= 0xFF, f"the sync word must be one byte, not {self.sync_word:#x}")
        object.__setattr__(self, "bandwidth_hz", exact_bandwidth(self.bandwidth_hz))

    @property
    def chirp_s(self) -> float:
        return 2**self.sf / self.bandwidth_hz

    @property
    def lead_chirps(self) -> int:
        """Plain up-chirps before the first block."""
        return LEAD_CHIRPS * (self.sf in SHORT_FACTORS and not self.sx127x)

    @property
    def first_rows(self) -> int:
        return self.sf if self.lead_chirps else self.sf - 2

    @property
    def block_rows(self) -> int:
        """Nibbles in each block after the first."""
        return self.sf - 2 * self.ldro

    def later_blocks(self, length: int) -> int:
        nibbles = 2 * length + 4 * self.crc + HEADER_NIBBLES * (not self.implicit_header)
        return max(0, -((self.first_rows - nibbles) // self.block_rows))

    def payload_chirps(self, length: int) -> int:
        return self.lead_chirps + FIRST_BLOCK_CHIRPS + self.cr * self.later_blocks(length)

    def airtime_s(self, length: int) -> float:
        chips = (self.preamble + self.payload_chirps(length)) * 2**self.sf + delimiter_chips(self.sf)
        return chips / self.bandwidth_hz
