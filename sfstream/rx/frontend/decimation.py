"""The resampler's filter by fast convolution, for rates that are a whole multiple of two samples per chip."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from sfstream.kernels.decimation import POINTS, join_strands, strand_spectra
from sfstream.kernels.fft import matched_response, twiddles
from sfstream.kernels.lanes import LANES, aligned
from sfstream.rx.frontend.resampling import polyphase_bank
from sfstream.rx.frontend.shared import SharedWork
from sfstream.rx.frontend.tape import Tape

DECIMATIONS = range(3, 65)  # a step of two has a quicker filter of its own, and longer responses outgrow the cache
CACHED_STRANDS = 128  # their spectra fill 256 kB


def can_decimate(rate_hz: float, bandwidth_hz: float) -> bool:
    step = rate_hz / (2 * bandwidth_hz)
    return step == int(step) and int(step) in DECIMATIONS


class Decimator:
    """Gives what `Resampler` does, in blocks on a fixed grid. The wide band's transforms serve every frequency."""

    def __init__(self, rate_hz: float, offset_hz: float, bandwidth_hz: float, start: int, shared: SharedWork) -> None:
        self._step = step = round(rate_hz / (2 * bandwidth_hz))
        self._shared, self._start, self._tape = shared, start, Tape()
        shared.join(self)
        taps, cycles_per_sample = polyphase_bank(2 * step)[0, ::2], -offset_hz / rate_hz
        lead = len(taps) // 2 - 1
        # The filter moves to the channel, so that mixing can wait for the lower rate.
        taps = taps * np.exp(2j * np.pi * cycles_per_sample * (np.arange(len(taps)) - lead))
        self._responses = aligned(step, POINTS)
        self._responses[:] = [matched_response(taps[strand::step].conj(), POINTS) for strand in range(step)]
        self._hop = (POINTS + 1 - math.ceil(len(taps) / step)) // LANES * LANES
        self._ramp = np.exp(2j * np.pi * cycles_per_sample * step * np.arange(self._hop)).astype(np.complex64)
        self._cycles_per_block = cycles_per_sample * step * self._hop % 1
        self.next_input, self.next_output = start, -(-start // step)
        self._block = self.next_output // self._hop
        self._held = np.zeros(start + lead - self._block * self._hop * step, np.complex64)  # from that block's start

    def push(self, samples: np.ndarray) -> np.ndarray:
        held, stride = self._held, self._hop * self._step
        count = max(0, (len(held) + len(samples) - POINTS * self._step) // stride + 1)
        out = self._own_part(self._filtered(samples, count)) if count else held[:0]
        used = count * stride
        self._held = np.concatenate([held[used:], samples[max(0, used - len(held)) :]], dtype=np.complex64)
        self._block += count
        self.next_input, self.next_output = self.next_input + len(samples), self.next_output + len(out)
        return out

    def finish(self) -> np.ndarray:
        """The outputs up to the end of the input, as if silence followed."""
        owed = -(-self.next_input // self._step) - self.next_output
        count = -(-(self.next_output + owed) // self._hop) - self._block
        return self._own_part(self._filter(np.zeros(2 * POINTS * self._step, np.complex64), count, [self])[self])[:owed]

    def _filtered(self, samples: np.ndarray, count: int) -> np.ndarray:
        """The first listener filters for all, while the transforms are still in the cache."""

        def for_all() -> dict[Decimator, np.ndarray]:
            alike = {peer for peer in self._shared.served() if (peer._step, peer._start) == (self._step, self._start)}
            return self._filter(samples, count, alike | {self})

        outputs = self._shared.once((self._step, self._start, self.next_input, len(samples)), for_all)
        return (outputs if self in outputs else self._filter(samples, count, [self]))[self]

    def _filter(self, samples: np.ndarray, count: int, peers: Iterable["Decimator"]) -> dict["Decimator", np.ndarray]:
        """So many blocks of what is held and these samples, as each of the peers hears them."""
        blocks, hop, table = np.arange(self._block, self._block + count), self._hop, twiddles(POINTS)
        turns = {
            peer: np.exp(2j * np.pi * (peer._cycles_per_block * blocks % 1)).astype(np.complex64) for peer in peers
        }
        outputs = {peer: peer._tape.take(count * hop)[:-LANES] for peer in turns}
        for first, spectra in self._spectra(samples, count):
            for peer, out in outputs.items():
                join_strands(spectra, peer._responses, table, peer._ramp, turns[peer][first:], out[first * hop :])
        return outputs

    def _spectra(self, samples: np.ndarray, count: int) -> Iterator[tuple[int, np.ndarray]]:
        """A few blocks at a time, each lot with the number of its first, and all in one array."""
        stride, lot = self._hop * self._step, aligned(max(1, CACHED_STRANDS // self._step), self._step, POINTS)
        # Only the blocks that begin in what was held need a joined copy.
        joined = min(count, -(-len(self._held) // stride))
        head = np.concatenate([self._held, samples[: POINTS * self._step]], dtype=np.complex64)
        rest = np.require(samples[joined * stride - len(self._held) :], np.complex64, ["C", "W"])
        for source, start, stop in ((head, 0, joined), (rest, joined, count)):
            for first in range(start, stop, len(lot)):
                spectra = lot[: stop - first]
                strand_spectra(source[(first - start) * stride :], self._hop, twiddles(POINTS), spectra)
                yield first, spectra

    def _own_part(self, blocks: np.ndarray) -> np.ndarray:
        return blocks[self.next_output - self._block * self._hop :]
