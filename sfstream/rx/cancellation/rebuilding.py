"""From a decoded payload back to the chirps that were on the air."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sfstream.kernels import sweeps as s
from sfstream.kernels.compression import pulse_power
from sfstream.phy.chirps import sync_values
from sfstream.rx.decoding.decoders import list_decode
from sfstream.rx.demodulation.combining import quasi_sf_symbols
from sfstream.rx.demodulation.matched_filter import MatchedFilter
from sfstream.rx.items import DELIMITER_CHIRPS, Burst, Combined, Offsets, Preamble, View

EARLIER_CHIRPS = 3  # a collision can hide so much of a preamble's start from the track


@dataclass(frozen=True)
class Rebuilt:
    """Every chirp of a packet in order of time, with the delimiter's cut-off third."""

    offsets: Offsets
    values: np.ndarray
    slopes: np.ndarray
    gains: np.ndarray  # (chirps, paths)
    delays_chips: tuple[int, ...]
    sf: int

    @cached_property
    def _pulses(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the detector sees each up-chirp, and the share of it that comes after its fold."""
        ups = self.slopes > 0
        return (self.offsets.start_chip - self.offsets.cfo_bins - self.values)[ups], self.values[ups] / 2**self.sf

    def explains(self, chirp_snr: float, preamble: Preamble, width_chips: float = 1) -> bool:
        """Whether this packet's own pulses, or their side lobes, hold all the power that a detection found."""
        place = preamble.start_chip, preamble.slope, preamble.chirps
        own = pulse_power(*self._pulses, 2**self.sf, chirp_snr, width_chips, *place)
        # Noise adds to it, and a detection is the highest of many tries.
        return own > 1 and preamble.snr * preamble.chirps - own < 4 * math.sqrt(preamble.chirps + 2 * own)

    def sweeps(self, first_sample: int, samples: int, delay_chips: int = 0) -> np.ndarray:
        """Two for each chirp, cut to these samples, in the form of `kernels.sweeps`."""
        offsets, out = self.offsets, np.empty((2 * len(self.values), s.SQUARE + 1))
        chirps = 2 * offsets.start_chip - first_sample, offsets.cfo_bins, offsets.phase_cycles, self.values, self.slopes
        s.lay_out(*chirps, 2**self.sf, delay_chips, samples, out)
        return out


def _payload_values(burst: Burst, payload: bytes, node: int | None, symbols: np.ndarray | None) -> list[int]:
    if isinstance(burst.reading, np.ndarray):
        return burst.reading.tolist()
    values = burst.frame.encode(payload, node)
    if block := burst.frame.padded_block(payload):  # real chips pad with what they like, so that has to be heard
        symbols = next(quasi_sf_symbols(burst.views[0], [block], "coherent")) if symbols is None else symbols
        values[block.first :] = list_decode(symbols, block, 2).values[0].tolist()
    return values


def _louder(view: View, first: int, forms: Sequence[tuple[Sequence[int], Sequence[int]]]) -> int:
    """Which of some values and slopes the chirps from this one on have."""
    if len(forms) == 1:
        return 0
    filter, offsets = MatchedFilter(view.baseband), view.offsets[first : first + len(forms[0][0])]
    return int(np.argmax([filter.responses(offsets, *form, 1.0)[1].sum() for form in forms]))


def _values_and_slopes(burst: Burst, payload_values: list[int]) -> tuple[np.ndarray, np.ndarray]:
    view, first = burst.views[0], burst.views[0].preamble + DELIMITER_CHIRPS
    values, slopes = np.zeros(len(view.offsets), int), np.ones(len(view.offsets), int)
    values[first:], slopes[first - 2 : first] = payload_values, -1
    for at, nibble in enumerate(divmod(burst.sync_word, 16), view.preamble):
        options = sync_values(nibble, burst.frame.sf)
        values[at] = options[_louder(view, at, [([value], [1]) for value in options])]
    forms = [
        (each.values, [-1 if i in each.inverted else 1 for i in range(len(each.values))])
        for each in burst.frame.openings
    ]
    opening = forms[_louder(view, first, forms)][1]
    slopes[first : first + len(opening)] = opening
    return values, slopes


def rebuild(heard: Burst | Combined, payload: bytes, node: int | None = None) -> Rebuilt | None:
    """None if a user's decoder gave a payload that the frame cannot have carried."""
    burst, last_symbols = (heard.burst, heard.symbols[-1]) if isinstance(heard, Combined) else (heard, None)
    if not 0 <= burst.frame.length - len(payload) <= (node is not None):
        return None
    view, sf = burst.views[0], burst.frame.sf
    values, slopes = _values_and_slopes(burst, _payload_values(burst, payload, node, last_symbols))
    first, offsets = view.preamble + DELIMITER_CHIRPS, view.offsets
    # The chirps that the view has no place for continue a neighbour, so many chirps from it.
    sources = np.concatenate([np.zeros(EARLIER_CHIRPS, int), np.arange(first), np.arange(first - 1, len(values))])
    steps = np.zeros(len(sources))
    steps[:EARLIER_CHIRPS], steps[EARLIER_CHIRPS + first] = np.arange(-EARLIER_CHIRPS, 0), 1
    period = offsets.start_chip[1] - offsets.start_chip[0]
    offsets = offsets[sources]
    cycles = offsets.phase_cycles + offsets.cfo_bins * steps * period / 2**sf
    offsets = Offsets(offsets.start_chip + steps * period, offsets.cfo_bins.astype(float), cycles)
    return Rebuilt(offsets, values[sources], slopes[sources], view.paths.gains[sources], view.paths.delays_chips, sf)
