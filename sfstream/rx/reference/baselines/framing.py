"""From a detection to a frame, for every kind of packet that a channel listens for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfstream.phy.blocks import decode_block
from sfstream.phy.chirps import sync_values
from sfstream.phy.coding import Header
from sfstream.phy.modem import CODING_RATES, FIRST_BLOCK_CHIRPS, LDRO_ABOVE_S
from sfstream.protocols.frame import Frame, Opening
from sfstream.protocols.lora import LoraFrame, header_block
from sfstream.protocols.ostinato import OstinatoFrame
from sfstream.protocols.sfusion import M_VALUES, Mode, SfusionFrame, default_opening, paper_opening
from sfstream.rx.channel import Channel
from sfstream.rx.reference.baselines.hamming import corrections, hamming_decode, hard_decisions
from sfstream.rx.reference.baselines.tracking import track
from sfstream.rx.reference.paper.combining import combine
from sfstream.rx.reference.paper.compensation import magnitudes
from sfstream.rx.reference.paper.detection import Detection
from sfstream.rx.reference.paper.estimation import estimate_offsets, measure_preamble, preamble_times
from sfstream.rx.reference.paper.extraction import extract_parameters, first_pilots, pilots_of
from sfstream.rx.reference.paper.noise import excess, normalised
from sfstream.rx.reference.paper.signal import Tape, View
from sfstream.rx.reference.paper.synchronization import MASK_PREAMBLE, correlate_mask

# Above this SNR in one chirp (13 dB), 99% of hard decisions at SF12 are right, so a link is not weak.
STRONG_SNR = 20.0
OTHER_SYNC_WORD = 3.5  # a magnitude that noise passes once in 15,000 times


class Arrival(NamedTuple):
    """A packet whose start is known."""

    view: View
    kind: str  # "sfusion", "paper", "lora" or "ostinato"
    opening: Opening
    sync_word: int


def _openings(channel: Channel) -> dict[Opening, str]:
    """LoRa's is always tried, since any other mask would fit a loud LoRa packet in part."""
    sf, implicit, kinds = channel.sf, channel.implicit, {Opening(): "lora"}
    if "sfusion" in channel.protocols or "lora" in channel.protocols:
        kinds |= {default_opening(sf): "sfusion", paper_opening(): "paper", paper_opening(missed=2): "paper"}
    if "ostinato" in channel.protocols and implicit and implicit.m:
        kinds[OstinatoFrame(sf, implicit.m, implicit.cr, implicit.length).opening] = "ostinato"
    return kinds


