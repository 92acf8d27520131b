"""A stock receiver's synchronization: the peaks of up-chirps and of down-chirps, summed by magnitude."""

from collections.abc import Iterable, Sequence

import numpy as np

from sfstream.phy.chirps import sync_values
from sfstream.phy.modem import FIRST_BLOCK_CHIRPS, delimiter_chips
from sfstream.protocols.frame import Opening
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.reference.paper.detection import Detection
from sfstream.rx.reference.paper.estimation import MAX_SFO
from sfstream.rx.reference.paper.noise import excess, margin, normalised
from sfstream.rx.reference.paper.signal import ThreeOffsets, up_chirp, windows
from sfstream.rx.reference.paper.synchronization import possible_ends

MASK_PREAMBLE = 8  # the shortest
FALSE_ALARMS = 0.03  # the chance that noise passes for the mask's up-chirps, and again for its down-chirps
IMBALANCE = 4.0  # down-chirps 12 dB above the up-chirps are those of another, louder packet


def _spectra(buffer: SampleBuffer, sf: int, starts: np.ndarray) -> tuple[np.ndarray, ...]:
    """The magnitudes of up-chirps and of down-chirps, at every half bin."""
    chips, up = windows(buffer, sf, starts, np.zeros(len(starts)))[0][:, ::2], up_chirp(sf)[::2]
    return tuple(normalised(np.abs(np.fft.fft(chips * other, 2 * 2**sf))) for other in (up.conj(), up))


def match_peaks(
    buffer: SampleBuffer, sf: int, detection: Detection, openings: Iterable[Opening], sync_words: Sequence[int]
) -> tuple[ThreeOffsets, Opening] | None:
    """Coarse offsets, and the likeliest of these first blocks. It needs no steady phase, and so outlasts fading.

    Up-chirps peak at δ - τ and down-chirps at δ + τ, which gives both.
    """
    size, ends = 2**sf, possible_ends(detection)
    starts = detection.start_chip + size * np.arange(ends.start - MASK_PREAMBLE, ends.stop + 4 + FIRST_BLOCK_CHIRPS)
    ups, downs = _spectra(buffer, sf, starts)
    payload_ups, payload_downs = _spectra(buffer, sf, starts + delimiter_chips(sf) % size)
    reach = 3 + round(MAX_SFO * size * detection.chirps)  # half bins by which the peak may have walked
    near = np.arange(-reach, reach + 1)

    def after_end(spectra: np.ndarray, chirps: int) -> np.ndarray:
        return spectra[MASK_PREAMBLE + chirps :][: len(ends)]

    def up_peak(spectra: np.ndarray, chirps: int, value: int) -> np.ndarray:
        return after_end(spectra, chirps)[:, (near + 2 * value) % (2 * size)]

    shared_up = np.sum([up_peak(ups, chirp, 0) for chirp in range(-MASK_PREAMBLE, 0)], axis=0)
    for place, nibbles in enumerate(({word >> 4 for word in sync_words}, {word & 15 for word in sync_words})):
        shared_up += np.max([up_peak(ups, place, v) for nibble in nibbles for v in sync_values(nibble, sf)], axis=0)
    best_score, best = 0.0, None
    for opening in openings:
        values, inverted = opening.values, opening.inverted
        up = shared_up + sum(up_peak(payload_ups, 4 + s, v) for s, v in enumerate(values) if s not in inverted)
        down = after_end(downs, 2) + after_end(downs, 3) + sum(after_end(payload_downs, 4 + s) for s in inverted)
        up_count, down_count = MASK_PREAMBLE + 2 + len(values) - len(inverted), 2 + len(inverted)
        scores = excess(up.max(axis=1) + down.max(axis=1), up_count + down_count)
        end = int(scores.argmax())
        parts = ((up, up_count), (down, down_count))
        present = all(a[end].max() > n * margin(n, FALSE_ALARMS / a.size) for a, n in parts)
        balanced = down[end].max() / down_count < IMBALANCE * up[end].max() / up_count
        if scores[end] > best_score and present and balanced:
            up_bin, down_bin = near[up[end].argmax()] / 2, ((down[end].argmax() + size) % (2 * size) - size) / 2
            end_chip = detection.start_chip + ends[end] * size + (down_bin - up_bin) / 2
            best_score, best = (
                scores[end],
                (ThreeOffsets(end_chip + delimiter_chips(sf), (up_bin + down_bin) / 2), opening),
            )
    return best
