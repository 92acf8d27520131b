"""Offsets for a packet whose chirps can be read one by one."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise, product, takewhile
from statistics import median

import numpy as np

from sfstream.kernels import reading as k
from sfstream.phy.chirps import sync_values
from sfstream.protocols.frame import Frame
from sfstream.protocols.senders import senders
from sfstream.rx.channel import Channel
from sfstream.rx.decoding.decoders import Decoder
from sfstream.rx.demodulation.matched_filter import MatchedFilter
from sfstream.rx.items import DELIMITER_CHIRPS, Burst, Offsets, Paths, View
from sfstream.rx.tracking.estimation import resumed
from sfstream.rx.tracking.prediction import predict
from sfstream.rx.tracking.reading import (
    FOLLOWED_CHIRPS,
    Lock,
    Reader,
    Reading,
    after_preamble,
    as_heard,
    readable_snr,
    slip_sizes,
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


def _is_sound(frame: Frame, codewords: Sequence[list[int] | None], values: np.ndarray) -> bool:
    """By the packet's own check. Most of a check tail must be as some sender would have sent it."""
    if not all(codewords) or not (sound := senders(frame, [each for each in codewords if each])).nodes:
        return False
    tail = values[DELIMITER_CHIRPS + frame.tail.start :]
    return not frame.tail or 2 * (sound.tails == tail).sum(axis=1).max() > len(tail)


def _slips(reading: Reading, frame: Frame, channel: Channel, first_bad: int) -> Iterator[tuple[int, Reading]]:
    """A jump of more than half the values' spacing is taken for values. Only code and check show where and how far."""
    near, size = frame.blocks[max(0, first_bad - 1) : first_bad + 2], 2**frame.sf
    places = range(DELIMITER_CHIRPS + near[0].first, DELIMITER_CHIRPS + frame.blocks[first_bad].chirps.stop)
    for bins in slip_sizes(channel, near[-1]) * frame.checked:
        moved = (reading.values - bins) % size
        if first_bad + 1 == len(frame.blocks) or as_heard(moved, near[-1], frame.sf):
            for place in places:
                values = np.append(reading.values[:place], moved[place:])
                if all(as_heard(values, block, frame.sf) for block in near) and _is_sound(
                    frame, [as_heard(values, block, frame.sf) for block in frame.blocks], values
                ):
                    yield place, reading.slipped(place, bins, size)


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


def _read_view(view: View, burst: Burst, decoder: Decoder, coherent: bool) -> tuple[View, Chirps] | None:
    """With the chirps behind the preamble, counted from there."""
    frame, size = burst.frame, 2**burst.frame.sf
    preamble = view.offsets[: view.preamble]
    filter = MatchedFilter(view.baseband).around(preamble).calibrated(preamble)
    noise = filter.typical_noise(preamble)
    snr = float(view.paths[: view.preamble].powers.sum()) / view.preamble / noise
    if not snr > readable_snr(frame.sf):
        return None
    reader, lock = Reader(view.baseband, math.sqrt(noise), filter.noise_gain), _lock_of(view, size)
    blocks = (*frame.blocks, *frame.tail_layout)
    options = [after_preamble(frame.sf, opening, blocks, frame.chirp_count).copy() for opening in frame.openings]
    for each, (at, nibble) in product(options, enumerate(divmod(burst.sync_word, 16))):
        value, *others = sync_values(nibble, frame.sf)
        each[at, k.AT_VALUE] = -1 if others else value
    chirps, reading = max(((each, reader.read(lock, each, snr)) for each in options), key=lambda o: o[1].snrs.sum())
    slopes, jumps, reading = chirps[:, k.AT_SLOPE].astype(int), *_without_slip(reading, burst)
    values, whole = _values(reader, reading, frame, decoder), None
    if values is None and coherent:
        whole = reader.read_in_phase(lock, view.preamble, chirps, snr)
        jumps, reading = [], Reading(whole.rows[view.preamble :])
        values = _values(reader, reading, frame, decoder) if reading.has_held_phase else None
    if values is None:
        return None
    known, jumps = Chirps(np.arange(len(values)), values, slopes), [view.preamble + each for each in jumps]
    every = Chirps.at(np.arange(view.preamble)).join(known._replace(indices=view.preamble + known.indices))
    measured = (
        _placed(view, whole.offsets, reader.foreseen(whole, snr)) if whole else _measured(view, reader, reading, jumps)
    )
    filter, noise = (
        MatchedFilter(view.baseband, filter.noise_gain),
        (view.preamble + reading.noises.sum()) / len(view.offsets),
    )
    if coherent and (
        fit := fit_steady(filter, measured.offsets, every, view.preamble, reader.unit, noise, bool(whole))
    ):
        return _placed(view, *fit), known
    if whole:
        return measured, known
    modelled = _modelled(
        view, filter, every.take(slice(view.preamble, None)).take(values == reading.values), jumps, coherent
    )
    return modelled if modelled and _agrees(modelled, reading) else measured, known


def _without_slip(reading: Reading, burst: Burst) -> tuple[list[int], Reading]:
    """With the place of the jump, if just one explains why some blocks are no codewords."""
    frame, heard = burst.frame, reading.values
    bad = next((at for at, block in enumerate(frame.blocks) if not as_heard(heard, block, frame.sf)), None)
    slips = [] if bad is None else list(_slips(reading, frame, burst.channel, bad))
    return ([slips[0][0]], slips[0][1]) if len(slips) == 1 else ([], reading)


def _values(reader: Reader, reading: Reading, frame: Frame, decoder: Decoder) -> np.ndarray | None:
    """Those that were read, as the code mends them. None unless the packet is then sound."""
    values = reading.values
    codewords = list(
        takewhile(bool, (reader.codeword(reading, block, decoder, frame.checked) for block in frame.blocks))
    )
    if len(codewords) < len(frame.blocks) or not _is_sound(frame, codewords, values):
        return None
    for block, codeword in zip(frame.blocks, codewords, strict=True):
        values[DELIMITER_CHIRPS + block.first : DELIMITER_CHIRPS + block.chirps.stop] = (codeword or []) * block.copies
    return values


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