def _chirp_snr(view: View) -> float:
    powers = magnitudes(view, preamble_times(min(view.preamble, MASK_PREAMBLE))) ** 2
    return float(powers[:, 2**view.sf // 2].mean() / max(np.median(powers) / np.log(2), 1e-30)) - 1


def _best_opening(view: View, openings: Sequence[Opening]) -> Opening:
    """The mask again, now that the offsets are compensated."""
    times, size = np.arange(FIRST_BLOCK_CHIRPS), 2**view.sf
    ups, downs = (normalised(magnitudes(view, times, slope)) for slope in (1, -1))
    shared = normalised(magnitudes(view, preamble_times(min(view.preamble, MASK_PREAMBLE))))[:, size // 2]

    def score(opening: Opening) -> float:
        peaks = [(downs if s in opening.inverted else ups)[s, value] for s, value in enumerate(opening.values)]
        return float(excess(shared.sum() + sum(peaks), len(shared) + len(peaks)))

    return max(openings, key=score)


def _with_whole_offsets(view: View) -> View:
    """Eq. 8 knows τ only modulo one chip. The down-chirps tell which."""
    sto, cfo, _ = view.offsets
    peaks = normalised(magnitudes(view, np.array([-2.25, -1.25]), -1)).sum(axis=0)
    shift = max((0, -1, 1), key=lambda chips: peaks[-2 * chips])
    return replace(view, offsets=view.offsets._replace(sto_chips=sto + shift, cfo_bins=cfo + shift))


def _sync_word(view: View, wanted: Sequence[int]) -> int:
    """The best of those wanted, unless another is clearly better."""
    chirps = normalised(magnitudes(view, np.array([-4.25, -3.25])))
    high, low = ([chirp[list(sync_values(nibble, view.sf))].max() for nibble in range(16)] for chirp in chirps)
    powers = np.add.outer(np.square(high), np.square(low)).ravel()
    best = max(wanted, key=powers.__getitem__)
    return int(powers.argmax()) if powers.max() - powers[best] > OTHER_SYNC_WORD**2 else best


def synchronize(tape: Tape, channel: Channel, detection: Detection) -> Arrival | None:
    kinds, words = _openings(channel), channel.sync_words or range(256)
    found = correlate_mask(tape, channel.sf, detection, kinds, words)
    if not found:
        return None
    offsets, opening = found
    view = measure_preamble(View(tape, channel.sf, offsets))
    near = _with_whole_offsets(estimate_offsets(replace(view, preamble=min(view.preamble, MASK_PREAMBLE))))
    snr = _chirp_snr(near)
    # Drift bends a long preamble, so only a weak link is fitted to all of it.
    view = replace(near if snr > STRONG_SNR else estimate_offsets(view), preamble=view.preamble, snr=snr)
    if snr > STRONG_SNR or not opening.values:  # half a chip of STO hides an SFD of up-chirps from the mask
        opening = _best_opening(view, list(kinds))
    return Arrival(view, kinds[opening], opening, _sync_word(view, words))


def is_strong(views: Sequence[View]) -> bool:
    return max(view.snr for view in views) > STRONG_SNR


def follow(views: Sequence[View], opening: Opening, frame: Frame) -> list[View]:
    """Offsets for the whole packet: by Eq. 8 on a weak link, and as a stock receiver finds them on any other.

    Eq. 8 has no carrier drift, and nothing to go by after the last pilot, so alone it would lose loud packets too.
    """
    if isinstance(frame, LoraFrame) or is_strong(views):
        return track(views, opening, frame.chirp_count)
    return [estimate_offsets(view, pilots_of(frame) if isinstance(frame, SfusionFrame) else ()) for view in views]


def _modes(arrival: Arrival) -> list[Mode]:
    """A preamble has at least 2^(m+1) chirps. Allowing for less than half of them to be heard still spares a wait."""
    ms = [m for m in M_VALUES if 2**m <= 1.25 * arrival.view.preamble]
    return [Mode(arrival.view.sf, m, cr, arrival.kind == "paper") for m in ms for cr in CODING_RATES]


def header_chirps(arrival: Arrival, channel: Channel) -> int:
    """How much of the payload `read_frame` needs."""
    if arrival.kind in ("lora", "ostinato") or (channel.implicit and channel.implicit.m is not None):
        return FIRST_BLOCK_CHIRPS + max(CODING_RATES)
    return max(mode.header_block.chirps.stop for mode in _modes(arrival))


def _lora_frame(views: Sequence[View], channel: Channel) -> LoraFrame | None:
    sf, implicit = channel.sf, channel.implicit
    views = track(views, Opening(), FIRST_BLOCK_CHIRPS + max(CODING_RATES))
    if implicit and implicit.m is None:
        frame = LoraFrame(sf, implicit.cr, implicit.length, implicit.crc, implicit=True)
    else:
        values = hard_decisions(combine(views, header_block(sf)), sf - 2)
        header = Header.parse(decode_block(hamming_decode(values, sf - 2, sf), sf - 2, sf))
        if not header or not header.length:
            return None
        frame = LoraFrame(sf, header.cr, header.length, header.crc)

    def misfits(frame: LoraFrame) -> int:
        second = frame.blocks[1:2]
        return sum(corrections(hard_decisions(combine(views, b), b.rows), b.rows, sf) for b in second)

    by_rule = channel.chirp_s > LDRO_ABOVE_S  # which transmitters do not always follow
    return min((replace(frame, ldro=ldro) for ldro in (by_rule, not by_rule)), key=misfits)


def read_frame(arrivals: Sequence[Arrival], channel: Channel) -> Frame | None:
    """The frame that these gateways' views of one packet add up to, if it is of a kind that is listened for."""
    first, views, implicit = arrivals[0], [arrival.view for arrival in arrivals], channel.implicit
    if {"paper": "sfusion"}.get(first.kind, first.kind) not in channel.protocols:
        return None
    if first.kind == "lora":
        return _lora_frame(views, channel)
    if implicit and implicit.m is not None:
        if first.kind == "ostinato":
            return OstinatoFrame(channel.sf, implicit.m, implicit.cr, implicit.length)
        mode = Mode(channel.sf, implicit.m, implicit.cr, first.kind == "paper", implicit=True)
        return SfusionFrame(mode, implicit.length) if implicit.length <= mode.capacity else None
    modes = [mode for mode in _modes(first) if mode.capacity >= 1]
    if is_strong(views):
        tracked = track(views, first.opening, header_chirps(first, channel))
        return extract_parameters(modes, lambda mode: tracked)
    return extract_parameters(modes, lambda mode: [estimate_offsets(view, first_pilots(mode)) for view in views])
