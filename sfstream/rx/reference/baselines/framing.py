"""From a detection to a frame, for every kind of packet that a channel listens for."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfstream.phy.chirps import sync_values
from sfstream.phy.modem import CODING_RATES, FIRST_BLOCK_CHIRPS
from sfstream.protocols.catalogue import kinds_of, protocols_at
from sfstream.protocols.frame import Block, Frame, HeaderFormat, Kind, Mode, Opening
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.channel import Channel, kinds_on
from sfstream.rx.reference.baselines.hamming import corrections, hamming_decode, hard_decisions
from sfstream.rx.reference.baselines.peaks import MASK_PREAMBLE, match_peaks
from sfstream.rx.reference.baselines.tracking import track
from sfstream.rx.reference.paper.combining import combine
from sfstream.rx.reference.paper.compensation import magnitudes
from sfstream.rx.reference.paper.detection import Detection
from sfstream.rx.reference.paper.estimation import estimate_offsets, measure_preamble, preamble_times
from sfstream.rx.reference.paper.extraction import extract_parameters, first_pilots, pilots_of
from sfstream.rx.reference.paper.noise import excess, normalised
from sfstream.rx.reference.paper.signal import Fit, ThreeOffsets
from sfstream.rx.reference.paper.synchronization import correlate_mask, is_weak

# Above this SNR in one chirp (13 dB), 99% of hard decisions at SF12 are right, so a link is not weak.
STRONG_SNR = 20.0
PLAIN_POWER = 5.0  # a detection's level, squared, below which no standard LoRa decodes
OTHER_SYNC_WORD = 3.5  # a magnitude that noise passes once in 15,000 times


class Arrival(NamedTuple):
    """A packet whose start is known."""

    fit: Fit
    kind: Kind
    opening: Opening
    sync_word: int


def _openings(channel: Channel) -> dict[Opening, Kind]:
    """Packets that are not wanted are tried too, since another kind's mask would fit a loud one in part."""
    usual = protocols_at(channel.sf) if set(channel.protocols) & set(protocols_at(channel.sf)) else ("lora",)
    kinds = kinds_of((*channel.protocols, *usual), channel.sf, channel.chirp_s, channel.implicit)
    return {opening: kind for kind in sorted(kinds, key=lambda kind: not kind.is_plain) for opening in kind.openings}


