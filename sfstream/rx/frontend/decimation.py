"""The resampler's filter by fast convolution, for rates that are a whole multiple of two samples per chip."""

import math

import numpy as np

from sfstream.kernels.decimation import POINTS, join_strands, strand_spectra
from sfstream.kernels.fft import matched_response, twiddles
from sfstream.kernels.lanes import LANES, aligned
from sfstream.rx.frontend.resampling import polyphase_bank
from sfstream.rx.frontend.shared import SharedWork
from sfstream.rx.frontend.tape import Tape

DECIMATIONS = range(3, 65)  # a step of two has a quicker filter of its own, and longer responses outgrow the cache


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
        spectra = self._spectra(np.zeros(2 * POINTS * self._step, np.complex64), count)
        return self._own_part(self._filter(spectra, self._block))[:owed]

    def _filtered(self, samples: np.ndarray, count: int) -> np.ndarray:
        """The first listener filters for all, while the transforms are still in the cache."""

        def for_all() -> dict[Decimator, np.ndarray]:
            spectra, peers = self._spectra(samples, count), {self, *self._shared.served()}
            alike = (peer for peer in peers if (peer._step, peer._start) == (self._step, self._start))
            return {peer: peer._filter(spectra, self._block) for peer in alike}

        outputs = self._shared.once((self._step, self._start, self.next_input, len(samples)), for_all)
        return outputs[self] if self in outputs else self._filter(self._spectra(samples, count), self._block)

    def _spectra(self, samples: np.ndarray, count: int) -> np.ndarray:
        spectra, stride = aligned(count, self._step, POINTS), self._hop * self._step
        # Only the blocks that begin in what was held need a joined copy.
        joined = min(count, -(-len(self._held) // stride))
        head = np.concatenate([self._held, samples[: POINTS * self._step]], dtype=np.complex64)
        strand_spectra(head, self._hop, twiddles(POINTS), spectra[:joined])
        if joined < count:
            rest = np.require(samples[joined * stride - len(self._held) :], np.complex64, ["C", "W"])
            strand_spectra(rest, self._hop, twiddles(POINTS), spectra[joined:])
        return spectra

    def _filter(self, spectra: np.ndarray, block: int) -> np.ndarray:
        cycles = self._cycles_per_block * np.arange(block, block + len(spectra))
        turns, out = np.exp(2j * np.pi * (cycles % 1)).astype(np.complex64), self._tape.take(len(spectra) * self._hop)
        join_strands(spectra, self._responses, twiddles(POINTS), self._ramp, turns, out)
        return out[:-LANES]

    def _own_part(self, blocks: np.ndarray) -> np.ndarray:
        return blocks[self.next_output - self._block * self._hop :]
