"""A device that transmits, one burst at a time. Between bursts it has no stream, and its gain is at the least."""

import math
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from sfstream.io.pairs import from_complex64
from sfstream.io.radio.device import DRIVER_ERRORS, Device
from sfstream.io.radio.tuning import choose_rate_hz
from sfstream.support.errors import SfstreamError, require

LEAST_DEFAULT_RATE_HZ = 2e6  # four samples a chip at the widest bandwidth, and the least that a HackRF is specified for
PIECE_S = 0.02
# Drivers drop what is queued when a stream stops, so zeros must push the end out. Behind its own queue, a HackRF has
# four transfers under way and waits for a fifth.
TAIL_PIECES = 6
WRITE_TIMEOUT_S = 0.1
STALL_S = 2.0
LAST_STATUS_S = 0.005  # a USRP's report takes a round trip
MOST_STATUSES = 100

SampleSpan = Callable[[int, int], np.ndarray]  # from first to stop, and zeros beyond the end


class TransmittingDevice(Device):
    transmits = True
    _piece = 1  # samples in each write
    _empty_at = -math.inf  # when the driver will have sent all that it was given, at the earliest

    def _configure(self) -> None:
        super()._configure()
        self._gain().set_least()

    def _tune(self) -> None:
        """On the channel, unless told otherwise: the oscillator's leak and the image then stay within it."""
        request, band = self.request, self.request.band
        center_hz = band.middle_hz if request.center_hz is None else request.center_hz
        wanted_hz = max(LEAST_DEFAULT_RATE_HZ, band.ample_rate_hz(center_hz))
        self._set_rate(
            request.rate_hz or choose_rate_hz(self._listed_rates(), wanted_hz, band.least_rate_hz(center_hz))
        )
        self._set_center(center_hz, {})

    def transmit(self, samples: SampleSpan, count: int) -> bool:
        """Returns when the samples have left, and says whether they did so without a break."""
        is_finished = False
        try:
            self._begin_stream()
            is_whole = self._write_burst(samples, count)
            time.sleep(max(0, self._empty_at - time.monotonic()))
            is_finished = True
        except DRIVER_ERRORS as error:
            raise SfstreamError(f"{self.name} failed while sending: {error}") from error
        finally:
            self._fall_silent(is_finished)
        return is_whole

    def _begin_stream(self) -> None:
        handle = self._handle
        self._set_gain()
        self._stream = handle.setupStream(self._direction, self._format, list(self.request.channels))
        buffer = max(1, handle.getStreamMTU(self._stream))
        self._piece = buffer * math.ceil(PIECE_S * self.rate_hz / buffer)  # some drivers send only whole buffers
        code = handle.activateStream(self._stream)
        require(code == 0, f"{self.name} did not start sending: {self.soapy.errToStr(code)}")
        self._gain().set_elements(self.request.gain_elements)  # a HackRF's amplifier switches only while it streams
        time.sleep(PIECE_S)  # a driver first fills all of its transfers, faster than they could be written

    def _write_burst(self, samples: SampleSpan, count: int) -> bool:
        silence = np.zeros(self._piece, np.complex64)
        self._write(silence)  # the amplifier settles, and a stream that began empty says so before it matters
        self._was_broken(0)
        is_whole, stop = True, count + TAIL_PIECES * self._piece
        for first in range(0, stop, self._piece):
            piece, is_last = samples(first, first + self._piece), first + self._piece >= stop
            is_late = time.monotonic() > self._empty_at and 0 < first < count
            is_whole &= self._write(piece, is_last)
            was_broken = self._was_broken(LAST_STATUS_S * is_last)
            is_whole &= not (is_late if was_broken is None else was_broken)
        return is_whole

    def _write(self, piece: np.ndarray, ends_burst: bool = False, patience_s: float = STALL_S) -> bool:
        """False if the driver answers with an underflow."""
        soapy, pairs, is_whole = self.soapy, from_complex64(piece, self.dtype), True
        flags, deadline = soapy.SOAPY_SDR_END_BURST * ends_burst, time.monotonic() + patience_s
        self._empty_at = max(self._empty_at, time.monotonic()) + len(pairs) / self.rate_hz
        while len(pairs):
            taken = self._handle.writeStream(
                self._stream, [pairs], len(pairs), flags, 0, int(WRITE_TIMEOUT_S * 1e6)
            ).ret
            if taken > 0:
                pairs, deadline = pairs[taken:], time.monotonic() + patience_s
                continue
            is_passing = taken in (0, soapy.SOAPY_SDR_TIMEOUT, soapy.SOAPY_SDR_UNDERFLOW)
            require(is_passing, f"{self.name} failed while sending: {soapy.errToStr(taken)}")
            require(time.monotonic() < deadline, f"{self.name} has taken no samples for {patience_s:g} s")
            is_whole &= taken != soapy.SOAPY_SDR_UNDERFLOW
        return is_whole

    def _was_broken(self, wait_s: float) -> bool | None:
        """Since it was last asked. None if the driver cannot tell."""
        was_broken = False
        for _ in range(MOST_STATUSES):
            code = self._handle.readStreamStatus(self._stream, int(wait_s * 1e6)).ret
            if code == self.soapy.SOAPY_SDR_NOT_SUPPORTED:
                return None
            if code == self.soapy.SOAPY_SDR_TIMEOUT:
                break
            was_broken, wait_s = was_broken or code < 0, 0
        return was_broken

    def _fall_silent(self, is_finished: bool) -> None:
        try:
            with suppress(SfstreamError, *DRIVER_ERRORS):
                self._gain().set_least()  # first, since it alone acts at once
            if self._stream is not None and not is_finished:
                with suppress(SfstreamError, *DRIVER_ERRORS):  # a LimeSDR holds its last sample as a carrier
                    self._write(np.zeros(self._piece, np.complex64), ends_burst=True, patience_s=2 * WRITE_TIMEOUT_S)
        finally:
            self._end_stream()
