"""A loud preamble's end, its sync word, and the offsets that the up- and down-chirps' peaks give together."""

import math
from collections.abc import Generator
from itertools import accumulate

import numpy as np

from sfstream.kernels.reading import SURPRISE_SDS
from sfstream.protocols.catalogue import LONGEST_PREAMBLE
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.channel import Channel, chips_per_cycle
from sfstream.rx.demodulation.matched_filter import RESPONSE_BINS
from sfstream.rx.items import Baseband, Offsets, Preamble
from sfstream.rx.sync.sync_word import hidden_sync_word, is_wanted, read_sync_word
from sfstream.rx.tracking import priors
from sfstream.rx.tracking.reading import (
    SYNC_STRIDE,
    Lock,
    Reader,
    Reading,
    readable_snr,
    run_of,
)

UNDETECTED_CHIRPS = 8  # before a detection, in which its preamble may have begun
AHEAD_CHIRPS = 8  # read past the last preamble chirp, so that its down-chirps are among them even if it ended in a fade
PLACING_CHIRPS = 16  # the last of a detection, which give its level and its place
NEARNESS = (1 + (RESPONSE_BINS / 2) ** 2) ** -0.5  # falls off more slowly than a peak's side lobes do
WALK_CHIPS = 1.0  # by which the first chirp may lie beside that place, under a drift that the detector did not see
DROP = 30.0  # from a preamble's level to what the sync word leaves near its bin: a side lobe 2.5 bins off has 1/60
FEWEST_IN_A_RUN, SHORTEST_PREAMBLE = 4, 6


def _run_length(run: Reading, level: float) -> int:
    """How many of these chirps, from the first, belong to a run at this level. It may have a faded chirp or two."""
    belong = (run.are_present & (run.snrs > level / DROP)).tolist()
    totals = [0, *accumulate(5 if each else -3 for each in belong)]
    return totals.index(max(totals))


