"""One opened and tuned SoapySDR device, and its stream. docs/live.md lists what each driver is known to do."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfstream.io.radio.bindings import load_soapy
from sfstream.io.radio.discovery import device_keys, open_radio
from sfstream.io.radio.gain import Gain
from sfstream.io.radio.settings import Settings, one_of
from sfstream.io.radio.tuning import Band, choose_rate_hz, describe_ranges, is_listed, next_listed_hz
from sfstream.support.errors import SfstreamError, require
from sfstream.support.units import format_hz

MAX_RATE_HZ = 100e6
MAX_PPM = 1000
TIMED_START_S = 0.2
LOCK_TIMEOUT_S = 2.0
# What SoapySDR cannot be asked, by driver or hardware key.
_ANY_RATE = {"hackrf", "plutosdr"}  # they synthesise the rates between those that they list
_STARVES_LAST_STAGE = {"airspy"}  # its driver fills LNA and mixer before the VGA gets any gain
_SILENT_LOSSES = {"plutosdr"}
# Floats first: the bindings cannot ask for a driver's integer full scale, and floats are always scaled to 1.
_FORMATS = {"CF32": np.float32, "CS16": np.int16, "CS8": np.int8}


@dataclass(frozen=True)
class Request:
    """What the user asked of the radio. None leaves the choice to us."""

    device: str
    band: Band
    rate_hz: float | None
    center_hz: float | None
    gain_db: float | None
    antenna: str | None
    rx_channels: tuple[int, ...]
    ppm: float
    clock_source: str | None
    gain_elements: Mapping[str, float]
    driver_settings: Mapping[str, object]

    def __post_init__(self) -> None:
        ports = len(self.rx_channels)
        distinct = 1 <= ports <= 2 and len(set(self.rx_channels)) == ports and min(self.rx_channels) >= 0
        require(distinct, f"give one receive channel or two different ones, not {list(self.rx_channels)}")
        require(abs(self.ppm) <= MAX_PPM, f"the correction must be within {MAX_PPM} ppm, not {self.ppm:g}")
        if self.rate_hz is not None:
            allowed = 0 < self.rate_hz <= MAX_RATE_HZ
            require(allowed, f"the rate must be above 0 and at most {format_hz(MAX_RATE_HZ)}, not {self.rate_hz:g}")


def _spans(ranges: Sequence[Any]) -> list[tuple[float, float]]:
    return [(each.minimum(), each.maximum()) for each in ranges]


class Device:
    """Opens and tunes. What the attributes hold was read back from the driver, not assumed."""

    def __init__(self, request: Request) -> None:
        self.request, self.soapy = request, load_soapy()
        self._rx, self._first = self.soapy.SOAPY_SDR_RX, request.rx_channels[0]
        self._stream: Any = None
        self.remarks: list[str] = []  # worth a warning once, but not at every reconnection
        self._handle = open_radio(request.device)
        try:
            self._configure()
        except (RuntimeError, ValueError, IndexError) as error:  # what the bindings turn C++ exceptions into
            self.close()
            raise SfstreamError(f"the radio refused its settings: {error}") from error
        except BaseException:
            self.close()
            raise

    def _configure(self) -> None:
        handle, request = self._handle, self.request
        self.name = " ".join(filter(None, (handle.getDriverKey(), handle.getHardwareKey()))) or request.device
        self._keys = set(self.name.lower().split())
        count = handle.getNumChannels(self._rx)
        highest = max(request.rx_channels)
        require(highest < count, f"{self.name} has no receive channel {highest}: it has {count}, counted from 0")
        self._write_settings()  # first, since some change how the radio tunes
        if request.clock_source is not None:
            self._set_clock_source(request.clock_source)
        if request.antenna is not None:
            antenna = one_of(self.name, "antenna", request.antenna, handle.listAntennas(self._rx, self._first))
            self._set_all(handle.setAntenna, antenna)
        self._tune()
        self._set_gain()
        if self._keys & _SILENT_LOSSES:
            self.remarks.append(
                f"{self.name} reports neither overflows nor time stamps, so lost samples go unnoticed and cut packets; "
                "keep --rate and the computer's load low"
            )
        self.antenna: str = handle.getAntenna(self._rx, self._first)
        formats = handle.getStreamFormats(self._rx, self._first) or ("CF32",)
        usable = [name for name in _FORMATS if name in formats]
        require(usable, f"{self.name} streams {', '.join(formats)}, but one of {', '.join(_FORMATS)} is needed")
        self._format, self.dtype = usable[0], np.dtype(_FORMATS[usable[0]])
        self.integer = usable != ["CF32"]

    def _set_all(self, setter: Any, *values: Any) -> None:
        for channel in self.request.rx_channels:
            setter(self._rx, channel, *values)

    def _write_settings(self) -> None:
        settings = Settings(self._handle, self._rx, self.request.rx_channels, self.name)
        self.remarks += settings.write_from_device_string(device_keys(self.request.device))
        for key, value in self.request.driver_settings.items():
            settings.write(key, value)
        self.driver_settings = settings.written

    def _set_clock_source(self, wanted: str) -> None:
        handle = self._handle
        source = one_of(self.name, "clock source", wanted, handle.listClockSources())
        handle.setClockSource(source)
        if source.lower() == "internal" or "ref_locked" not in handle.listSensors():
            return
        deadline = time.monotonic() + LOCK_TIMEOUT_S
        while handle.readSensor("ref_locked").lower() != "true":
            if time.monotonic() >= deadline:
                self.remarks.append(
                    f"the radio has not locked to its {source} reference, so its frequency may be wrong; "
                    "check the reference, or leave out --clock-source"
                )
                return
            time.sleep(LOCK_TIMEOUT_S / 20)

    def _listed_rates(self) -> list[tuple[float, float]]:
        return _spans(self._handle.getSampleRateRange(self._rx, self._first))

    def _try_rate(self, asked_hz: float) -> float:
        try:
            self._set_all(self._handle.setSampleRate, asked_hz)
        except (RuntimeError, ValueError) as error:
            offered = f"; it offers {describe_ranges(listed)}" if (listed := self._listed_rates()) else ""
            raise SfstreamError(f"{self.name} cannot sample at {format_hz(asked_hz)} ({error}){offered}") from error
        return self._handle.getSampleRate(self._rx, self._first) or asked_hz

    def _set_rate(self, center_hz: float) -> float:
        band = self.request.band
        # A rate that the user gave is tried even if it is not listed: a B210 lists only its present clock's.
        asked_hz = self.request.rate_hz or choose_rate_hz(
            self._listed_rates(), band.ample_rate_hz(center_hz), band.least_rate_hz(band.middle_hz)
        )
        rate_hz, listed, why = self._try_rate(asked_hz), self._listed_rates(), ""
        if abs(rate_hz - asked_hz) < 1 and not is_listed(listed, rate_hz) and not self._keys & _ANY_RATE:
            # Some drivers repeat whatever they are told, while the radio runs at another rate.
            rate_hz, why = self._try_rate(next_listed_hz(listed, asked_hz)), f": it offers {describe_ranges(listed)}"
        if self.request.rate_hz and abs(rate_hz / asked_hz - 1) > 1e-4:
            self.remarks.append(f"the radio samples at {format_hz(rate_hz)}, not at {format_hz(asked_hz)}{why}")
        return rate_hz

    def _tune(self) -> None:
        # With a digital mixer behind its oscillator, a radio can move the DC spike itself and leave the centre alone.
        if "BB" in self._handle.listFrequencies(self._rx, self._first):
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
        moved_hz = self._handle.getFrequency(self._rx, self._first, "RF") * self._fast - self.center_hz
        return abs(abs(moved_hz) - offset_hz) < offset_hz / 2

    @property
    def _fast(self) -> float:
        """Corrected for here, since of the drivers only RTL-SDR's can, in whole ppm, and it forgets them when tuned."""
        return 1 + self.request.ppm * 1e-6

    def _tune_to(self, choices_hz: list[float], with_mixer: bool) -> None:
        request, band, handle = self.request, self.request.band, self._handle
        choices_hz = choices_hz if request.center_hz is None else [request.center_hz]
        self.clock_rate_hz = self._set_rate(choices_hz[0])  # by the radio's own clock, which its time stamps share
        center_hz = next((hz for hz in choices_hz if band.ample_rate_hz(hz) <= self.clock_rate_hz), choices_hz[-1])
        tunable = _spans(handle.getFrequencyRange(self._rx, self._first))
        require(
            not tunable or any(low <= center_hz <= high for low, high in tunable),
            f"{self.name} cannot tune to {format_hz(center_hz)}; it covers {describe_ranges(tunable)}",
        )
        offset = {"OFFSET": f"{band.ample_rate_hz(center_hz):.0f}"} if with_mixer else {}
        self._set_all(handle.setFrequency, center_hz / self._fast, offset)
        self.center_hz: float = handle.getFrequency(self._rx, self._first) * self._fast or center_hz
        self.rate_hz = self.clock_rate_hz * self._fast
        require(
            band.least_rate_hz(self.center_hz) <= self.rate_hz * 1.001,
            f"around {format_hz(self.center_hz)}, the channels need a --rate of at least "
            f"{format_hz(round(band.least_rate_hz(self.center_hz), -2))}, not {format_hz(self.rate_hz)}",
        )
        if not with_mixer and not band.is_clear(center_hz):
            self.remarks.append(
                "the radio's DC spike lies in a channel; leave out --rate and --center-freq to have it kept clear"
            )

    def _gain(self) -> Gain:
        """Not kept, since a reference to the handle would keep the radio open."""
        spreads = bool(self._keys & _STARVES_LAST_STAGE)
        return Gain(self._handle, self._rx, self.request.rx_channels, self.name, spreads)

    def _set_gain(self) -> None:
        gain = self._gain()
        gain.set_overall(self.request.gain_db)
        gain.set_elements(self.request.gain_elements)
        self.gain_db, self.gain_elements = gain.overall_db(), gain.elements()

    def start(self) -> float:
        """Begin streaming; return the seconds until the first sample."""
        handle, channels = self._handle, list(self.request.rx_channels)
        delay_s = TIMED_START_S if len(channels) > 1 and handle.hasHardwareTime() else 0.0
        try:
            self._stream = handle.setupStream(self._rx, self._format, channels)
            self.buffer_samples: int = max(1, handle.getStreamMTU(self._stream))
            timed = (self.soapy.SOAPY_SDR_HAS_TIME, handle.getHardwareTime() + int(delay_s * 1e9)) if delay_s else ()
            code = handle.activateStream(self._stream, *timed)
            if timed and code == self.soapy.SOAPY_SDR_NOT_SUPPORTED:
                code, delay_s = handle.activateStream(self._stream), 0.0
            if code == 0:  # again, since HackRF's driver switches its amplifier only while it streams
                self._gain().set_elements(self.request.gain_elements)
        except (RuntimeError, ValueError, IndexError) as error:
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

    def close(self) -> None:
        """Never raises: an unplugged radio may fail at every step."""
        handle, stream, self._handle, self._stream = self._handle, self._stream, None, None
        if stream is not None:
            with suppress(RuntimeError, ValueError):
                handle.deactivateStream(stream)
            with suppress(RuntimeError, ValueError):
                handle.closeStream(stream)
        if handle is not None and hasattr(handle, "close"):  # older bindings release it with the last reference
            with suppress(RuntimeError, ValueError):
                handle.close()
