"""Packet parameter extraction (Section 5.2, Eq. 3 and 4).

Our choice: Eq. 3 divides its sum by m, which fails at m = 0, and Eq. 4 by 2^m, which scores half of the copies as
highly as all of them. We divide the sum's excess over noise by its standard deviation.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from sfstream.protocols.frame import Frame, Mode
from sfstream.rx.reference.paper.combining import allowed, combine_symbol
from sfstream.rx.reference.paper.compensation import magnitudes
from sfstream.rx.reference.paper.noise import excess, normalised
from sfstream.rx.reference.paper.signal import Fit

SHORTLIST = 5  # at m = 0 all four coding rates have the same pilot, so only the header can choose


def pilots_of(frame: Frame) -> list[int]:
    pilot = (2**frame.sf - 1, 2**frame.sf // 2)
    blocks = (block for block in frame.blocks if block.fixed[:1] == (pilot,))
    return [chirp for block in blocks for chirp in block.chirps[:: block.columns]]


def first_pilots(mode: Mode) -> range:
    return mode.header_block.chirps[:: mode.cr]


def pilot_energy(fits: Sequence[Fit], mode: Mode) -> float:
    """Eq. 3, for one m and c."""
    times = np.array(first_pilots(mode))
    total = sum(normalised(magnitudes(fit, times))[:, 2**mode.sf // 2].sum() for fit in fits)
    return float(excess(total, len(times) * len(fits)))


def header_energy(fits: Sequence[Fit], mode: Mode) -> tuple[float, int]:
    """Eq. 4, for one m and c, and the length that attains it. Below SF12 the header fills two symbols."""
    block = mode.header_block
    symbols = [
        allowed(combine_symbol(fits, block, column), fixed)
        for column, fixed in enumerate(block.fixed)
        if column and fixed[0]
    ]
    lengths = np.arange(2**mode.sf) & mode.length_mask
    symbols[0] *= (lengths >= 1) & (lengths <= mode.capacity)
    energy = excess(sum(symbol.max() for symbol in symbols), len(symbols) * mode.copies * len(fits))
    return float(energy), int(lengths[symbols[0].argmax()])


def extract_parameters(modes: Iterable[Mode], fits_for: Callable[[Mode], Sequence[Fit]]) -> Frame:
    """m and c from the pilots, then confirmed, with the length, by the header.

    Our choice: the paper estimates offsets only afterwards, but at 10 ppm the first pilots of SF12+5 walk over ten
    bins. So `fits_for` gives each mode the offsets that its own pilots would imply.
    """
    fits = {mode: fits_for(mode) for mode in modes}
    pilots = {mode: pilot_energy(fits[mode], mode) for mode in fits}
    headers = {mode: header_energy(fits[mode], mode) for mode in sorted(pilots, key=pilots.__getitem__)[-SHORTLIST:]}
    best = max(headers, key=headers.__getitem__)
    return best.frame(max(1, headers[best][1]))
