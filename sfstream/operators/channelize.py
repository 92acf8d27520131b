"""The `channelize` operator."""

from collections.abc import Iterator

import numpy as np
from streamz import Stream

from sfstream.rx.branches import band_of, is_held, tuned_hz, warn_of_narrow_band
from sfstream.rx.channel import Channel
from sfstream.rx.frontend.decimation import Decimator, can_decimate
from sfstream.rx.frontend.resampling import Resampler
from sfstream.rx.frontend.shared import SharedWork
from sfstream.rx.items import Baseband, Samples
from sfstream.stream.graph import flush
from sfstream.stream.operator import Operator
from sfstream.support.errors import require

MAX_SAMPLES_PER_CHIP = 8192  # bounds the filter's length; 64 MS/s for the narrowest channel
RATE_TOLERANCE = 1e-3  # a rate that was rounded, or corrected for its clock, may fall this short of the bandwidth
BRIDGED_GAP_CHIPS = 300 * 2**12  # no packet survives a longer gap, so the receiver starts afresh
PIECE_SAMPLES = 2**18  # bounds the temporaries
SHARED_PIECES = 8  # of a chunk, whose transforms are kept for the other frequencies: 18 MB


class channelize(Operator):
    """Mix `freq_hz + offset_hz` down and resample it to two samples per chip, from any rate and centre.

    A gap of known length is filled with silence, so that a packet can survive it.

    >>> source.channelize(Channel(freq_hz=433.92e6, bandwidth_hz=250e3, sf=12))
    """

    accepts, emits = Samples, Baseband

    def __init__(self, upstream: Stream, channel: Channel) -> None:
        super().__init__(upstream)
        self.channel = channel
        self._resampler: Resampler | Decimator | None = None
        self._shared = SharedWork.among_listeners_to(upstream, "spectra", SHARED_PIECES)
        self._tuning = (0.0, 0.0)

    def process(self, chunk: Samples) -> Iterator[Baseband]:
        if self._resampler:
            lost = chunk.start - self._resampler.next_input
            bridged = 0 <= lost <= BRIDGED_GAP_CHIPS / self.channel.bandwidth_hz * chunk.rate_hz
            if chunk.resync or not bridged or self._tuning != (chunk.rate_hz, chunk.center_hz):
                flush(self)
            else:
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

    @classmethod
    def reuse(cls, upstream: Stream, channel: Channel) -> Operator | None:
        """A branch of a node that already filters the same band from this stream."""
        nodes = (node for node in upstream.downstreams if isinstance(node, channelize) and node.serves(channel))
        return next((_branch(node, channel) for node in nodes if type(node) is cls), None)

    def serves(self, channel: Channel) -> bool:
        """Whether its baseband would do for that channel too."""
        return band_of(self.channel) == band_of(channel)

    def _is_left_out(self, chunk: Samples) -> bool:
        """A side branch that the band cannot hold, which is news if the source states no rate or has been retuned."""
        if not self.channel.offset_hz or is_held(self.channel, chunk.rate_hz, chunk.center_hz):
            return False
        noted = vars(self.upstreams[0])  # shared by the other branches, so that one warning does for all
        if not noted.get("_is_too_narrow"):
            noted["_is_too_narrow"] = True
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


class _branch(Operator):
    """The same baseband, for another spreading factor."""

    accepts = emits = Baseband

    def __init__(self, upstream: channelize, channel: Channel) -> None:
        super().__init__(upstream)
        self.channel = channel

    def process(self, baseband: Baseband) -> Iterator[Baseband]:
        yield Baseband(baseband.iq, baseband.start, self.channel)
