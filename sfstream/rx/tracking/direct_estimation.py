"""Offsets for a packet whose chirps can be read one by one."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from sfstream.kernels import reading as k
from sfstream.phy.chirps import sync_values
from sfstream.rx.decoding.decoders import Decoder
from sfstream.rx.demodulation.matched_filter import MatchedFilter
from sfstream.rx.items import DELIMITER_CHIRPS, Burst, Offsets, Paths, View
from sfstream.rx.tracking.estimation import in_turn, resumed
from sfstream.rx.tracking.jumps.slips import without_slip
from sfstream.rx.tracking.prediction import predict
from sfstream.rx.tracking.read_values import sound_values
from sfstream.rx.tracking.reading import (
    FOLLOWED_CHIRPS,
    Begun,
    Lock,
    Reader,
    Reading,
    after_preamble,
    readable_snr,
)
from sfstream.rx.tracking.steady import fit_steady
from sfstream.rx.tracking.track import Chirps, Track

MOST_UNEXPLAINED = 0.1  # of the power. A model that leaves more blurs each chirp over its taps, and so over values.
PLAIN_OVER_READABLE = 2.0  # noise makes a peak so high in under one chirp in 10^8


class _Read(NamedTuple):
    view: View
    known: Chirps  # behind the preamble, counted from there
    is_plain: bool = False  # each chirp is loud, needed no mending, and has the size and phase of a steady fit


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
        reading.view if reading else _predicted(view, _followed(view, first.known, coherent))
        for view, reading in zip(burst.views, readings, strict=True)
    ]
    is_beyond_doubt = first.is_plain and burst.frame.checked and len(views) == 1
    return replace(burst, views=views, reading=first.known.values[DELIMITER_CHIRPS:] if is_beyond_doubt else None)


def _followed(
    view: View, known: Chirps, coherent: bool, filter: MatchedFilter | None = None, jumps: Sequence[int] = ()
) -> Track:
    """Through the preamble, and these chirps behind it."""
    return resumed(view, coherent, filter).follow(known._replace(indices=view.preamble + known.indices), jumps)


def _chirps_to_read(burst: Burst) -> Iterator[np.ndarray]:
    """For each form in which the first block may reach the air."""
    frame = burst.frame
    for opening in frame.openings:
        chirps = after_preamble(frame.sf, opening, (*frame.blocks, *frame.tail_layout), frame.chirp_count).copy()
        for at, nibble in enumerate(divmod(burst.sync_word, 16)):
            value, *others = sync_values(nibble, frame.sf)
            chirps[at, k.AT_VALUE] = -1 if others else value
        yield chirps


def _read_loosely(view: View, burst: Burst) -> tuple[Reader, float, np.ndarray, Reading] | None:
    """With the preamble's SNR, and the chirps as they were tried."""
    if isinstance(begun := burst.reading, Begun):
        reader, chirps = Reader(view.baseband, begun.unit, begun.noise_gain), next(_chirps_to_read(burst))
        return reader, begun.snr, chirps, reader.read_on(begun.reading, chirps)
    preamble = view.offsets[: view.preamble]
    filter = MatchedFilter(view.baseband).around(preamble).calibrated(preamble)
    noise = filter.typical_noise(preamble)
    snr = float(view.paths[: view.preamble].powers.sum()) / view.preamble / noise
    if not snr > readable_snr(burst.frame.sf):
        return None
    reader, lock = Reader(view.baseband, math.sqrt(noise), filter.noise_gain), _lock_of(view, filter.size)
    options = ((reader, snr, chirps, reader.read(lock, chirps, snr)) for chirps in _chirps_to_read(burst))
    return max(options, key=lambda option: option[3].snrs.sum())


