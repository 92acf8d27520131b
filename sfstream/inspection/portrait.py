"""One packet close up: the track that the receiver fitted, and one symbol before and after combining."""

from dataclasses import dataclass

import numpy as np

from sfstream.protocols.frame import Frame
from sfstream.rx.channel import Channel
from sfstream.rx.decoding.path_resolution import resolve
from sfstream.rx.demodulation.matched_filter import MatchedFilter
from sfstream.rx.items import Combined, Offsets
from sfstream.rx.packet import Packet


@dataclass(frozen=True)
class Portrait:
    channel: Channel
    start_s: float
    times_s: np.ndarray
    sync_s: float  # where the preamble ends
    carrier_hz: np.ndarray
    carrier_sd_hz: np.ndarray
    delay_sd_chips: np.ndarray
    delay_chips: np.ndarray  # against the receiver's clock, since the packet began
    chirp_power: np.ndarray  # for each value, over the noise, in the copy of median strength
    combined_llrs: np.ndarray  # log-likelihood of each value, from all copies
    copies: int
    path_powers_db: np.ndarray  # (chirps, paths), relative to the mean of all together

    def shows(self, packet: Packet) -> bool:
        same_channel = (packet.freq_hz, packet.sf) == (self.channel.freq_hz, self.channel.sf)
        return same_channel and abs(packet.time_s - max(0.0, self.start_s)) < self.channel.chirp_s


def _first_unknown_symbol(frame: Frame) -> tuple[int, int]:
    """Block and column. Pilots and headers are partly known, and so would flatter the receiver."""
    for index, block in enumerate(frame.blocks):
        if not block.known_rows and len(block.fixed) < block.columns:
            return index, len(block.fixed)
    return 0, 0


def portray(combined: Combined) -> Portrait:
    """As the first gateway heard it. It holds none of the packet's samples."""
    burst = combined.burst
    channel, view = burst.channel, burst.views[0]
    offsets, size = view.offsets, 2**channel.sf
    sds = view.offset_sds or Offsets(*np.zeros((3, len(offsets))))
    nominal = np.arange(len(offsets)) * size
    nominal[view.of_payload(range(burst.frame.chirp_count))] += size // 4 - 1
    index, column = _first_unknown_symbol(burst.frame)
    block = burst.frame.blocks[index]
    llrs = np.array(combined.symbols[index][column])
    copies = offsets[view.of_payload(block.chirps)][column :: block.columns]
    powers = np.abs(MatchedFilter(view.baseband).spectra(copies)).astype(float) ** 2
    power = powers[np.argsort(powers[:, llrs.argmax()])[len(powers) // 2]]
    path_powers = np.maximum(resolve(view.paths, size).powers, 1e-150)
    return Portrait(
        channel,
        start_s=view.start_chip / channel.bandwidth_hz,
        times_s=offsets.start_chip / channel.bandwidth_hz,
        sync_s=offsets.start_chip[view.preamble] / channel.bandwidth_hz,
        carrier_hz=(-1 if channel.inverted else 1) * offsets.cfo_bins / channel.chirp_s + channel.offset_hz,
        carrier_sd_hz=sds.cfo_bins / channel.chirp_s,
        delay_sd_chips=sds.start_chip,
        delay_chips=offsets.start_chip - offsets.start_chip[0] - nominal,
        chirp_power=power / (np.median(power) / np.log(2) or 1),  # the median ignores the chirp
        combined_llrs=llrs,
        copies=block.copies * len(burst.views),
        path_powers_db=10 * np.log10(path_powers / (path_powers.mean(axis=0).sum() or 1)),
    )
