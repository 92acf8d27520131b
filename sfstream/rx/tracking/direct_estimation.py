"""Offsets for a packet whose chirps can be read one by one."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from statistics import median

import numpy as np

from sfstream.kernels import reading as k
from sfstream.phy.chirps import sync_values
from sfstream.rx.decoding.decoders import Decoder
from sfstream.rx.demodulation.matched_filter import MatchedFilter
from sfstream.rx.items import Burst, Offsets, Paths, View
from sfstream.rx.tracking.estimation import resumed
from sfstream.rx.tracking.jumps.slips import without_slip
from sfstream.rx.tracking.prediction import predict
from sfstream.rx.tracking.read_values import sound_values
from sfstream.rx.tracking.reading import (
    FOLLOWED_CHIRPS,
    Lock,
    Reader,
    Reading,
    after_preamble,
    readable_snr,
)
from sfstream.rx.tracking.steady import fit_steady
from sfstream.rx.tracking.track import Chirps, Track

MOST_UNEXPLAINED = 0.1  # of the power. A model that leaves more blurs each chirp over its taps, and so over values.


def _lock_of(view: View, size: int) -> Lock:
    """With the median step, which a jump does not move."""
    run = view.offsets[max(0, view.preamble - FOLLOWED_CHIRPS) : view.preamble]
    chips, bins = run.start_chip.tolist(), run.cfo_bins.tolist()
    drift, period = (median([b - a for a, b in pairwise(values)] or [0]) for values in (bins, chips))
    return Lock(chips[-1], bins[-1], drift, period and period - size)


def read_directly(burst: Burst, decoder: Decoder, coherent: bool) -> Burst | None:
    """None unless some gateway's chirps, blocks and check leave no doubt. The others follow what it read."""
    if burst.frame.blocks[0].columns == 1:
        return None
    readings = [_read_view(view, burst, decoder, coherent) for view in burst.views]
    if not (first := next(filter(None, readings), None)):
        return None
    views = [
        reading[0] if reading else _followed(view, first[1], coherent)
        for view, reading in zip(burst.views, readings, strict=True)
    ]
    return replace(burst, views=views)


def _followed(view: View, known: Chirps, coherent: bool) -> View:
    return _predicted(view, resumed(view, coherent).follow(known._replace(indices=view.preamble + known.indices)))


def _chirps_to_read(burst: Burst) -> Iterator[np.ndarray]:
    """For each form in which the first block may reach the air."""
    frame = burst.frame
    for opening in frame.openings:
        chirps = after_preamble(frame.sf, opening, (*frame.blocks, *frame.tail_layout), frame.chirp_count).copy()
        for at, nibble in enumerate(divmod(burst.sync_word, 16)):
            value, *others = sync_values(nibble, frame.sf)
            chirps[at, k.AT_VALUE] = -1 if others else value
        yield chirps


def _read_view(view: View, burst: Burst, decoder: Decoder, coherent: bool) -> tuple[View, Chirps] | None:
    """With the chirps behind the preamble, counted from there."""
    frame, preamble = burst.frame, view.offsets[: view.preamble]
    filter = MatchedFilter(view.baseband).around(preamble).calibrated(preamble)
    noise = filter.typical_noise(preamble)
    snr = float(view.paths[: view.preamble].powers.sum()) / view.preamble / noise
    if not snr > readable_snr(frame.sf):
        return None
    reader, lock = Reader(view.baseband, math.sqrt(noise), filter.noise_gain), _lock_of(view, 2**frame.sf)
    options = ((chirps, reader.read(lock, chirps, snr)) for chirps in _chirps_to_read(burst))
    chirps, reading = max(options, key=lambda option: option[1].snrs.sum())
    (reading, jumps), slopes = without_slip(reading, frame, burst.channel), chirps[:, k.AT_SLOPE].astype(int)
    if (values := sound_values(reader, reading, frame, decoder)) is not None:
        known = Chirps(np.arange(len(values)), values, slopes)
        return _with_gains(view, reader, reading, known, [view.preamble + each for each in jumps], coherent), known
    if not coherent:
        return None
    whole = reader.read_in_phase(lock, view.preamble, chirps, snr)
    reading = Reading(whole.rows[view.preamble :])
    if not reading.has_held_phase or (values := sound_values(reader, reading, frame, decoder)) is None:
        return None
    known = Chirps(np.arange(len(values)), values, slopes)
    fit = fit_steady(reader, whole.offsets, known, float(whole.noises.mean()), is_in_phase=True)
    return _placed(view, *fit or (whole.offsets, reader.foreseen(whole, snr))), known


def _with_gains(view: View, reader: Reader, reading: Reading, known: Chirps, jumps: list[int], coherent: bool) -> View:
    """From the first that explains the packet: a steady fit, the tracker, or the reading alone."""
    measured, noise = (
        _measured(view, reader, reading, jumps),
        (view.preamble + reading.noises.sum()) / len(view.offsets),
    )
    if coherent and (fit := fit_steady(reader, measured.offsets, known, noise, is_in_phase=False)):
        return _placed(view, *fit)
    unmended = known._replace(indices=view.preamble + known.indices).take(known.values == reading.values)
    modelled = _modelled(view, reader.filter, unmended, jumps, coherent)
    return modelled if modelled and _agrees(modelled, reading) else measured


def _placed(view: View, offsets: Offsets, paths: Paths) -> View:
    start_chip = view.start_chip + offsets.start_chip[0] - view.offsets.start_chip[0]
    return View(view.baseband, start_chip, view.preamble, offsets, paths)


def _agrees(view: View, reading: Reading) -> bool:
    """A model can also explain a jump as an echo, and then cannot tell the value from its neighbours."""
    own, read = view.offsets[view.preamble :], reading.offsets
    strongest = np.array(view.paths.delays_chips)[view.paths.powers[view.preamble :].argmax(axis=1)]
    apart = own.start_chip + strongest - own.cfo_bins - read.start_chip + read.cfo_bins
    return bool(np.abs(strongest).max() <= 1 and np.median(np.abs(apart)) < 0.5)


def _modelled(view: View, filter: MatchedFilter, known: Chirps, jumps: list[int], coherent: bool) -> View | None:
    """With phases, paths and jumps, if the tracker's model of the air can follow every chirp."""
    track = resumed(view, coherent, filter).follow(known, jumps)
    llrs = track.llrs[view.preamble :][known.slopes > 0]
    if llrs.min() < math.log(filter.size) / 2:
        return None
    modelled = _predicted(view, track)
    return modelled if modelled.paths.variances.sum() <= MOST_UNEXPLAINED * modelled.paths.powers.sum() else None


def _predicted(view: View, track: Track) -> View:
    whole = predict(track, range(len(view.offsets)))
    return replace(_placed(view, whole.offsets, whole.paths), jumps=whole.jumps, offset_sds=whole.offset_sds)


def _measured(view: View, reader: Reader, reading: Reading, jumps: list[int]) -> View:
    parts = (vars(offsets).values() for offsets in (view.offsets[: view.preamble], reading.offsets))
    offsets = Offsets(*map(np.concatenate, zip(*parts, strict=True)))
    return replace(_placed(view, offsets, reader.paths(reading.snrs.mean(), len(offsets))), jumps=tuple(jumps))
