"""One packet close up: the track that the receiver fitted, and one symbol before and after combining."""

from dataclasses import dataclass

import numpy as np

from sfstream.operators.items import Combined
from sfstream.protocols.frame import Frame
from sfstream.records import Channel, Packet

TRACK_POINTS = 200


@dataclass(frozen=True)
class Portrait:
    channel: Channel
    times_s: np.ndarray
    sync_s: float  # where the preamble ends
    carrier_hz: np.ndarray
    carrier_sd_hz: np.ndarray
    delay_chips: np.ndarray  # against the receiver's clock, since the packet began
    delay_sd_chips: np.ndarray
    chirp_power: np.ndarray  # for each value, over the noise, in the copy of median strength
    combined_nats: np.ndarray  # log-likelihood of each value, from all copies
    copies: int

    def shows(self, packet: Packet) -> bool:
        same_channel = (packet.freq_hz, packet.sf) == (self.channel.freq_hz, self.channel.sf)
        return same_channel and abs(packet.time_s - max(0.0, self.times_s[0])) < self.channel.chirp_s


def _first_unknown_symbol(frame: Frame) -> tuple[int, int]:
    """Block and column. Pilots and headers are partly known, and so would flatter the receiver."""
    for index, block in enumerate(frame.blocks):
        if not block.known_rows and len(block.fixed) < block.columns:
            return index, len(block.fixed)
    return 0, 0


def portray(combined: Combined) -> Portrait:
    """As the first gateway heard it. It holds none of the packet's samples."""
    burst = combined.burst
    channel, reception = burst.channel, burst.receptions[0]
    fit, size = reception.fit, 2**channel.sf
    times = np.linspace(reception.start_time, reception.chirps([burst.frame.chirp_count]).times[0], TRACK_POINTS)
    _, bins, delay = fit.track.at(times)
    _, bins_variance, _ = fit.variances(times - 0.5)
    delay_rows = fit.track.model.basis(times)[2]
    index, column = _first_unknown_symbol(burst.frame)
    block = burst.frame.blocks[index]
    nats = np.array(combined.symbols[index][column])
    powers = np.abs(reception.spectra(block.chirps[column :: block.columns])).astype(float) ** 2
    power = powers[np.argsort(powers[:, nats.argmax()])[len(powers) // 2]]
    return Portrait(
        channel,
        times_s=(fit.track.model.origin_chip + times * size + delay) / channel.bandwidth_hz,
        sync_s=fit.track.chip(reception.sync_time) / channel.bandwidth_hz,
        carrier_hz=(-1 if channel.inverted else 1) * bins / channel.chirp_s,
        carrier_sd_hz=np.sqrt(bins_variance) / channel.chirp_s,
        delay_chips=delay - delay[0],
        delay_sd_chips=np.linalg.norm((delay_rows - delay_rows[0]) @ fit.spread, axis=1),
        chirp_power=power / (np.median(power) / np.log(2) or 1),  # the median ignores the chirp
        combined_nats=nats,
        copies=block.copies * len(burst.receptions),
    )
