"""From a burst's combined symbols to a packet."""

import math

import numpy as np

from sfstream.protocols.frame import Block
from sfstream.rx.items import Combined
from sfstream.rx.packet import Packet
from sfstream.rx.reference.baselines.hamming import hamming_decode, hard_decisions
from sfstream.rx.reference.baselines.verdict import verify, was_heard
from sfstream.rx.reference.baselines.views import as_fit, signal_and_noise
from sfstream.rx.reference.paper.combining import allowed, combine
from sfstream.rx.reference.paper.compensation import magnitudes
from sfstream.rx.reference.paper.decoding import is_outdone, opportunistic_decode
from sfstream.rx.reference.paper.noise import excess, normalised
from sfstream.rx.reference.paper.signal import DELIMITER_LENGTH, Fit


def _allowed(symbols: np.ndarray, block: Block) -> np.ndarray:
    symbols = symbols.copy()
    for column, fixed in enumerate(block.fixed):
        symbols[column] = allowed(symbols[column], fixed)
    return symbols


def _decode_block(symbols: np.ndarray, block: Block, sf: int, opportunistic: bool) -> list[int]:
    if opportunistic:
        return opportunistic_decode(symbols)
    return hamming_decode(hard_decisions(symbols, block.rows), block.rows, sf)


def _whole_preamble_chirps(fit: Fit) -> int:
    peaks = normalised(magnitudes(fit, -DELIMITER_LENGTH - np.arange(1, fit.preamble + 2)))[:, 0]
    return 1 + int(excess(peaks.cumsum(), np.arange(1, len(peaks) + 1)).argmax())


def decode_packet(combined: Combined, opportunistic: bool) -> Packet | None:
    """The opportunistic search is for SFusion alone: it would leave LoRa's weak CRC without the help of parity."""
    burst, frame = combined.burst, combined.burst.frame
    opportunistic = opportunistic and frame.mode is not None
    symbols = list(map(_allowed, combined.symbols, frame.blocks))
    values = [
        _decode_block(own, block, frame.sf, opportunistic) for own, block in zip(symbols, frame.blocks, strict=True)
    ]
    reading = frame.read(values)
    verified, fits = verify(frame, reading, combined.symbols, combined.tail), list(map(as_fit, burst.views))
    if verified is None and opportunistic and any(map(is_outdone, symbols, values)):
        verified = False
    if not verified and not was_heard(frame, [combine(fits, block) for block in frame.blocks], len(fits)):
        return None
    channel, fit, size = burst.channel, fits[0], 2**frame.sf
    start = fit.chip(-DELIMITER_LENGTH - (frame.mode.preamble if frame.mode else _whole_preamble_chirps(fit)))
    times = np.arange(frame.chirp_count)
    starts, cfos = fit.locate(times)
    (period, drift), (_, cfo) = np.polyfit(times, np.transpose([starts - starts[0], cfos]), 1)
    signal, noise = signal_and_noise(fit)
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
        drift_hz_s=float(drift * hz_per_bin / channel.chirp_s) if np.ptp(cfos) else 0.0,
        coherent_span=1,
        gateways=len(burst.views),
        error_probability=None,
    )
