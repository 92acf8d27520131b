"""Naming a frame from several gateways' masks at once."""

import math
from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from sfstream.protocols.frame import Kind
from sfstream.rx import work
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.decoding.decoders import Decoder
from sfstream.rx.scheduling.acquirer import at_once
from sfstream.rx.scheduling.clocks import Expectation
from sfstream.rx.statistics import log_sum
from sfstream.rx.sync.frame_sync import KEPT_LLR, MOST_MASKS, FrameHypothesis
from sfstream.rx.sync.naming import Tracks, name_frame
from sfstream.rx.sync.tracked_sync import FrameSync, MaskTracks
from sfstream.rx.tracking.priors import TUNING_SD, crystal_sd_bins

RETUNED = 0.03  # the chance that a gateway's frequency has moved since the last packet
SURE_LAG = 0.8  # a gateway whose masks cannot be lined up as surely as this would do harm
ASTRAY_LLR = -7.0  # that a packet lies whole chirps from where the clocks put it, against that it lies there

_Place = tuple[int, Kind]  # chirps after the expected start of the payload


class Member(NamedTuple):
    """One gateway's view of what may be the packet."""

    sync: FrameSync
    buffer: SampleBuffer
    expected: Expectation

    def masks(self, kinds: Sequence[Kind]) -> dict[_Place, FrameHypothesis]:
        sync = self.sync
        first = round((sync.chip(0) - self.expected.chip) / self.expected.size) - sync.hypothesis.end
        return {(first + mask.end, mask.kind): mask for mask in sync.rivals or [sync.hypothesis] if mask.kind in kinds}


class _Together(NamedTuple):
    place: _Place
    masks: dict[int, FrameHypothesis]  # by the number of their member. One that has dropped this place has none.
    llr: float


def _lined_up(members: Sequence[Member], kinds: Sequence[Kind]) -> list[_Together]:
    """The masks that can be one, likeliest first. Where the clocks cannot line gateways up, their masks must."""
    sets: dict[_Place, _Together] = {}
    nowhere, leader = 0.0, None  # the LLR of a place that no member so far has kept
    for number in sorted(range(len(members)), key=lambda number: -members[number].sync.strength):
        if not (own := members[number].masks(kinds)):
            continue
        expected, dropped = members[number].expected, max(mask.llr for mask in own.values()) - KEPT_LLR
        slack = (expected.tolerance + leader.tolerance) / expected.size + 0.5 if leader else 0
        by_lag = {0: [max((each.llr for each in sets.values()), default=0) + dropped]}
        for ((chirps, kind), mask), each in product(own.items(), sets.values()):
            if kind == each.place[1]:
                by_lag.setdefault(chirps - each.place[0], []).append(each.llr + mask.llr)
        llrs = {lag: log_sum(each) + ASTRAY_LLR * (abs(lag) > slack) for lag, each in by_lag.items()}
        if llrs[lag := max(llrs, key=llrs.__getitem__)] < log_sum(list(llrs.values())) + math.log(SURE_LAG):
            continue
        own = {(chirps - lag, kind): mask for (chirps, kind), mask in own.items()}
        for place in [*sets, *(place for place in own if place not in sets)]:
            _, masks, llr = sets.get(place, _Together(place, {}, nowhere))
            more = {number: own[place]} if place in own else {}
            sets[place] = _Together(place, masks | more, llr + (_llr(more) if more else dropped))
        nowhere, leader = nowhere + dropped, leader or expected
    best = sorted(sets.values(), key=lambda each: -each.llr)[:MOST_MASKS]
    tied = [(each, _with_carriers_tied(each.masks, members)) for each in best]
    ranked = sorted(
        (_Together(each.place, masks, each.llr + _llr(masks) - _llr(each.masks)) for each, masks in tied),
        key=lambda each: -each.llr,
    )
    return [each for each in ranked if each.llr > ranked[0].llr - KEPT_LLR]


def _llr(masks: Mapping[int, FrameHypothesis]) -> float:
    return sum(mask.llr for mask in masks.values())


def _with_carriers_tied(masks: Mapping[int, FrameHypothesis], members: Sequence[Member]) -> dict[int, FrameHypothesis]:
    """The gateways' crystals differ as they did last time, so each one's integer ambiguity tells of the others'."""
    tied, channel = dict(masks), members[0].sync.channel
    carriers = {n: masks[n].cfo_bins - members[n].expected.cfo_bins for n in masks if members[n].expected.is_sharp}
    sd, spread = max(2 * TUNING_SD * channel.freq_hz * channel.chirp_s, 1), crystal_sd_bins(channel)
    for number, bins in carriers.items():
        if len(carriers) < 2 or not members[number].sync.rivals:
            continue
        llrs, mask = np.zeros(len(bins)), masks[number]
        for other in carriers.keys() - {number}:
            near = np.exp(-((np.subtract.outer(bins, carriers[other]) / sd) ** 2) / 2) @ masks[other].cfo_probabilities
            llrs += np.log(RETUNED + (1 - RETUNED) * near * max(spread / sd, 1))
        odds = mask.cfo_probabilities * np.exp(llrs)
        gain, order = math.log(odds.sum()), np.argsort(-odds)
        cfos = mask.cfo_bins[order], (mask.cfo_llrs + llrs - gain / 2)[order], odds[order] / odds.sum()
        # Each pair's evidence is in both of its members.
        tied[number] = replace(
            mask, cfo_bins=cfos[0], cfo_llrs=cfos[1], cfo_probabilities=cfos[2], llr=mask.llr + gain / 2
        )
    return tied


def name_together(members: Sequence[Member], kinds: Sequence[Kind], decoder: Decoder) -> dict[int, FrameSync]:
    """The members' syncs, by their numbers, under the frame of these kinds that they make out together, if any."""
    if not (sets := _lined_up(members, kinds)):
        return {}
    syncs = {number: members[number].sync for each in sets for number in each.masks}
    tracks, leader = {number: MaskTracks(sync) for number, sync in syncs.items()}, next(iter(sets[0].masks.values()))
    joint = {
        replace(leader, end=leader.end + chirps - sets[0].place[0], kind=kinds[kinds.index(kind)], llr=llr): masks
        for (chirps, kind), masks, llr in sets
    }
    spread = max(mask.end - syncs[number].hypothesis.end for each in sets for number, mask in each.masks.items())

    def listen(heard: int) -> Generator[int, None, Tracks]:
        yield 0  # the samples have all come
        filters = {number: sync.filter_for(members[number].buffer, heard + spread) for number, sync in syncs.items()}
        return lambda mask: [replace(tracks[n][own], filter=filters[n]) for n, own in joint[mask].items()]

    snr = sum(sync.snr for sync in syncs.values())
    significance = sum(max(sync.promise, 0) for sync in syncs.values())
    with work.allowance(math.sqrt(len(syncs)) * work.step_s(leader.end * members[0].sync.channel.chirp_s)):
        named = at_once(name_frame(list(joint), snr, significance, listen, decoder))
    if not named:
        return {}
    (mask, frame, llr, first), error = named
    shared: dict[str, Any] = {"frame": frame, "llr": llr / len(joint[mask]), "error_probability": error}
    shared["columns"] = first.usable if first else {}
    return {n: replace(syncs[n], hypothesis=own, track=tracks[n][own], **shared) for n, own in joint[mask].items()}
