"""The step from a radio's samples to one channel's."""

from collections.abc import Iterator

import numpy as np

from sfstream.rx.branches import is_held, tuned_hz, warn_of_narrow_band
from sfstream.rx.channel import Channel
from sfstream.rx.frontend.decimation import Decimator, can_decimate
from sfstream.rx.frontend.resampling import Resampler
from sfstream.rx.frontend.shared import SharedWork
from sfstream.rx.items import Baseband, Samples
from sfstream.rx.step import BREAK, Step
from sfstream.support.errors import require

MAX_SAMPLES_PER_CHIP = 8192  # bounds the filter's length; 64 MS/s for the narrowest channel
RATE_TOLERANCE = 1e-3  # a rate that was rounded, or corrected for its clock, may fall this short of the bandwidth
BRIDGED_GAP_CHIPS = 300 * 2**12  # no packet survives a longer gap, so the receiver starts afresh
PIECE_SAMPLES = 2**20  # bounds the temporaries


class Channelize(Step):
    """Mixes down and resamples, through gaps and retuning."""

    accepts, emits = Samples, Baseband

    def __init__(self, channel: Channel, shared: SharedWork | None = None) -> None:
        self.channel, self._shared = channel, shared or SharedWork(0)
        self._resampler: Resampler | Decimator | None = None
        self._tuning = (0.0, 0.0)

    def process(self, chunk: Samples) -> Iterator[object]:
        if self._resampler:
            lost = chunk.start - self._resampler.next_input
            bridged = 0 <= lost <= BRIDGED_GAP_CHIPS / self.channel.bandwidth_hz * chunk.rate_hz
            if chunk.resync or not bridged or self._tuning != (chunk.rate_hz, chunk.center_hz):
                yield BREAK
            elif lost:
                yield from self._push(self._resampler, np.broadcast_to(np.complex64(0), lost))
        if not self._resampler:
            if self._is_left_out(chunk):
                return
            self._resampler, self._tuning = self._tune(chunk), (chunk.rate_hz, chunk.center_hz)
        self._shared.turn_to(chunk)
        yield from self._push(self._resampler, chunk.iq)

    def flush(self) -> Iterator[Baseband]:
        resampler, self._resampler = self._resampler, None
        self._shared.turn_to(None)
        if resampler:
            yield from self._baseband(resampler.next_output, resampler.finish())

    def _is_left_out(self, chunk: Samples) -> bool:
        """A side branch that the band cannot hold, which is news if the source states no rate or has been retuned."""
        if not self.channel.offset_hz or is_held(self.channel, chunk.rate_hz, chunk.center_hz):
            return False
        if self._shared.is_news("too narrow"):
            warn_of_narrow_band(self.channel, chunk.rate_hz)
        return True

    def _tune(self, chunk: Samples) -> Resampler | Decimator:
        rate, bandwidth, offset = chunk.rate_hz, self.channel.bandwidth_hz, tuned_hz(self.channel) - chunk.center_hz
        require(
            rate >= (1 - RATE_TOLERANCE) * bandwidth,
            f"{rate:.10g} samples a second cannot hold a bandwidth of {bandwidth:g} Hz",
        )
        require(
            rate <= MAX_SAMPLES_PER_CHIP * bandwidth,
            f"the sample rate, {rate:.10g}, is over {MAX_SAMPLES_PER_CHIP} times the bandwidth",
        )
        require(
            is_held(self.channel, rate, chunk.center_hz),
            f"the channel, {self.channel.freq_hz:.10g} ± {bandwidth / 2:g} Hz, lies outside the sampled band, "
            f"{chunk.center_hz:.10g} ± {rate / 2:.10g} Hz",
        )
        if can_decimate(rate, bandwidth):
            return Decimator(rate, offset, bandwidth, chunk.start, self._shared)
        return Resampler(rate, offset, bandwidth, chunk.start)

    def _push(self, resampler: Resampler | Decimator, samples: np.ndarray) -> Iterator[Baseband]:
        for at in range(0, len(samples), PIECE_SAMPLES):
            yield from self._baseband(resampler.next_output, resampler.push(samples[at : at + PIECE_SAMPLES]))

    def _baseband(self, start: int, iq: np.ndarray) -> Iterator[Baseband]:
        if len(iq):
            yield Baseband(iq.conj() if self.channel.inverted else iq, start, self.channel)
