"""A loud preamble's way to a frame: offsets from the up- and down-chirps' peaks, then the header."""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sfstream.kernels.reading import AT_VALUE, NOISE, SURPRISE_SDS
from sfstream.phy.modem import CODING_RATES, FIRST_BLOCK_CHIRPS
from sfstream.protocols.catalogue import LONGEST_PREAMBLE
from sfstream.protocols.frame import Block, Frame, Kind, Opening
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.channel import Channel, kinds_on
from sfstream.rx.decoding.decoders import Decoder
from sfstream.rx.demodulation.matched_filter import RESPONSE_BINS
from sfstream.rx.items import DELIMITER_CHIRPS, Baseband, Burst, Offsets, Preamble, View
from sfstream.rx.scheduling.acquirer import Found
from sfstream.rx.sync.sync_word import hidden_sync_word, is_wanted, read_sync_word
from sfstream.rx.tracking import priors
from sfstream.rx.tracking.reading import (
    SYNC_STRIDE,
    Lock,
    Reader,
    Reading,
    after_preamble,
    as_heard,
    is_codeword,
    readable_snr,
    run_of,
    slip_sizes,
)

UNDETECTED_CHIRPS = 8  # before a detection, in which its preamble may have begun
AHEAD_CHIRPS = 8  # read past the last preamble chirp, so that its down-chirps are among them even if it ended in a fade
JUDGED_CHIRPS = 16  # the last of a detection, which give its level and its place
NEARNESS = (1 + (RESPONSE_BINS / 2) ** 2) ** -0.5  # falls off more slowly than a peak's side lobes do
WALK_CHIPS = 1.0  # by which the first chirp may lie beside that place, under a drift that the detector did not see
DROP = 30.0  # from a preamble's level to what the sync word leaves near its bin: a side lobe 2.5 bins off has 1/60
FEWEST_IN_A_RUN = 4
SKEW_MARGIN = 1 / 16  # of a chirp: what 80 ppm of unforeseen skew makes of the longest packet
BLOCKS_READ = 3  # enough to tell the two spacings of values apart
NEAR_SHIFTS = {0: 0.9, -1: 0.05, 1: 0.05}  # an echo can move the down-chirps' peak against the up-chirps'


@dataclass(frozen=True)
class DirectSync(Found):
    preamble: Preamble
    frame: Frame | None
    _channel: Channel
    _sync_word: int
    _snr: float
    _offsets: Offsets  # of the preamble, the delimiter and as much of the payload as was read
    _chirps: int  # in the preamble
    _last: Lock
    _reader: Reader
    _unseen_chips: float  # of preamble, before the offsets begin
    error_probability: float = 0.0

    @property
    def channel(self) -> Channel:
        return self._channel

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
        return Burst(self.channel, self.frame, self.sync_word, [view])


def _run_length(run: Reading, level: float) -> int:
    """How many of these chirps, from the first, belong to a run at this level. It may have a faded chirp or two."""
    return int(np.append(0, np.cumsum(np.where(run.are_present & (run.snrs > level / DROP), 1.0, -0.6))).argmax())


def _looks_spaced(reading: Reading) -> bool:
    """Whether its peaks lie whole multiples of four bins apart, as under LDRO. A jump spoils only one of the steps."""
    steps = np.diff(reading.values + reading.offsets.cfo_bins)
    return bool(np.cos(np.pi / 2 * steps).mean() > 0.6)


