"""A close look at one recorded packet: its frame, its power, where its chirps lie, and its carrier."""

import math
from typing import NamedTuple

import numpy as np

from sfstream.evaluation.hardware.carrier import Carrier, describe_carrier
from sfstream.evaluation.hardware.survey import Heard
from sfstream.evaluation.recorded_air import Clip, RecordedAir, Take
from sfstream.evaluation.trial import collect
from sfstream.io.pairs import as_pairs
from sfstream.phy.chirps import payload_cycles, phasors
from sfstream.pipeline.receiving import receive
from sfstream.protocols.frame import Frame
from sfstream.rx.cancellation.rebuilding import EARLIER_CHIRPS, Rebuilt, rebuild
from sfstream.rx.demodulation.matched_filter import MatchedFilter
from sfstream.rx.items import DELIMITER_CHIRPS, Combined, View
from sfstream.rx.packet import Packet
from sfstream.stream.graph import downstream_of

PIECE_CHIRPS = 64  # bounds the spectra in memory
NEAR_BINS = np.arange(-4, 5)  # a rough carrier and echoes spread a chirp's power over these
STRAY_CHIRPS = 7
CLIPPED_SHARE = 0.2  # of I and Q values. An unclipped chirp at full scale has 0.13 of them so near it.
FULL_SCALE = 0.98
MOST_HARMONICS_DB = 1.0  # a square wave has 0.91 dB more power than its fundamental


class Examined(NamedTuple):
    packet: Packet  # at the loudest gateway
    clip: Clip
    frame: Frame
    carrier: Carrier
    is_clipped: bool


class _Look(NamedTuple):
    """At one gateway."""

    packet: Packet
    take: Take
    frame: Frame
    carrier: Carrier
    is_clipped: bool


def _receive_again(air: RecordedAir) -> Combined | None:
    packets = collect(receive(air, air.channel))
    combiners = [collect(node) for node in downstream_of([air]) if getattr(node, "emits", None) is Combined]
    air.run()
    if not any(packet.payload == air.payload for packet in packets.items):
        return None
    found = (item for each in combiners for item in each.items if 0 <= item.burst.frame.length - len(air.payload) <= 1)
    return max(found, key=lambda item: item.burst.views[0].paths.powers.sum(), default=None)


def _pulses_chips(view: View, start_chip: float) -> tuple[float, ...]:
    offsets, channel = view.offsets[: view.preamble], view.baseband.channel
    branch_bins = channel.offset_hz * channel.chirp_s * (-1 if channel.inverted else 1)
    return tuple((offsets.start_chip - offsets.cfo_bins - branch_bins - start_chip).round(2).tolist())


def _read_chirps(view: View, rebuilt: Rebuilt) -> tuple[np.ndarray, float]:
    """The carrier's phase at each chirp, in cycles, and the packet's mean power."""
    first_payload = view.preamble + DELIMITER_CHIRPS
    whole = np.delete(np.arange(EARLIER_CHIRPS, len(rebuilt.values)), first_payload)
    values, slopes, filter = rebuilt.values[whole], rebuilt.slopes[whole], MatchedFilter(view.baseband)
    peaks, power = np.empty(len(values), complex), 0.0
    for first in range(0, len(values), PIECE_CHIRPS):
        piece = slice(first, first + PIECE_CHIRPS)
        spectra = filter.spectra(view.offsets[piece], slopes[piece], 1.0)
        near = np.take_along_axis(spectra, (values[piece, None] + NEAR_BINS) % filter.size, 1)
        peaks[piece] = near[:, len(NEAR_BINS) // 2]
        power += np.sum(np.abs(near) ** 2 - np.median(np.abs(spectra) ** 2) / math.log(2))
    cycles = view.offsets.phase_cycles + slopes * np.angle(peaks) / (2 * np.pi)
    cycles[first_payload:] -= payload_cycles(rebuilt.sf)
    return cycles, float(power) / len(values)


def _carrier(view: View, cycles: np.ndarray, snr_db: float) -> Carrier:
    offsets, channel = view.offsets, view.baseband.channel
    # The receiver's frequencies say how many whole cycles pass from chirp to chirp, but a rough phase makes them stray.
    expected = (offsets.cfo_bins[1:] + offsets.cfo_bins[:-1]) / 2 * np.diff(offsets.start_chip) / 2**channel.sf
    turns = np.diff(cycles)
    strays = np.convolve(phasors(turns - expected), np.ones(STRAY_CHIRPS), "same")
    expected = expected + np.unwrap(np.angle(strays)) / (2 * np.pi)
    unwrapped = np.cumsum([0, *(turns - np.rint(turns - expected))]) * (-1 if channel.inverted else 1)
    seconds = (offsets.start_chip - offsets.start_chip[0]) / channel.bandwidth_hz
    jumps_s = [float(seconds[min(chirp, len(seconds) - 1)]) - channel.chirp_s / 2 for chirp in view.jumps]
    return describe_carrier(seconds, unwrapped, jumps_s, 2**channel.sf * 10 ** (snr_db / 10))


def _clipped_level_dbfs(take: Take, packet: Packet) -> float | None:
    """With its harmonics, if the packet itself overloaded the recorder. Counting them errs on the safe side."""
    count = at_limit = energy = 0.0
    for chunk in take.gateway.chunks(packet.time_s, packet.duration_s):
        sizes = np.abs(as_pairs(chunk.iq))
        count, energy = count + len(sizes), energy + float(np.sum(sizes**2, dtype=float))
        at_limit += np.count_nonzero((sizes >= FULL_SCALE) & (sizes <= 1)) / 2
    level_dbfs = 10 * math.log10(energy / count)
    return level_dbfs if at_limit > CLIPPED_SHARE * count and level_dbfs < take.level_dbfs + MOST_HARMONICS_DB else None


def _look(clip: Clip, take: Take, packet: Packet) -> _Look | None:
    air = RecordedAir((clip._replace(takes=(take,)),), take.snr_db, 0, 0)
    if not (combined := _receive_again(air)) or not (rebuilt := rebuild(combined, packet.payload, packet.node)):
        return None
    view = combined.burst.views[0]
    cycles, power = _read_chirps(view, rebuilt)
    more_db = 10 * math.log10(power / air.amplitude**2)  # than the receiver, which sums each chirp in phase, reported
    take = take._replace(level_dbfs=take.level_dbfs + more_db, snr_db=take.snr_db + more_db)
    if (clipped_dbfs := _clipped_level_dbfs(take, packet)) is not None:
        take = take._replace(level_dbfs=clipped_dbfs)
    take = take._replace(pulses_chips=_pulses_chips(view, air.start_chip))
    return _Look(packet, take, combined.burst.frame, _carrier(view, cycles, packet.snr_db), clipped_dbfs is not None)


def examine(heard: Heard) -> Examined | None:
    """None if the packet is not received again from its own span of each recording."""
    looks = [look for pair in zip(heard.clip.takes, heard.packets, strict=True) if (look := _look(heard.clip, *pair))]
    if len(looks) < len(heard.packets):
        return None
    best, clip = (
        max(looks, key=lambda look: look.take.snr_db),
        heard.clip._replace(takes=tuple(each.take for each in looks)),
    )
    return Examined(best.packet, clip, best.frame, best.carrier, any(look.is_clipped for look in looks))