def _read_view(view: View, burst: Burst, decoder: Decoder, coherent: bool) -> _Read | None:
    if not (loosely := _read_loosely(view, burst)):
        return None
    (reader, snr, chirps, reading), frame = loosely, burst.frame
    (reading, jumps), slopes = without_slip(reading, frame, burst.channel), chirps[:, k.AT_SLOPE].astype(int)
    if (values := sound_values(reader, reading, frame, decoder)) is not None:
        known = Chirps(np.arange(len(values)), values, slopes)
        reading = reading.recentred(values, chirps[:, k.STRIDE], 2**frame.sf)
        return _with_gains(view, reader, reading, known, [view.preamble + each for each in jumps], coherent)
    if not coherent:
        return None
    whole = reader.read_in_phase(_lock_of(view, 2**frame.sf), view.preamble, chirps, snr)
    reading = Reading(whole.rows[view.preamble :])
    if not reading.has_held_phase or (values := sound_values(reader, reading, frame, decoder)) is None:
        return None
    known = Chirps(np.arange(len(values)), values, slopes)
    if fit := fit_steady(reader, whole.offsets, known, float(whole.noises.mean()), is_in_phase=True):
        return _Read(_placed(view, *fit), known)
    modelled = _modelled(view, reader.filter, known, [], coherent)
    return _Read(modelled or _placed(view, whole.offsets, reader.foreseen(whole, snr)), known)


def _with_gains(view: View, reader: Reader, reading: Reading, known: Chirps, jumps: list[int], coherent: bool) -> _Read:
    """From the first that explains the packet: a steady fit, the tracker, or the reading alone."""
    offsets = in_turn([view.offsets[: view.preamble], reading.offsets])
    noise = (view.preamble + reading.noises.sum()) / len(offsets)
    as_read = known.values == reading.values
    if coherent and (fit := fit_steady(reader, offsets, known, noise, is_in_phase=False)):
        are_loud = reading.own_snrs.min() > PLAIN_OVER_READABLE * readable_snr(reader.baseband.channel.sf)
        return _Read(_placed(view, *fit), known, bool(are_loud and as_read.all()) and not jumps)
    modelled = _modelled(view, reader.filter, known.take(as_read), jumps, coherent)
    if modelled and _agrees(modelled, reading):
        return _Read(modelled, known)
    measured = _placed(view, offsets, reader.paths(reading.snrs.mean(), len(offsets)))
    return _Read(replace(measured, jumps=tuple(jumps)), known)


def _placed(view: View, offsets: Offsets, paths: Paths) -> View:
    start_chip = view.start_chip + offsets.start_chip[0] - view.offsets.start_chip[0]
    return View(view.baseband, start_chip, view.preamble, offsets, paths)


def _agrees(view: View, reading: Reading) -> bool:
    """A model can also explain a jump as an echo, and then cannot tell the value from its neighbours."""
    own, read = view.offsets[view.preamble :], reading.offsets
    delays, powers = np.array(view.paths.delays_chips), view.paths.powers[view.preamble :]
    apart = np.abs((own.start_chip - own.cfo_bins - read.start_chip + read.cfo_bins)[:, None] + delays)
    apart[powers < powers.max(axis=1, keepdims=True) / k.RIVAL_RATIO] = np.inf  # the reading may follow any strong path
    return bool(np.abs(delays[powers.argmax(axis=1)]).max() <= 1 and np.median(apart.min(axis=1)) < 0.5)


def _modelled(view: View, filter: MatchedFilter, known: Chirps, jumps: list[int], coherent: bool) -> View | None:
    """With phases, paths and jumps, if the tracker's model of the air can follow every chirp."""
    track = _followed(view, known, coherent, filter, jumps)
    llrs = track.llrs[view.preamble :][known.slopes > 0]
    if llrs.min() < math.log(filter.size) / 2:
        return None
    modelled = _predicted(view, track)
    return modelled if modelled.paths.variances.sum() <= MOST_UNEXPLAINED * modelled.paths.powers.sum() else None


def _predicted(view: View, track: Track) -> View:
    whole = predict(track, range(len(view.offsets)))
    return replace(_placed(view, whole.offsets, whole.paths), jumps=whole.jumps, offset_sds=whole.offset_sds)