def chirp_snr(fit: Fit) -> float:
    powers = magnitudes(fit, preamble_times(min(fit.preamble, MASK_PREAMBLE))) ** 2
    return float(powers[:, 2**fit.sf // 2].mean() / max(np.median(powers) / np.log(2), 1e-30)) - 1


def best_opening(fit: Fit, openings: Sequence[Opening]) -> Opening:
    """The mask again, now that the offsets are compensated."""
    times, size = np.arange(FIRST_BLOCK_CHIRPS), 2**fit.sf
    ups, downs = (normalised(magnitudes(fit, times, slope)) for slope in (1, -1))
    shared = normalised(magnitudes(fit, preamble_times(min(fit.preamble, MASK_PREAMBLE))))[:, size // 2]

    def score(opening: Opening) -> float:
        peaks = [(downs if s in opening.inverted else ups)[s, value] for s, value in enumerate(opening.values)]
        return float(excess(shared.sum() + sum(peaks), len(shared) + len(peaks)))

    return max(openings, key=score)


def _with_whole_offsets(fit: Fit) -> Fit:
    """Eq. 8 knows τ only modulo one chip. The down-chirps tell which."""
    sto, cfo, _ = fit.offsets
    peaks = normalised(magnitudes(fit, np.array([-2.25, -1.25]), -1)).sum(axis=0)
    shift = max((0, -1, 1), key=lambda chips: peaks[-2 * chips])
    return replace(fit, offsets=fit.offsets._replace(sto_chips=sto + shift, cfo_bins=cfo + shift))


def _sync_word(fit: Fit, wanted: Sequence[int]) -> int:
    """The best of those wanted, unless another is clearly better."""
    chirps = normalised(magnitudes(fit, np.array([-4.25, -3.25])))
    high, low = ([chirp[list(sync_values(nibble, fit.sf))].max() for nibble in range(16)] for chirp in chirps)
    powers = np.add.outer(np.square(high), np.square(low)).ravel()
    best = max(wanted, key=powers.__getitem__)
    return int(powers.argmax()) if powers.max() - powers[best] > OTHER_SYNC_WORD**2 else best


def _by_mask(buffer: SampleBuffer, channel: Channel, detection: Detection) -> tuple[ThreeOffsets, Opening] | None:
    """Of a weak SFusion packet, within twice the channel's tolerance."""
    kinds, power = _openings(channel), detection.level**2
    if not is_weak(detection) or not any(kind.modes for kind in kinds_on(channel)):
        return None
    openings = [opening for opening, kind in kinds.items() if kind.modes or power > PLAIN_POWER]
    tolerance_bins = channel.max_ppm * 1e-6 * channel.freq_hz * channel.chirp_s or math.inf
    limits = math.ceil(min(2 * tolerance_bins, 2**channel.sf / 4)), channel.max_drift_hz_s * channel.chirp_s**2
    found = correlate_mask(buffer, channel.sf, detection, openings, channel.sync_words or range(256), *limits)
    return found if found and kinds[found[1]].modes else None


def synchronize(buffer: SampleBuffer, channel: Channel, detection: Detection) -> Arrival | None:
    kinds, words = _openings(channel), channel.sync_words or range(256)
    if not (found := _by_mask(buffer, channel, detection) or match_peaks(buffer, channel.sf, detection, kinds, words)):
        return None
    offsets, opening = found
    fit = measure_preamble(Fit(buffer, channel.sf, offsets))
    near = _with_whole_offsets(estimate_offsets(replace(fit, preamble=min(fit.preamble, MASK_PREAMBLE))))
    snr = chirp_snr(near)
    # Drift bends a long preamble, so only a weak link is fitted to all of it.
    fit = replace(near if snr > STRONG_SNR else estimate_offsets(fit), preamble=fit.preamble, snr=snr)
    if snr > STRONG_SNR or not opening.values:  # half a chip of STO hides an SFD of up-chirps from the mask
        opening = best_opening(fit, list(kinds))
    return Arrival(fit, kinds[opening], opening, _sync_word(fit, words))


def is_strong(fits: Sequence[Fit]) -> bool:
    return max(fit.snr for fit in fits) > STRONG_SNR


def follow(fits: Sequence[Fit], opening: Opening, frame: Frame) -> list[Fit]:
    """ThreeOffsets for the whole packet: by Eq. 8 on a weak link, and as a stock receiver finds them on any other.

    Eq. 8 has no carrier drift, and nothing to go by after the last pilot, so alone it would lose loud packets too.
    """
    is_plain = not frame.mode and frame.blocks[0].copies == 1
    if is_plain or is_strong(fits):
        return track(fits, opening, frame.chirp_count)
    return [estimate_offsets(fit, pilots_of(frame)) for fit in fits]


def _modes(arrival: Arrival) -> list[Mode]:
    """A preamble has at least 2^(m+1) chirps. Allowing for less than half of them to be heard still spares a wait."""
    return [mode for mode in arrival.kind.modes if mode.copies <= 1.25 * arrival.fit.preamble]


def header_chirps(arrival: Arrival) -> int:
    """How much of the payload `read_frame` needs."""
    if not arrival.kind.modes or arrival.kind.frames is not None:
        return FIRST_BLOCK_CHIRPS + max(CODING_RATES)
    return max(mode.header_block.chirps.stop for mode in _modes(arrival))


def _plain_frame(fits: Sequence[Fit], kind: Kind, header: HeaderFormat) -> Frame | None:
    """Of those that the header allows, the first whose second block needs the fewest corrections."""
    sf, fits = fits[0].sf, track(fits, Opening(), FIRST_BLOCK_CHIRPS + max(CODING_RATES))

    def decided(block: Block) -> list[int]:
        return hard_decisions(combine(fits, block), block.rows)

    def misfits(frame: Frame) -> int:
        return sum(corrections(decided(block), block.rows, sf) for block in frame.blocks[1:2])

    frames = kind.frames or header.frames(hamming_decode(decided(header.block), header.block.rows, sf))
    return min((frame for frame in frames if frame.length), key=misfits, default=None)


def read_frame(arrivals: Sequence[Arrival], channel: Channel) -> Frame | None:
    """The frame that these gateways' views of one packet add up to, if it is of a kind that is listened for."""
    first, fits = arrivals[0], [arrival.fit for arrival in arrivals]
    if first.kind not in kinds_on(channel):
        return None
    if first.kind.header:
        return _plain_frame(fits, first.kind, first.kind.header)
    if first.kind.frames is not None:
        return next(iter(first.kind.frames), None)
    modes = [mode for mode in _modes(first) if mode.capacity >= 1]
    if is_strong(fits):
        tracked = track(fits, first.opening, header_chirps(first))
        return extract_parameters(modes, lambda mode: tracked)
    return extract_parameters(modes, lambda mode: [estimate_offsets(fit, first_pilots(mode)) for fit in fits])
