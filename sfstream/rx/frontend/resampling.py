"""Mix one channel down and resample it to two samples per chip, at any ratio."""

import math

import numpy as np

from sfstream.kernels.lanes import LANES
from sfstream.kernels.resampling import MIN_TAPS, MIXER_PERIOD, halve, mix, polyphase
from sfstream.rx.frontend.tape import Tape

# Flat to 0.75 bandwidths, which leaves a quarter for carrier offset, and 60 dB down where aliases would reach that.
FILTER_CHIPS = 8
KAISER_BETA = 5.65  # Kaiser's formula for 60 dB
PHASES_PER_CHIP = 512  # rounding a sample's time to these leaves an error 55 dB down at the channel's edge
PADDING = 4 * LANES  # kernels read and write whole vectors


def polyphase_bank(samples_per_chip: float) -> np.ndarray:
    length = MIN_TAPS * math.ceil(FILTER_CHIPS * samples_per_chip / MIN_TAPS)
    phases = math.ceil(PHASES_PER_CHIP / samples_per_chip)
    lag = np.arange(1 - length // 2, length // 2 + 1) - np.arange(phases + 1)[:, None] / phases
    window = np.i0(KAISER_BETA * np.sqrt(np.maximum(0, 1 - (2 * lag / length) ** 2)))
    bank = np.sinc(min(1, 2 / samples_per_chip) * lag) * window
    return np.repeat(bank / bank.sum(axis=1, keepdims=True), 2, axis=1).astype(np.float32)


class Resampler:
    """Output sample n is the channel at n / (2 * bandwidth) seconds, however the input is cut."""

    def __init__(self, rate_hz: float, offset_hz: float, bandwidth_hz: float, start: int) -> None:
        self._step = rate_hz / (2 * bandwidth_hz)
        self._cycles_per_sample = -offset_hz / rate_hz
        self._ramp = np.exp(2j * np.pi * self._cycles_per_sample * np.arange(MIXER_PERIOD + LANES)).astype(np.complex64)
        self._bank = polyphase_bank(rate_hz / bandwidth_hz)
        self.reach = self._bank.shape[1] // 4 + 1  # input samples that an output waits for
        self._held = np.zeros(self.reach, np.complex64)
        self._tape, self.next_input = Tape(), start
        self.next_output = math.ceil(start / self._step)

    def push(self, samples: np.ndarray) -> np.ndarray:
        samples, held = np.require(samples, np.complex64, ["C", "W"]), len(self._held)
        start, end = self.next_input - held, self.next_input + len(samples)
        count = self._outputs_before(end)
        out = self._tape.take(count)
        edge = 2 * self.reach + PADDING
        if self._cycles_per_sample or len(samples) < 8 * edge:  # a short piece is quicker to copy than to split
            mixed = self._joined(samples)
            self._run(mixed, start, 0, count, out)
            self._held = mixed[self._first_needed(count) - start : -PADDING].copy()
        else:  # nothing to mix, so all but the two ends are filtered where they lie
            head, tail = (self._outputs_before(at) for at in (self.next_input + edge, end - edge))
            self._run(self._joined(samples[:edge]), start, 0, head, out)
            self._run(samples, self.next_input, head, tail, out)
            rest = samples[self._first_needed(tail) - self.next_input :]
            self._run(
                np.concatenate([rest, np.zeros(PADDING, np.complex64)]), self._first_needed(tail), tail, count, out
            )
            self._held = samples[self._first_needed(count) - self.next_input :].copy()
        self.next_input, self.next_output = end, self.next_output + count
        return out[:count]

    def finish(self) -> np.ndarray:
        """The outputs up to the end of the input, as if silence followed."""
        return self.push(np.zeros(self.reach, np.complex64))

    def _outputs_before(self, index: int) -> int:
        return max(0, math.ceil((index - self.reach) / self._step) - self.next_output)

    def _first_needed(self, output: int) -> int:
        first = math.floor((self.next_output + output) * self._step) - self.reach
        return max(first, self.next_input - len(self._held))

    def _joined(self, samples: np.ndarray) -> np.ndarray:
        """What was held, these samples mixed down, and padding."""
        held = len(self._held)
        mixed = np.empty(held + len(samples) + PADDING, np.complex64)
        mixed[:held], mixed[-PADDING:] = self._held, 0
        mix(samples, self.next_input, self._cycles_per_sample, self._ramp, mixed[held:])
        return mixed

    def _run(self, samples: np.ndarray, start: int, first: int, stop: int, out: np.ndarray) -> None:
        """Outputs `first` to `stop` of this push, and perhaps rubbish in the next few."""
        number = self.next_output + first
        if self._step == 2 and first < stop:
            whole_vectors = out[first : first - (first - stop) // LANES * LANES]
            halve(samples[2 * number - MIN_TAPS // 2 + 1 - start :], self._bank[0], whole_vectors)
        else:
            polyphase(samples, start, self._bank, self._step, number, out[first:stop])
