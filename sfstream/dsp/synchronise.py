"""One detection's way to a known frame, written as a generator that says which sample it waits for."""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfstream.dsp.acquire import acquire, as_detected, endings, margin_chirps, run_of
from sfstream.dsp.buffer import SampleBuffer
from sfstream.dsp.capture import Capture
from sfstream.dsp.confirm import Preamble
from sfstream.dsp.fit import Fit, Fitter
from sfstream.dsp.identify import Guess, Identifier, opening_kinds
from sfstream.dsp.mask import Sighting, likeliest_slip, slide_mask
from sfstream.dsp.reception import SURE, Reception, payload_chirps
from sfstream.dsp.statistics import log_sum
from sfstream.dsp.track import Chirps
from sfstream.phy.modem import FIRST_BLOCK_CHIRPS
from sfstream.protocols.frame import Frame
from sfstream.records import Channel

MASK_CHIRPS = 13  # sync word, down-chirps and first block
# Payload chirps heard at each attempt; the last covers the longest superblock.
ATTEMPTS = tuple(FIRST_BLOCK_CHIRPS + chirps for chirps in (16, 32, 64, 128, 256))
PURSUED_NATS = 3.0  # preamble and mask must be this unlikely in a second of noise to earn more work
DECISIVE_NATS = 9.0
DEEP_BELOW_POWER = 4.0
STILL_GOING_CHIRPS = 4


class Lock(NamedTuple):
    reception: Reception
    frame: Frame
    sync_word: int
    evidence: float  # ln of the odds for the frame, against a preamble that nothing follows
    doubt: float  # the chance that it is another frame


