"""A frame that was read directly, and the burst that it becomes."""

import math
from dataclasses import dataclass

import numpy as np

from sfstream.protocols.frame import Frame
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.channel import Channel
from sfstream.rx.items import DELIMITER_CHIRPS, Baseband, Burst, Offsets, Preamble, View
from sfstream.rx.scheduling.acquirer import Found
from sfstream.rx.tracking.reading import Begun, Lock, Reader, Reading

SKEW_MARGIN = 1 / 16  # of a chirp: what 80 ppm of unforeseen skew makes of the longest packet
NEAR_SHIFTS = {0: 0.9, -1: 0.05, 1: 0.05}  # an echo can move the down-chirps' peak against the up-chirps'


@dataclass(frozen=True)
class DirectSync(Found):
    preamble: Preamble
    frame: Frame | None
    _reader: Reader
    _sync_word: int
    _snr: float
    _offsets: Offsets  # of the preamble, the delimiter and as much of the payload as was read
    _chirps: int  # in the preamble
    _last: Lock
    _unseen_chips: float  # of preamble, before the offsets begin
    _begun: Reading | None  # if the rest of the packet can be read on from it
    error_probability: float = 0.0

    @property
    def channel(self) -> Channel:
        return self._reader.baseband.channel

    @property
    def sync_word(self) -> int:
        return self._sync_word

    @property
    def is_foreign(self) -> bool:
        return self.frame is None

    @property
    def is_clear(self) -> bool:
        return True

    @property
    def snr(self) -> float:
        return self._snr

    @property
    def strength(self) -> float:
        return self._snr * self._chirps

    @property
    def cfo_bins(self) -> float:
        return float(self._offsets.cfo_bins[self._chirps + DELIMITER_CHIRPS])

    @property
    def start_chip(self) -> float:
        return float(self._offsets.start_chip[0]) - self._unseen_chips

    @property
    def first_sample(self) -> int:
        return 2 * (math.floor(self._offsets.start_chip[0]) - 2**self.channel.sf)

    @property
    def last_sample(self) -> int:
        return 2 * math.ceil(self.end_chip + 2**self.channel.sf * SKEW_MARGIN)

    def chip(self, index: int) -> float:
        index += self._chirps + DELIMITER_CHIRPS
        beyond = max(0, index + 1 - len(self._offsets))
        return float(self._offsets.start_chip[index - beyond]) + beyond * (2**self.channel.sf + self._last.skew)

    def burst(self, buffer: SampleBuffer) -> Burst:
        assert self.frame
        count, last, size = self._chirps + DELIMITER_CHIRPS + self.frame.chirp_count, self._last, 2**self.channel.sf
        read, steps = self._offsets[:count], np.arange(1, 1 + count - len(self._offsets))
        starts = np.append(read.start_chip, last.start_chip + steps * (size + last.skew))
        offsets = Offsets(starts, np.append(read.cfo_bins, last.cfo_bins + 0 * steps), np.zeros(count))
        baseband = Baseband(buffer.read(self.first_sample, self.last_sample), self.first_sample, self.channel)
        view = View(baseband, self.start_chip, self._chirps, offsets, self._reader.paths(self._snr, count), NEAR_SHIFTS)
        begun = self._begun and Begun(self._begun, self._snr, self._reader.unit, self._reader.noise_gain)
        return Burst(self.channel, self.frame, self.sync_word, [view], reading=begun)
