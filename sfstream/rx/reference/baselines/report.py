"""From a burst's combined symbols to a packet."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfstream.protocols.frame import Block
from sfstream.protocols.sfusion import SfusionFrame
from sfstream.rx.packet import Packet
from sfstream.rx.reference.baselines.hamming import hamming_decode, hard_decisions
from sfstream.rx.reference.baselines.schedule import Burst
from sfstream.rx.reference.baselines.verdict import tail_blocks, verify, was_heard
from sfstream.rx.reference.paper.combining import allowed, combine
from sfstream.rx.reference.paper.compensation import magnitudes
from sfstream.rx.reference.paper.decoding import opportunistic_decode
from sfstream.rx.reference.paper.estimation import preamble_times
from sfstream.rx.reference.paper.noise import excess, normalised
from sfstream.rx.reference.paper.signal import DELIMITER_CHIRPS, View


class Symbols(NamedTuple):
    """Summed magnitudes, of shape (columns, 2^sf) for each block."""

    burst: Burst
    blocks: Sequence[np.ndarray]
    tail: Sequence[np.ndarray]


def combine_burst(burst: Burst) -> Symbols:
    blocks, tail = ([combine(burst.views, b) for b in part] for part in (burst.frame.blocks, tail_blocks(burst.frame)))
    return Symbols(burst, blocks, tail)


def _decode_block(symbols: np.ndarray, block: Block, sf: int, opportunistic: bool) -> list[int]:
    symbols = symbols.copy()
    for column, fixed in enumerate(block.fixed):
        symbols[column] = allowed(symbols[column], fixed)
    if opportunistic:
        return opportunistic_decode(symbols)
    return hamming_decode(hard_decisions(symbols, block.rows), block.rows, sf)


def _whole_preamble_chirps(view: View) -> int:
    peaks = normalised(magnitudes(view, -DELIMITER_CHIRPS - np.arange(1, view.preamble + 2)))[:, 0]
    return 1 + int(excess(peaks.cumsum(), np.arange(1, len(peaks) + 1)).argmax())


def decode_packet(symbols: Symbols, opportunistic: bool) -> Packet | None:
    """The opportunistic search is for SFusion alone: it would leave LoRa's weak CRC without the help of parity."""
    burst, frame = symbols.burst, symbols.burst.frame
    opportunistic = opportunistic and isinstance(frame, SfusionFrame)
    pairs = zip(symbols.blocks, frame.blocks, strict=True)
    reading = frame.read([_decode_block(own, block, frame.sf, opportunistic) for own, block in pairs])
    verified = verify(frame, reading, symbols.blocks, symbols.tail)
    if not verified and not was_heard(frame, symbols.blocks, len(burst.views)):
        return None
    channel, view, size = burst.channel, burst.views[0], 2**frame.sf
    preamble = frame.mode.preamble if isinstance(frame, SfusionFrame) else _whole_preamble_chirps(view)
    (start,), _ = view.locate(np.array([-DELIMITER_CHIRPS - preamble]))
    times = np.arange(frame.chirp_count)
    starts, cfos = view.locate(times)
    (period, drift), (_, cfo) = np.polyfit(times, np.transpose([starts - starts[0], cfos]), 1)
    powers = magnitudes(view, preamble_times(view.preamble)).astype(float) ** 2
    noise = max(np.median(powers) / math.log(2), 1e-30)
    signal = max(powers[:, size // 2].mean() - noise, 1e-3 * noise)
    hz_per_bin = (-1 if channel.inverted else 1) / channel.chirp_s
    return Packet(
        protocol=frame.protocol,
        payload=reading.payload,
        verified=verified,
        time_s=max(0.0, float(start) / channel.bandwidth_hz),
        duration_s=float(starts[-1] + size - start) / channel.bandwidth_hz,
        freq_hz=channel.freq_hz,
        bandwidth_hz=channel.bandwidth_hz,
        sf=frame.sf,
        m=frame.m,
        cr=frame.cr,
        sync_word=burst.sync_word,
        snr_db=10 * math.log10(signal / noise / size),
        level_dbfs=10 * math.log10(signal / (2 * size) ** 2),
        cfo_hz=float(cfo * hz_per_bin) + channel.offset_hz,
        sfo_ppm=float(1 - period / size) * 1e6,
        drift_hz_s=float(drift * hz_per_bin / channel.chirp_s) if len(view.tracked) else 0.0,
        coherent_span=1,
        gateways=len(burst.views),
        error_probability=None,
    )