class Synchroniser:
    def __init__(self, preamble: Preamble, channel: Channel, buffer: SampleBuffer, spans: Sequence[float]) -> None:
        self.preamble, self._channel, self._buffer, self._spans = preamble, channel, buffer, spans
        self.earliest_chip = preamble.start_chip  # of a preamble too long for one window
        self._size = 2**channel.sf

    @property
    def first_sample(self) -> int:
        return 2 * (math.floor(self.preamble.start_chip) - (margin_chirps(self.preamble) + 1) * self._size)

    def _capture(self, stop_chip: float, noise_gain: float = 1.0) -> Generator[int, None, Capture]:
        stop = 2 * math.ceil(stop_chip + self._size / 2)
        yield stop
        return Capture(self._buffer.read(self.first_sample, stop), self.first_sample, self._channel.sf, noise_gain)

    def _acquire(self) -> Generator[int, None, tuple[Capture, Fit | None]]:
        while True:
            margin, chirps = margin_chirps(self.preamble), self.preamble.chirps
            capture = yield from self._capture(self.preamble.start_chip + (chirps + margin + MASK_CHIRPS) * self._size)
            fit = acquire(capture, self.preamble, self._channel, self._spans)
            if fit is None or self._surprise(fit) < 0:
                return capture, None
            if run_of(fit).start > 0:
                self.earliest_chip = fit.track.chip(run_of(fit).start)
            if run_of(fit).stop <= chirps + 2 * margin - STILL_GOING_CHIRPS:
                return capture, fit
            # The preamble runs on: move the window to the end of what has been seen.
            self.preamble = as_detected(self.preamble, fit.track, range(2 * margin, 2 * margin + chirps))

    def _surprise(self, fit: Fit) -> float:
        """The fit's odds, less the cells in delay and time that noise gets to try each second."""
        return fit.evidence - math.log(self._size / self._channel.chirp_s / self.preamble.chirps * 4)

    def _sight(self, capture: Capture, fit: Fit) -> list[Sighting]:
        kinds, words = opening_kinds(self._channel), self._channel.sync_words
        sightings = slide_mask(capture, endings(capture, self.preamble, fit, self._spans), kinds, words)
        if abs(slip := likeliest_slip(sightings[0])) > self._size / 16:
            # The windows were cutting chirps badly; look again from the right place.
            track = fit.track.slipped(slip, fit.chirps.times.mean())
            known = fit.chirps.take(fit.chirps.times < max(sightings[0].sync_time, fit.chirps.times[3]))
            fit = Fitter(capture, track, known).fit(fit.span)
            sightings = slide_mask(capture, endings(capture, self.preamble, fit, self._spans), kinds, words)
        return sightings

    def _reception(self, capture: Capture, sighting: Sighting, sure: bool) -> Reception:
        """With the mask's chirps in its fit, if their place and slip are certain."""
        fit, time, opening = sighting.fit, sighting.sync_time, sighting.opening
        start = run_of(fit).start or round((self.earliest_chip - fit.track.chip(0)) / self._size)
        slopes = np.array([-1 if index in opening.inverted else 1 for index in range(len(opening.values))], int)
        first_block = payload_chirps(capture.sf, 0, range(len(slopes)), np.array(opening.values, int), slopes)
        mask = Chirps.at(np.arange(4), [*sighting.sync_chirps, 0, 0], [1, 1, -1, -1]).join(first_block)
        before = fit.chirps.times < time
        fit = replace(fit, chirps=fit.chirps.take(before), gains=fit.gains[before])
        reception = Reception(capture, fit, start, time, mask, sighting.slips).centred()
        if sure and reception.slips[0] >= math.log(SURE):
            return reception.follow(mask.later(time), self._spans)
        return reception.refitted(reception.fit)

    def run(self) -> Generator[int, None, Lock | None]:
        """Ends as soon as the frame is known; its samples may still be arriving."""
        capture, fit = yield from self._acquire()
        if fit is None:
            return None
        sightings = self._sight(capture, fit)
        if sightings[0].sync_word is None or self._surprise(fit) + sightings[0].evidence < PURSUED_NATS:
            return None
        sightings = [sighting for sighting in sightings if sighting.sync_word is not None]
        alone = len(sightings) == 1 or sightings[0].evidence - sightings[1].evidence > DECISIVE_NATS
        receptions = {id(s): self._reception(capture, s, alone and s is sightings[0]) for s in sightings}
        spread = max(sighting.sync_time for sighting in sightings) - sightings[0].sync_time
        for heard in self._attempts(sightings, fit.power):
            capture = yield from self._capture(receptions[id(sightings[0])].chip(heard + spread), capture.noise_gain)
            receptions = {key: replace(reception, capture=capture) for key, reception in receptions.items()}
            identifier = Identifier(self._channel, [receptions[id(sightings[0])]], sightings, heard)
            guesses = identifier.guesses()
            best, lead = _winner(guesses)
            if lead < DECISIVE_NATS and any(s.fit.locked for s in sightings) and fit.power < DEEP_BELOW_POWER:
                guesses += identifier.deep_guesses({key: [r] for key, r in receptions.items()}, self._spans)
                best, lead = _winner(guesses)
            if lead >= DECISIVE_NATS:
                break
        if best is None or best.frame is None or best.sighting.sync_word is None or best.evidence < 0:
            return None
        doubt = 1 / (1 + math.exp(min(lead, 100)))
        return Lock(receptions[id(best.sighting)], best.frame, best.sighting.sync_word, best.evidence, doubt)

    def _attempts(self, sightings: Sequence[Sighting], power: float) -> Sequence[int]:
        if all(sighting.kind in ("lora", "ostinato") for sighting in sightings):
            return ATTEMPTS[:1]
        # A column needs some energy before trying is worth the time.
        return [heard for heard in ATTEMPTS[:-1] if power * (heard - FIRST_BLOCK_CHIRPS) / 8 >= 4] + [ATTEMPTS[-1]]


def _winner(guesses: Sequence[Guess]) -> tuple[Guess | None, float]:
    """The likeliest frame, and by how many nats it leads all others and no frame at all."""
    distinct = {
        (g.sighting.sync_time, g.frame or index): g for index, g in enumerate(sorted(guesses, key=lambda g: g.evidence))
    }
    best = max((g for g in distinct.values() if g.frame), key=lambda g: g.evidence, default=None)
    if best is None:
        return None, -math.inf
    return best, best.evidence - log_sum([0.0, *(g.evidence for g in distinct.values() if g is not best)])
