"""Mix one channel down and resample it to two samples per chip, at any ratio."""

import math

import numpy as np

from sfstream.dsp.compiled import kernel

# Flat to 0.75 bandwidths, which leaves a quarter for carrier offset, and 60 dB down where aliases would reach that.
FILTER_CHIPS = 8
KAISER_BETA = 5.65
MIN_TAPS = 32
PHASES_PER_CHIP = 512
MIXER_PERIOD = 1024


@kernel("void(complex64[::1], int64, float64, complex64[::1], float32[::1], float32[::1])")
def _mix(
    samples: np.ndarray, start: int, cycles_per_sample: float, ramp: np.ndarray, real: np.ndarray, imag: np.ndarray
) -> None:
    done = 0
    while done < len(samples):
        # Phase restarts from absolute multiples of the ramp, so that chunk boundaries leave no trace.
        into = (start + done) % len(ramp)
        count = min(len(ramp) - into, len(samples) - done)
        turn = np.complex64(np.exp(2j * np.pi * (cycles_per_sample * (start + done - into) % 1)))
        source, tone, to_real, to_imag = samples[done:], ramp[into:], real[done:], imag[done:]
        for i in range(count):
            mixed = source[i] * (tone[i] * turn)
            to_real[i], to_imag[i] = mixed.real, mixed.imag
        done += count


@kernel("complex64[::1](float32[::1], float32[::1], int64, float32[:, ::1], float64, int64, int64)")
def _filter(
    real: np.ndarray, imag: np.ndarray, start: int, bank: np.ndarray, step: float, first: int, count: int
) -> np.ndarray:
    out = np.empty(count, np.complex64)
    phases, length = bank.shape[0] - 1, bank.shape[1]
    for n in range(count):
        position = (first + n) * step
        whole = np.floor(position)
        phase = np.uint64((position - whole) * phases + 0.5)
        at = np.uint64(np.int64(whole) - length // 2 + 1 - start)
        sum_real = sum_imag = np.float32(0)
        for tap in range(np.uint64(length)):
            sum_real += bank[phase, tap] * real[at + tap]
            sum_imag += bank[phase, tap] * imag[at + tap]
        out[n] = complex(sum_real, sum_imag)
    return out


def _polyphase_bank(samples_per_chip: float) -> np.ndarray:
    length = MIN_TAPS * math.ceil(FILTER_CHIPS * samples_per_chip / MIN_TAPS)
    phases = math.ceil(PHASES_PER_CHIP / samples_per_chip)
    lag = np.arange(1 - length // 2, length // 2 + 1) - np.arange(phases + 1)[:, None] / phases
    window = np.i0(KAISER_BETA * np.sqrt(np.maximum(0, 1 - (2 * lag / length) ** 2)))
    bank = np.sinc(min(1, 2 / samples_per_chip) * lag) * window
    return (bank / bank.sum(axis=1, keepdims=True)).astype(np.float32)


class Resampler:
    """Output sample n is the channel at n / (2 * bandwidth) seconds, however the input is cut."""

    def __init__(self, rate_hz: float, offset_hz: float, bandwidth_hz: float, start: int) -> None:
        self._step = rate_hz / (2 * bandwidth_hz)
        self._cycles_per_sample = -offset_hz / rate_hz
        self._ramp = np.exp(2j * np.pi * self._cycles_per_sample * np.arange(MIXER_PERIOD)).astype(np.complex64)
        self._bank = _polyphase_bank(rate_hz / bandwidth_hz)
        self.reach = self._bank.shape[1] // 2 + 1  # input samples that an output waits for
        self._held = np.zeros((2, self.reach), np.float32)
        self.next_input = start
        self.next_output = math.ceil(start / self._step)

    def push(self, samples: np.ndarray) -> np.ndarray:
        held = self._held.shape[1]
        planes = np.empty((2, held + len(samples)), np.float32)
        planes[:, :held] = self._held
        samples = np.require(samples, np.complex64, "CW")
        _mix(samples, self.next_input, self._cycles_per_sample, self._ramp, planes[0, held:], planes[1, held:])
        start = self.next_input - held
        self.next_input += len(samples)
        count = max(0, math.ceil((self.next_input - self.reach) / self._step) - self.next_output)
        out = _filter(planes[0], planes[1], start, self._bank, self._step, self.next_output, count)
        self.next_output += count
        self._held = planes[:, max(0, math.floor(self.next_output * self._step) - self.reach - start) :].copy()
        return out
