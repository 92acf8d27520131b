"""A loud preamble's way to a frame: its delimiter, then the header."""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from sfstream.kernels.reading import AT_VALUE, PRESENT_SNR
from sfstream.phy.modem import CODING_RATES, FIRST_BLOCK_CHIRPS
from sfstream.protocols.frame import Block, Frame, Kind, Opening
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.channel import Channel, kinds_on
from sfstream.rx.decoding.decoders import Decoder
from sfstream.rx.items import DELIMITER_CHIRPS, Preamble
from sfstream.rx.sync.delimiter import DROP, DelimiterSearch
from sfstream.rx.sync.direct_sync import DirectSync
from sfstream.rx.sync.sync_word import is_wanted
from sfstream.rx.tracking.jumps.slips import slipped_codeword
from sfstream.rx.tracking.read_values import codeword, is_codeword
from sfstream.rx.tracking.reading import FOLLOWED_CHIRPS, Reading, after_preamble

BLOCKS_READ = 3  # enough to tell the two spacings of values apart
SPACED, SPACING_STEPS = 0.6, 10  # of the most, for values four bins apart: others reach it once in 200 over so many


def _looks_spaced(reading: Reading, first: int) -> bool:
    """Whether its peaks lie whole multiples of four bins apart, as under LDRO. A jump spoils only one of the steps."""
    peaks = (reading.values + reading.offsets.cfo_bins)[DELIMITER_CHIRPS + first - 1 :].tolist()
    return sum(math.cos(math.pi / 2 * (b - a)) for a, b in pairwise(peaks)) > SPACED * (len(peaks) - 1)


class DirectAcquisition:
    """Reads loosely, then in phase, and gives up if both leave doubt."""

    def __init__(
        self, preamble: Preamble, channel: Channel, buffer: SampleBuffer, decoder: Decoder, coherent: bool
    ) -> None:
        self._preamble, self._channel, self._buffer, self._decoder = preamble, channel, buffer, decoder
        self._coherent, self.is_locked = coherent, False
        self._header_reading: Reading | None = None  # if it needs no mending, later chirps are read on from it
        self._size, self.delimiter = 2**channel.sf, DelimiterSearch(preamble, channel, buffer)

    def run(self) -> Generator[int, None, DirectSync | None]:
        if not (lock := (yield from self.delimiter.run())):
            return None
        self._lock, self._in_phase, self.is_locked = lock, False, True
        if (found := (yield from self._identify())) or not self._coherent:
            return found
        self._in_phase = True
        return (yield from self._identify())

    def _identify(self) -> Generator[int, None, DirectSync | None]:
        first = Block(0, FIRST_BLOCK_CHIRPS, self._channel.sf - 2)
        kinds = kinds_on(self._channel)
        plain = next((kind for kind in kinds if kind.header), None)
        reading = yield from self._read(Opening(), [plain.header.block if plain and plain.header else first])
        for kind, opening in self._kinds_by_likelihood(kinds, reading):
            values, self._header_reading = None, None
            if kind.header and kind.frames is None:
                block = kind.header.block
                values = codeword(self._reader, reading, block, self._decoder) or slipped_codeword(
                    reading, block, self._channel
                )
                frames: Sequence[Frame] = list(kind.header.frames(values)) if values else []
                if reading.stopped and values == reading.values[DELIMITER_CHIRPS + block.first :].tolist():
                    self._header_reading = reading
            else:
                frames = kind.frames if kind.frames is not None else (yield from self._frames_of_modes(kind, opening))
            frames = [each for each in frames if each.blocks[0].columns > 1]
            if found := (yield from self._choose(frames, opening, values or ())):
                return self._result(*found) if found[1].has_held_phase else None
        return None

    def _read(
        self, opening: Opening, blocks: Sequence[Block], count: int = 0, known: Sequence[int] = ()
    ) -> Generator[int, None, Reading]:
        count = count or blocks[-1].chirps.stop
        chip, chirps = self._lock.start_chip, after_preamble(self._channel.sf, opening, tuple(blocks), count).copy()
        chirps[:2, AT_VALUE], chirps[DELIMITER_CHIRPS:, AT_VALUE][: len(known)] = self.delimiter.word.values, known
        preamble = min(FOLLOWED_CHIRPS, self.delimiter.chirps) * self._in_phase
        self._reader = yield from self.delimiter.wait(
            2 * math.floor(chip - preamble * self._size), chip + (count + DELIMITER_CHIRPS + 1.25) * self._size
        )
        if preamble:
            return Reading(self._reader.read_in_phase(self._lock, preamble, chirps, self.delimiter.snr).rows[preamble:])
        if known and self._header_reading:
            return self._reader.read_on(self._header_reading, chirps)
        return self._reader.read(self._lock, chirps, self.delimiter.snr)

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
                snrs = self._reader.read(self._lock, chirps, self.delimiter.snr).snrs[DELIMITER_CHIRPS:]
                if snrs.min() > self.delimiter.snr / DROP + PRESENT_SNR / 2:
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
        """The one with most of its leading blocks read. Of two that differ in the spacing of values, the values tell.

        A header vouches for a frame, so then a fade may spoil a block.
        """
        chosen, most = None, 0.0
        for frame in frames:
            blocks = [replace(block, copies=1) for block in frame.blocks[: 1 if frame.mode else BLOCKS_READ]]
            is_spaced, has_header = blocks[-1].rows < frame.sf, bool(blocks[0].known_rows)
            first_stop = blocks[0].chirps.stop
            if has_header and frame is frames[0]:  # its later blocks may be damaged, and still be mended
                count = min(first_stop + SPACING_STEPS, blocks[-1].chirps.stop)
                reading = yield from self._read(opening, blocks, count, header)
                if len(blocks) == 1 or _looks_spaced(reading, first_stop) == is_spaced:
                    return frame, reading
            reading = yield from self._read(opening, blocks, known=header)
            suits_spacing = len(blocks) == 1 or _looks_spaced(reading, first_stop) == is_spaced
            read = [bool(codeword(self._reader, reading, block, self._decoder)) for block in blocks[has_header:]]
            if all(read) and suits_spacing:
                return frame, reading
            share = 1.0 if all(read) else has_header * sum(read) / len(read)
            if share >= most:
                chosen, most = (frame, reading) if share > most or all(read) else None, share
        return chosen

    def _result(self, frame: Frame, reading: Reading) -> DirectSync:
        (run, unseen_chips), word = self.delimiter.preamble_before(self._lock), self.delimiter.word.number
        whole = Reading(np.concatenate([run.rows, reading.rows]))
        found = frame if is_wanted(word, self._channel) else None
        place = whole.offsets, len(run.rows), whole.lock(-1), unseen_chips
        begun = reading if reading.stopped and frame.openings == (Opening(),) else None
        return DirectSync(self._preamble, found, self._reader, word, self.delimiter.snr, *place, begun)
