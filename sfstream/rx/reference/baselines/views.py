"""Between the paper's three offsets and the items that every step takes and gives."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfstream.protocols.frame import Frame
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.channel import Channel
from sfstream.rx.items import DELIMITER_CHIRPS, Baseband, Burst, Offsets, Paths, View
from sfstream.rx.reference.baselines.framing import STRONG_SNR, chirp_snr
from sfstream.rx.reference.paper.compensation import magnitudes
from sfstream.rx.reference.paper.estimation import preamble_times
from sfstream.rx.reference.paper.signal import DELIMITER_LENGTH, Fit, ThreeOffsets

AMBIGUITY = {0: 0.8, -1: 0.1, 1: 0.1}  # two down-chirps chose among these


def signal_and_noise(fit: Fit) -> tuple[float, float]:
    """The powers in a preamble chirp's peak."""
    powers = magnitudes(fit, preamble_times(fit.preamble)).astype(float) ** 2
    noise = max(float(np.median(powers)) / math.log(2), 1e-30)
    return max(float(powers[:, 2**fit.sf // 2].mean()) - noise, 1e-3 * noise), noise


def first_sample(fit: Fit) -> int:
    """With room for a preamble that is a chirp longer than it seemed."""
    return 2 * math.floor(fit.chip(-DELIMITER_LENGTH - fit.preamble - 2))


def as_view(fit: Fit, baseband: Baseband, frame: Frame) -> View:
    """The paper holds phases to be unknown."""
    times = np.concatenate([np.arange(-fit.preamble, DELIMITER_CHIRPS) - DELIMITER_LENGTH, range(frame.chirp_count)])
    offsets, power = Offsets(*fit.locate(times), np.zeros(len(times))), signal_and_noise(fit)[0] / (2 * 2**fit.sf) ** 2
    paths = replace(Paths.unknown(len(times)), variances=np.full((len(times), 1), power))
    return View(baseband, float(offsets.start_chip[0]), fit.preamble, offsets, paths, AMBIGUITY)


def as_burst(fits: Sequence[Fit], channel: Channel, frame: Frame, sync_word: int) -> Burst:
    """No odds are worked out for the frame, so only a strong link's counts as certain."""
    views = []
    for fit in sorted(fits, key=lambda fit: -fit.snr):
        start, stop = first_sample(fit), 2 * math.ceil(fit.chip(frame.chirp_count + 0.5))
        views.append(as_view(fit, Baseband(fit.buffer.read(start, stop), start, channel), frame))
    return Burst(channel, frame, sync_word, views, math.inf if max(fit.snr for fit in fits) > STRONG_SNR else 0.0)


def as_fit(view: View) -> Fit:
    """A straight line through the preamble's end and the delimiter, and the payload's chirps where they are given."""
    sf, payload, buffer = view.baseband.channel.sf, view.preamble + DELIMITER_CHIRPS, SampleBuffer()
    buffer.append(view.baseband.start, view.baseband.iq)
    starts, cfos = view.offsets.start_chip, view.offsets.cfo_bins
    period = float(starts[payload - 1] - starts[0]) / (payload - 1)
    sto = float(starts[view.preamble]) + DELIMITER_LENGTH * period - 1
    offsets = ThreeOffsets(sto, float(cfos[view.preamble]), period - 2**sf)
    fit = Fit(buffer, sf, offsets, view.preamble, tracked=np.column_stack([starts, cfos])[payload:])
    return replace(fit, snr=chirp_snr(fit))