class DelimiterSearch:
    """Once `run` has given a lock, `snr`, `word` and about as many `chirps` of preamble are the packet's."""

    def __init__(self, preamble: Preamble, channel: Channel, buffer: SampleBuffer) -> None:
        self._preamble, self._channel, self._buffer = preamble, channel, buffer
        self._size, self._unit, self._noise_gain, self.snr = 2**channel.sf, 0.0, 1.0, 0.0
        self.earliest_chip = math.inf
        self.is_payload = (
            False  # a readable run, too short for a preamble and with no down-chirps: a value that repeats
        )
        self.first_sample = 2 * (math.floor(preamble.start_chip) - (UNDETECTED_CHIRPS + 1) * self._size)

    def wait(self, first_sample: int, chip: float) -> Generator[int, None, Reader]:
        yield (stop := 2 * math.ceil(chip + self._size / 4))
        baseband = Baseband(self._buffer.view(first_sample, stop), first_sample, self._channel)
        return Reader(baseband, self._unit, self._noise_gain)

    def run(self) -> Generator[int, None, Lock | None]:
        """A lock on the preamble's last chirp."""
        hint, size, count = self._preamble, self._size, self._preamble.chirps + AHEAD_CHIRPS
        reader = yield from self.wait(self.first_sample, hint.start_chip + count * size)
        steps, zeros = np.arange(hint.chirps), np.zeros(hint.chirps)
        windows = Offsets(hint.start_chip + steps * (size + hint.slope), zeros, zeros)[-PLACING_CHIRPS:]
        filter = reader.around(windows).calibrated(windows[-2:-1])
        self._unit, self._noise_gain = math.sqrt(filter.noise(windows)[-2:][0]), filter.noise_gain
        if not 0 < self._unit < math.inf:
            return None
        # The detector may have seen a side lobe. Only the preamble's own peak is there in several chirps.
        sizes = np.abs(filter.responses(windows, 0, 1, self._unit)[0][:, 0])
        lasting = np.sort(sizes, axis=0)[-FEWEST_IN_A_RUN:][0]
        place = (lasting * NEARNESS).argmax()
        # Before the preamble begins, other peaks would lead the loop astray.
        if early := int((sizes[:, place] > lasting[place] / 2).argmax()):
            early += hint.chirps - len(windows)
        start = Lock(hint.start_chip + early * (size + hint.slope) - RESPONSE_BINS[place], 0.0, skew=hint.slope)
        count -= early
        reader = Reader(reader.baseband, self._unit, self._noise_gain)
        while True:
            run = reader.read(start, run_of(range(count), size), lock_sd=WALK_CHIPS)
            self.snr = float(np.sort(run.snrs[: max(FEWEST_IN_A_RUN, hint.chirps - early)])[-FEWEST_IN_A_RUN])
            length = _run_length(run, self.snr)
            if length < FEWEST_IN_A_RUN:
                return None
            self.snr = float(run.snrs[:length][run.snrs[:length] > self.snr / DROP].mean())
            if self.snr < readable_snr(self._channel.sf) * run.noises[:length].mean():
                return None
            self.earliest_chip = min(self.earliest_chip, start.start_chip + size * int(run.are_present.argmax()))
            if length > LONGEST_PREAMBLE + 2:
                return None
            if length + AHEAD_CHIRPS - 1 <= count:
                self._reader, self.chirps = reader, length
                return self._lock_by_down_chirps(reader, run.lock(length - min(length, 3)), min(length, 3) - 1)
            count = min(length + (length + 1 >= count) * length // 2, LONGEST_PREAMBLE + 1) + AHEAD_CHIRPS
            reader = yield from self.wait(self.first_sample, start.start_chip + count * size)

    def _lock_by_down_chirps(self, reader: Reader, up: Lock, later: int) -> Lock | None:
        """Up-chirps peak at carrier less delay, and down-chirps at their sum. The run ends `later` chirps on."""
        size, steps, slope = self._size, np.arange(later, later + AHEAD_CHIRPS - 1), up.skew - up.drift
        pulses = up.start_chip - up.cfo_bins + steps * (size + slope)
        windows = Offsets(pulses, *np.zeros((2, len(steps))))
        powers = np.minimum(np.abs(reader.around(windows).spectra(windows, -1)) ** 2, np.float32(4 * self.snr))
        near = powers + np.concatenate([powers[:, -1:], powers[:, :-1]], axis=1)
        pair, peak = divmod(int((near[1:] * near[:-1]).argmax()), size)
        bins = -((peak - 0.5 + size / 2) % size - size / 2) / 2
        rough = Lock(float(pulses[pair] + bins), float(bins), 0.0, slope)
        # Now that the windows fit, the sync word and the two whole down-chirps show, within a chirp of there.
        ups = reader.read(rough, run_of(range(-3, 1), size, stride=SYNC_STRIDE), self.snr, 1.0)
        downs = reader.read(rough, run_of(range(-1, 3), size, -1), self.snr, 1.0)
        evidence = np.log1p(ups.own_snrs / math.log(size)) + np.log1p(downs.own_snrs)
        first = int((evidence[1:] + evidence[:-1]).argmax())
        snrs = downs.own_snrs[first : first + 2]
        if snrs.sum() < readable_snr(self._channel.sf):
            self.is_payload = self.chirps < SHORTEST_PREAMBLE
            return None
        sync, lines = Reading(ups.rows[first : first + 2]), pulses[pair] + (first + np.arange(-3, -1)) * (size + slope)
        tones = sync.values + lines - sync.offsets.start_chip + sync.offsets.cfo_bins
        word = read_sync_word(tones.tolist(), sync.own_snrs.tolist(), self._channel)
        if not (word and is_wanted(word.number, self._channel)):
            word = hidden_sync_word(reader, rough, first - 3, self.snr) or word
        if not word:
            return None
        # The last up-chirp gives carrier less delay, and the first down-chirp their sum, with least time for a jump.
        self.word, pulse = word, lines[1] - word.jump_bins
        which = first + int(snrs[0] < min(snrs[1], readable_snr(self._channel.sf)))
        down = downs.offsets[which : which + 1]
        bins = float(down.cfo_bins[0] + down.start_chip[0] - pulse - (1 + which - first) * (size + slope)) / 2
        skew = -chips_per_cycle(self._channel) * (bins + priors.offset_bins(self._channel))
        # Up-chirps show skew less drift. A drift that just cancels the carrier's skew is really an error in tuning.
        is_tied = abs(skew - slope) < 2 * abs(slope) + SURPRISE_SDS * priors.drift_scales(self._channel)[0][0]
        skew = skew if is_tied and chips_per_cycle(self._channel) else slope
        bins -= (3 + which - first) * (drift := skew - slope)
        return Lock(pulse - 2 * (size + slope) + bins, bins, drift, skew)

    def preamble_before(self, lock: Lock) -> tuple[Reading, float]:
        """Its chirps in order of time, as far as there are samples, and the chips that it lasted before those."""
        size, room = self._size, int((lock.start_chip - self.first_sample / 2) / self._size)
        run = self._reader.read(lock, run_of(range(0, -room, -1), size), self.snr)
        chirps = max(FEWEST_IN_A_RUN, _run_length(run, self.snr))
        first = run.lock(chirps - 1)
        unseen = round(max(0, first.start_chip - first.cfo_bins - self.earliest_chip) / size) * (chirps == room)
        return Reading(run.rows[chirps - 1 :: -1]), unseen * (size + lock.skew)
