"""The waveform that real chips send: phase-continuous chirps, with the payload one chip early."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from sfstream.phy.modem import SHORT_FACTORS, Modem, check_sf, delimiter_chips
from sfstream.support.arguments import checks_arguments
from sfstream.support.errors import require


def phasors(cycles: np.ndarray) -> np.ndarray:
    """In single precision, however many whole cycles have passed."""
    radians = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    return np.cos(radians) + 1j * np.sin(radians)


def chirp_cycles(chip: np.ndarray | float, value: np.ndarray | float, sf: int) -> np.ndarray:
    """An up-chirp's phase, `chip` chips in. It is zero at both ends, whatever the value."""
    size = 2**sf

    def base(position: np.ndarray | float) -> np.ndarray:
        folded = np.mod(position, size)
        return folded * (folded - size) / (2 * size)

    return base(np.add(chip, value)) - base(value)


@checks_arguments
def chirp(sf: int, value: int = 0, samples_per_chip: int = 2) -> np.ndarray:
    """One up-chirp at unit amplitude. A down-chirp is its conjugate."""
    if sf not in SHORT_FACTORS:
        check_sf(sf)
    require(0 <= value < 2**sf, f"a chirp's value at SF{sf} is 0 to {2**sf - 1}, not {value}")
    require(samples_per_chip >= 1, f"samples_per_chip must be 1 or more, not {samples_per_chip}")
    chips = np.arange(samples_per_chip * 2**sf) / samples_per_chip
    return np.exp(2j * np.pi * chirp_cycles(chips, value, sf)).astype(np.complex64)


@cache
def payload_cycles(sf: int) -> float:
    """The phase at which the cut-off third down-chirp leaves every payload chirp."""
    return -float(chirp_cycles(delimiter_chips(sf) % 2**sf, 0, sf))


def sync_values(nibble: int, sf: int) -> tuple[int, ...]:
    """The chirp values that can stand for a sync word's nibble: chips seem to send it signed, software unsigned."""
    signed = nibble - 16 * (nibble > 7)
    return tuple(dict.fromkeys((8 * signed % 2**sf, 8 * nibble % 2**sf)))


@dataclass(frozen=True)
class Waveform:
    """A packet's phase as a function of the transmitter's own clock."""

    modem: Modem
    values: Sequence[int]
    inverted: Collection[int] = ()

    @property
    def chips(self) -> int:
        return (self.modem.preamble + len(self.values)) * 2**self.modem.sf + delimiter_chips(self.modem.sf)

    def cycles(self, chip: np.ndarray) -> np.ndarray:
        """For `0 <= chip < self.chips`."""
        sf, preamble = self.modem.sf, self.modem.preamble
        sync = [sync_values(nibble, sf)[0] for nibble in divmod(self.modem.sync_word, 16)]
        values = np.array([*[0] * preamble, *sync, 0, 0, 0, *self.values])
        slopes = np.ones(len(values))
        slopes[[preamble + index for index in (2, 3, 4, *(5 + flipped for flipped in self.inverted))]] = -1
        payload_chip = preamble * 2**sf + delimiter_chips(sf)
        in_payload = chip >= payload_chip
        index, into = np.divmod(chip + in_payload * ((preamble + 5) * 2**sf - payload_chip), 2**sf)
        index = np.clip(index.astype(int), 0, len(values) - 1)
        return slopes[index] * chirp_cycles(into, values[index], sf) + in_payload * payload_cycles(sf)
