"""A device that receives: where it is tuned, and its stream."""

import numpy as np

from sfstream.io.radio.device import DRIVER_ERRORS, Device
from sfstream.io.radio.tuning import choose_rate_hz
from sfstream.support.errors import SfstreamError, require

TIMED_START_S = 0.2
_SILENT_LOSSES = {"plutosdr"}  # SoapySDR cannot be asked this


class ReceivingDevice(Device):
    transmits = False

    def _configure(self) -> None:
        super()._configure()
        if self._keys & _SILENT_LOSSES:
            self.remarks.append(
                f"{self.name} reports neither overflows nor time stamps, so lost samples go unnoticed and cut packets; "
                "keep --rate and the computer's load low"
            )

    def _tune(self) -> None:
        # With a digital mixer behind its oscillator, a radio can move the DC spike itself and leave the centre alone.
        if "BB" in self._handle.listFrequencies(self._direction, self._first):
            earlier = list(self.remarks)
            self._tune_to([self.request.band.middle_hz], with_mixer=True)
            if self._oscillator_has_moved():
                return
            self.remarks = earlier
        band = self.request.band
        self._tune_to([*band.centers_hz(), band.middle_hz], with_mixer=False)

    def _oscillator_has_moved(self) -> bool:
        """A LimeSDR has the mixer, but its driver ignores the offset."""
        offset_hz = self.request.band.ample_rate_hz(self.center_hz)
        moved_hz = self._handle.getFrequency(self._direction, self._first, "RF") * self._fast - self.center_hz
        return abs(abs(moved_hz) - offset_hz) < offset_hz / 2

    def _tune_to(self, choices_hz: list[float], with_mixer: bool) -> None:
        request, band = self.request, self.request.band
        choices_hz = choices_hz if request.center_hz is None else [request.center_hz]
        ample_hz, least_hz = band.ample_rate_hz(choices_hz[0]), band.least_rate_hz(band.middle_hz)
        self._set_rate(request.rate_hz or choose_rate_hz(self._listed_rates(), ample_hz, least_hz))
        center_hz = next((hz for hz in choices_hz if band.ample_rate_hz(hz) <= self.clock_rate_hz), choices_hz[-1])
        self._set_center(center_hz, {"OFFSET": f"{band.ample_rate_hz(center_hz):.0f}"} if with_mixer else {})
        if not with_mixer and not band.is_clear(center_hz):
            self.remarks.append(
                "the radio's DC spike lies in a channel; leave out --rate and --center-freq to have it kept clear"
            )

    def start(self) -> float:
        """Begin streaming; return the seconds until the first sample."""
        handle, channels = self._handle, list(self.request.channels)
        delay_s = TIMED_START_S if len(channels) > 1 and handle.hasHardwareTime() else 0.0
        try:
            self._stream = handle.setupStream(self._direction, self._format, channels)
            self.buffer_samples: int = max(1, handle.getStreamMTU(self._stream))
            timed = (self.soapy.SOAPY_SDR_HAS_TIME, handle.getHardwareTime() + int(delay_s * 1e9)) if delay_s else ()
            code = handle.activateStream(self._stream, *timed)
            if timed and code == self.soapy.SOAPY_SDR_NOT_SUPPORTED:
                code, delay_s = handle.activateStream(self._stream), 0.0
            if code == 0:  # again, since HackRF's driver switches its amplifier only while it streams
                self._gain().set_elements(self.request.gain_elements)
        except DRIVER_ERRORS as error:
            raise SfstreamError(f"{self.name} did not start streaming: {error}") from error
        require(code == 0, f"{self.name} did not start streaming: {self.soapy.errToStr(code)}")
        return delay_s

    def read(self, block: np.ndarray, timeout_s: float) -> tuple[int, int | None, bool]:
        """Fill some of a (port, sample, I and Q) array.

        Returns the count or an error code, the time stamp, and whether more of the driver's buffer is to come.
        """
        result = self._handle.readStream(self._stream, list(block), block.shape[1], timeoutUs=int(timeout_s * 1e6))
        stamp_ns = result.timeNs if result.flags & self.soapy.SOAPY_SDR_HAS_TIME else None
        return result.ret, stamp_ns, bool(result.flags & self.soapy.SOAPY_SDR_MORE_FRAGMENTS)
