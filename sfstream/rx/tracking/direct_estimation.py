"""Offsets for a packet whose chirps can be read one by one."""

import math
from dataclasses import replace

import numpy as np

from sfstream.kernels import reading as k
from sfstream.protocols.senders import senders
from sfstream.rx.decoding.decoders import Decoder
from sfstream.rx.demodulation.matched_filter import MatchedFilter
from sfstream.rx.items import DELIMITER_CHIRPS, Burst, Offsets, View
from sfstream.rx.tracking.estimation import resumed
from sfstream.rx.tracking.prediction import predict
from sfstream.rx.tracking.reading import Lock, Reader, Reading, after_preamble, readable_snr
from sfstream.rx.tracking.track import Chirps

MOST_UNEXPLAINED = 0.1  # of the power. A model that leaves more blurs each chirp over its taps, and so over values.
RUN_IN_CHIRPS = 8  # of the preamble, whose line starts the loop


def _lock_of(view: View, size: int) -> Lock:
    run = view.offsets[max(0, view.preamble - RUN_IN_CHIRPS) : view.preamble + 1]
    (first_chip, last_chip), (first_bins, last_bins) = run.start_chip[[0, -2]], run.cfo_bins[[0, -2]]
    steps = max(1, len(run) - 2)
    return Lock(
        last_chip, last_bins, (last_bins - first_bins) / steps, (last_chip - first_chip) / steps - size * (len(run) > 2)
    )


def read_directly(burst: Burst, decoder: Decoder, coherent: bool) -> Burst | None:
    """None if a chirp, a block or the packet's check leaves doubt."""
    frame, view, size = burst.frame, burst.views[0], 2**burst.frame.sf
    if len(burst.views) > 1 or frame.blocks[0].columns == 1:
        return None
    preamble = view.offsets[: view.preamble]
    filter = MatchedFilter(view.baseband).calibrated(preamble)
    noise = float(np.median(filter.noise(preamble)))
    snr = float(view.paths[: view.preamble].powers.sum(axis=1).mean()) / noise
    if not snr > readable_snr(frame.sf):
        return None
    reader, lock, blocks = (
        Reader(view.baseband, math.sqrt(noise)),
        _lock_of(view, size),
        (*frame.blocks, *frame.tail_layout),
    )
    options = [after_preamble(frame.sf, opening, blocks, frame.chirp_count) for opening in frame.openings]
    chirps, reading = max(
        ((each, reader.read(lock, each, snr)) for each in options), key=lambda pair: pair[1].snrs.sum()
    )
    codewords = []
    for block in frame.blocks:
        if not (codeword := reader.codeword(reading, block, decoder)):
            return None
        codewords.append(codeword)
    sound, heard = senders(frame, codewords), reading.values
    values = heard.copy()
    payload = values[DELIMITER_CHIRPS:]
    if not (
        sound.nodes
        and (not frame.tail or 2 * (sound.tails == payload[frame.tail.start :]).sum(axis=1).max() > len(frame.tail))
    ):
        return None
    for block, codeword in zip(frame.blocks, codewords, strict=True):
        payload[block.first : block.chirps.stop] = codeword * block.copies
    known = Chirps(view.preamble + np.arange(len(values)), values, chirps[:, k.AT_SLOPE].astype(int))
    return replace(
        burst,
        views=[_modelled(view, filter, known.take(values == heard), coherent) or _measured(view, reader, reading)],
    )


def _modelled(view: View, filter: MatchedFilter, known: Chirps, coherent: bool) -> View | None:
    """With phases, paths and jumps, if the tracker's model of the air can follow every chirp."""
    track = resumed(view, coherent, filter).follow(known)
    llrs = track.llrs[view.preamble :][known.slopes > 0]
    if llrs.min() < math.log(filter.size) / 2:
        return None
    whole = predict(track, range(len(view.offsets)))
    if whole.paths.variances.sum() > MOST_UNEXPLAINED * whole.paths.powers.sum():
        return None
    start_chip = view.start_chip + whole.offsets.start_chip[0] - view.offsets.start_chip[0]
    return View(
        view.baseband, start_chip, view.preamble, whole.offsets, whole.paths, {0: 1.0}, whole.jumps, whole.offset_sds
    )


def _measured(view: View, reader: Reader, reading: Reading) -> View:
    parts = (vars(offsets).values() for offsets in (view.offsets[: view.preamble], reading.offsets))
    offsets = Offsets(*map(np.concatenate, zip(*parts, strict=True)))
    return View(view.baseband, view.start_chip, view.preamble, offsets, reader.paths(reading.snrs.mean(), len(offsets)))