class DirectAcquisition:
    """Gives up at the first doubt."""

    def __init__(self, preamble: Preamble, channel: Channel, buffer: SampleBuffer, decoder: Decoder) -> None:
        self._preamble, self._channel, self._buffer, self._decoder = preamble, channel, buffer, decoder
        self._size, self._unit, self._noise_gain, self._snr = 2**channel.sf, 0.0, 1.0, 0.0
        self.earliest_chip = math.inf
        self.first_sample = 2 * (math.floor(preamble.start_chip) - (UNDETECTED_CHIRPS + 1) * self._size)

    def _wait(self, first_sample: int, chip: float) -> Generator[int, None, Reader]:
        yield (stop := 2 * math.ceil(chip + self._size / 4))
        baseband = Baseband(self._buffer.view(first_sample, stop), first_sample, self._channel)
        return Reader(baseband, self._unit, self._noise_gain)

    def run(self) -> Generator[int, None, DirectSync | None]:
        if not (lock := (yield from self._find_delimiter())):
            return None
        self._lock = lock
        first = Block(0, FIRST_BLOCK_CHIRPS, self._channel.sf - 2)
        kinds = kinds_on(self._channel)
        plain = next((kind for kind in kinds if kind.header), None)
        reading = yield from self._read(Opening(), [plain.header.block if plain and plain.header else first])
        for kind, opening in self._kinds_by_likelihood(kinds, reading):
            values = None
            if kind.header and kind.frames is None:
                values = self._header(reading, kind.header.block)
                frames: Sequence[Frame] = list(kind.header.frames(values)) if values else []
            else:
                frames = kind.frames if kind.frames is not None else (yield from self._frames_of_modes(kind, opening))
            frames = [each for each in frames if each.blocks[0].columns > 1]
            if found := (yield from self._choose(frames, opening, values or ())):
                return self._result(*found)
        return None

    def _find_delimiter(self) -> Generator[int, None, Lock | None]:
        """A lock on the preamble's last chirp."""
        hint, size, count = self._preamble, self._size, self._preamble.chirps + AHEAD_CHIRPS
        reader = yield from self._wait(self.first_sample, hint.start_chip + count * size)
        steps, zeros = np.arange(hint.chirps), np.zeros(hint.chirps)
        windows = Offsets(hint.start_chip + steps * (size + hint.slope), zeros, zeros)[-JUDGED_CHIRPS:]
        filter = reader.around(windows).calibrated(windows[-2:-1])
        self._unit, self._noise_gain = math.sqrt(filter.noise(windows)[-2:][0]), filter.noise_gain
        if not 0 < self._unit < math.inf:
            return None
        # The detector may have seen a side lobe. Only the preamble's own peak is there in several chirps.
        lasting = np.sort(np.abs(filter.responses(windows, 0, 1, self._unit)[0][:, 0]), axis=0)[-FEWEST_IN_A_RUN:][0]
        start = Lock(hint.start_chip - RESPONSE_BINS[(lasting * NEARNESS).argmax()], 0.0, skew=hint.slope)
        reader = Reader(reader.baseband, self._unit, self._noise_gain)
        while True:
            run = reader.read(start, run_of(range(count), size), lock_sd=WALK_CHIPS)
            self._snr = float(np.sort(run.snrs[: max(FEWEST_IN_A_RUN, hint.chirps)])[-FEWEST_IN_A_RUN])
            length = _run_length(run, self._snr)
            if length < FEWEST_IN_A_RUN:
                return None
            self._snr = float(run.snrs[:length][run.snrs[:length] > self._snr / DROP].mean())
            if self._snr < readable_snr(self._channel.sf) * run.rows[:length, NOISE].mean():
                return None
            self.earliest_chip = min(self.earliest_chip, start.start_chip + size * int(run.are_present.argmax()))
            if length > LONGEST_PREAMBLE + 2:
                return None
            if length + AHEAD_CHIRPS - 1 <= count:
                self._earlier = reader
                return self._lock_by_down_chirps(reader, run.lock(length - min(length, 3)), min(length, 3) - 1)
            count = min(length + (length + 1 >= count) * length // 2, LONGEST_PREAMBLE + 1) + AHEAD_CHIRPS
            reader = yield from self._wait(self.first_sample, start.start_chip + count * size)

    def _lock_by_down_chirps(self, reader: Reader, up: Lock, later: int) -> Lock | None:
        """Up-chirps peak at carrier less delay, and down-chirps at their sum. The run ends `later` chirps on."""
        size, steps, slope = self._size, np.arange(later, later + AHEAD_CHIRPS - 1), up.skew - up.drift
        pulses = up.start_chip - up.cfo_bins + steps * (size + slope)
        windows = Offsets(pulses, *np.zeros((2, len(steps))))
        powers = np.abs(reader.around(windows).spectra(windows, -1)) ** 2
        powers = np.minimum(powers, 4 * self._snr)
        near = powers + np.roll(powers, 1, axis=1)
        pair, peak = np.unravel_index((np.sqrt(near[1:] * near[:-1])).argmax(), (len(steps) - 1, size))
        bins = -((peak - 0.5 + size / 2) % size - size / 2) / 2
        rough = Lock(float(pulses[pair] + bins), float(bins), 0.0, slope)
        # Now that the windows fit, the sync word and the two whole down-chirps show, within a chirp of there.
        ups = reader.read(rough, run_of(range(-3, 1), size, stride=SYNC_STRIDE), self._snr, 1.0)
        downs = reader.read(rough, run_of(range(-1, 3), size, -1), self._snr, 1.0)
        evidence = np.log1p(ups.own_snrs / math.log(size)) + np.log1p(downs.own_snrs)
        first = int((evidence[1:] + evidence[:-1]).argmax())
        snrs = downs.own_snrs[first : first + 2]
        if snrs.sum() < readable_snr(self._channel.sf):
            return None
        sync, lines = Reading(ups.rows[first : first + 2]), pulses[pair] + (first + np.arange(-3, -1)) * (size + slope)
        tones = sync.values + lines - sync.offsets.start_chip + sync.offsets.cfo_bins
        word = read_sync_word(tones.tolist(), sync.own_snrs.tolist(), self._channel)
        if not (word and is_wanted(word.number, self._channel)):
            word = hidden_sync_word(reader, rough, first - 3, self._snr) or word
        if not word:
            return None
        # The last up-chirp gives carrier less delay, and the first down-chirp their sum, with least time for a jump.
        self._word, pulse = word, lines[1] - word.jump_bins
        which = first + int(snrs[0] < min(snrs[1], readable_snr(self._channel.sf)))
        down = downs.offsets[which : which + 1]
        bins = float(down.cfo_bins[0] + down.start_chip[0] - pulse - (1 + which - first) * (size + slope)) / 2
        skew = -priors.chips_per_cycle(self._channel) * (bins + priors.offset_bins(self._channel))
        # Up-chirps show skew less drift. A drift that just cancels the carrier's skew is really an error in tuning.
        is_tied = abs(skew - slope) < 2 * abs(slope) + SURPRISE_SDS * priors.drift_scales(self._channel)[0][0]
        skew = skew if is_tied and priors.chips_per_cycle(self._channel) else slope
        bins -= (3 + which - first) * (drift := skew - slope)
        return Lock(pulse - 2 * (size + slope) + bins, bins, drift, skew)

    def _read(
        self, opening: Opening, blocks: Sequence[Block], count: int = 0, known: Sequence[int] = ()
    ) -> Generator[int, None, Reading]:
        count = count or blocks[-1].chirps.stop
        chip, chirps = self._lock.start_chip, after_preamble(self._channel.sf, opening, tuple(blocks), count).copy()
        chirps[:2, AT_VALUE], chirps[DELIMITER_CHIRPS:, AT_VALUE][: len(known)] = self._word.values, known
        self._reader = yield from self._wait(
            2 * math.floor(chip), chip + (count + DELIMITER_CHIRPS + 1.25) * self._size
        )
        return self._reader.read(self._lock, chirps, self._snr)

    def _header(self, reading: Reading, block: Block) -> list[int] | None:
        """A jump among the down-chirps is first seen here, where the loop may take it for part of the values."""
        slipped = ((reading.values - bins) % self._size for bins in slip_sizes(self._channel, block))
        found = (as_heard(values, block, self._channel.sf) for values in slipped)
        return self._reader.codeword(reading, block, self._decoder) or next(filter(None, found), None)

    def _kinds_by_likelihood(self, kinds: Sequence[Kind], reading: Reading) -> Iterator[tuple[Kind, Opening]]:
        """Those whose opening was read, then the one that has none, then those whose opening has down-chirps."""
        heard = reading.values[DELIMITER_CHIRPS:].tolist()
        options = [(kind, opening) for kind in kinds for opening in kind.openings]
        for kind, opening in options:
            misses = sum(a != b for a, b in zip(heard, opening.values, strict=False))
            if opening.values and not opening.inverted and misses <= 2:
                yield kind, opening
                return
        yield from (option for option in options if not option[1].values)
        for kind, opening in options:
            if opening.inverted:
                chirps = after_preamble(self._channel.sf, opening, (), len(opening.values))
                if (
                    self._reader.read(self._lock, chirps, self._snr).snrs[DELIMITER_CHIRPS:].min()
                    > self._snr / DROP + 4
                ):
                    yield kind, opening

    def _frames_of_modes(self, kind: Kind, opening: Opening) -> Generator[int, None, list[Frame]]:
        """The first copy of the first block tells the mode and the length."""
        reading = yield from self._read(opening, [], FIRST_BLOCK_CHIRPS + max(CODING_RATES))
        heard = reading.values[DELIMITER_CHIRPS + FIRST_BLOCK_CHIRPS :].tolist()
        fitting = (mode for mode in kind.modes if is_codeword(heard[: mode.cr], mode.header_block, mode.sf))
        return [mode.frame(length) for mode in fitting if 1 <= (length := heard[1] & mode.length_mask) <= mode.capacity]

    def _choose(
        self, frames: Sequence[Frame], opening: Opening, header: Sequence[int]
    ) -> Generator[int, None, tuple[Frame, Reading] | None]:
        """The first whose leading blocks are read. Of two that differ in the spacing of values, the values tell."""
        chosen = None
        for frame in frames:
            blocks = [replace(block, copies=1) for block in frame.blocks[: 1 if frame.mode else BLOCKS_READ]]
            reading = yield from self._read(opening, blocks, known=header)
            later = Reading(reading.rows[DELIMITER_CHIRPS + blocks[0].chirps.stop - 1 :])
            is_spaced, has_header = blocks[-1].rows < frame.sf, bool(blocks[0].known_rows)
            suits_spacing = len(blocks) == 1 or _looks_spaced(later) == is_spaced
            if has_header and suits_spacing and frame is frames[0]:
                return frame, reading  # its later blocks may be damaged, and still be mended
            if all(self._reader.codeword(reading, block, self._decoder) for block in blocks[has_header:]):
                chosen = frame, reading
                if suits_spacing:
                    break
        return chosen

    def _result(self, frame: Frame, reading: Reading) -> DirectSync:
        channel, size = self._channel, self._size
        room = int((self._lock.start_chip - self.first_sample / 2) / size)
        run = self._earlier.read(self._lock, run_of(range(0, -room, -1), size), self._snr)
        chirps = max(FEWEST_IN_A_RUN, _run_length(run, self._snr))
        whole = Reading(np.concatenate([run.rows[chirps - 1 :: -1], reading.rows]))
        word = self._word.number
        found = frame if is_wanted(word, channel) else None
        first = whole.lock(0)
        unseen = round(max(0, first.start_chip - first.cfo_bins - self.earliest_chip) / size) * (chirps == room)
        return DirectSync(
            self._preamble,
            found,
            channel,
            word,
            self._snr,
            whole.offsets,
            chirps,
            whole.lock(-1),
            self._reader,
            unseen * (size + self._lock.skew),
        )
