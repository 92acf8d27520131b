"""Whether a decoded payload is worth reporting, and whether to vouch for it."""

import math
from collections.abc import Sequence

import numpy as np

from sfstream.phy.blocks import DATA_COLUMNS
from sfstream.protocols.frame import Block, Frame, Reading
from sfstream.rx.reference.baselines.hamming import CORRECTING_COLUMNS, corrections, hard_decisions
from sfstream.rx.reference.paper.noise import margin

FALSE_ACCEPT = 1e-5  # the chance that a wrong SFusion payload is verified
FALSE_REPORT = 1e-5  # the chance that a frame which was found in noise is reported
TILTS = 2.0 ** np.arange(-6, 4, 0.5)  # any gives a valid bound; these span magnitudes from noise to the loudest


def was_heard(frame: Frame, symbols: Sequence[np.ndarray], gateways: int) -> bool:
    """Whether a third of the symbols stand out. A frame without a header could otherwise be read from noise."""
    total = sum(block.columns for block in frame.blocks)
    needed, heard = -(-total // 3), 0
    each = math.exp((math.log(FALSE_REPORT) - math.log(math.comb(total, needed))) / needed)  # by the union bound
    for block, own in zip(frame.blocks, symbols, strict=True):
        count = block.copies * gateways
        heard += int((own.max(axis=1) > count * margin(count, each / 2**frame.sf)).sum())
    return heard >= needed


def chance_match(tail: Sequence[np.ndarray], values: Sequence[int]) -> float:
    """At most this share of wrong payloads fit the check tail as well as the one that implies these values.

    A wrong payload hashes to values that are uniform and independent, whatever was received, so Chernoff's bound over
    the received bins holds in any noise. Parity chirps follow from the others, and are left out.
    """
    chirps = np.concatenate([block[:DATA_COLUMNS] for block in tail]).astype(float)
    claimed = np.reshape(values, (len(tail), -1))[:, :DATA_COLUMNS].ravel()
    tops = chirps.max(axis=1, keepdims=True)
    shortfall = (tops[:, 0] - chirps[np.arange(len(chirps)), claimed]).sum()
    bounds = [np.log(np.exp(tilt * (chirps - tops)).mean(axis=1)).sum() + tilt * shortfall for tilt in TILTS]
    return math.exp(min(0.0, *bounds))


def _is_clean(block: Block, symbols: np.ndarray, sf: int) -> bool:
    """Whether the code met no more wrong chirps than it is sure to correct.

    LoRa's CRC only XORs the last two bytes in, so one wrong chirp can spoil them and the CRC alike. Parity shows it.
    """
    return corrections(hard_decisions(symbols, block.rows), block.rows, sf) <= (block.columns >= CORRECTING_COLUMNS)


def verify(frame: Frame, reading: Reading, symbols: Sequence[np.ndarray], tail: Sequence[np.ndarray]) -> bool | None:
    if not reading.sound:
        return False
    if not frame.checked:
        return None
    if not frame.tail:
        return all(_is_clean(block, own, frame.sf) for block, own in zip(frame.blocks, symbols, strict=True))
    return (
        len(tail) == len(frame.tail_layout) and chance_match(tail, reading.tail) * 2.0**-frame.check_bits < FALSE_ACCEPT
    )
