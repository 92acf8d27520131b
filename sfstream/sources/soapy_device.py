"""One opened and tuned SoapySDR device, and its stream. docs/live.md lists what each driver is known to do."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfstream.errors import SfstreamError, require
from sfstream.sources.soapy_bindings import DRIVER_PACKAGES, load_soapy
from sfstream.sources.soapy_tuning import Band, choose_rate_hz, describe_ranges
from sfstream.units import format_hz

MAX_RATE_HZ = 100e6
MAX_PPM = 1000
DEFAULT_GAIN_SHARE = 0.6
MAX_DEFAULT_GAIN_DB = 48  # above 51 dB a HackRF switches on its fragile amplifier
TIMED_START_S = 0.2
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

    def __post_init__(self) -> None:
        ports = len(self.rx_channels)
        distinct = 1 <= ports <= 2 and len(set(self.rx_channels)) == ports and min(self.rx_channels) >= 0
        require(distinct, f"give one receive channel or two different ones, not {list(self.rx_channels)}")
        require(abs(self.ppm) <= MAX_PPM, f"the correction must be within {MAX_PPM} ppm, not {self.ppm:g}")
        if self.rate_hz is not None:
            allowed = 0 < self.rate_hz <= MAX_RATE_HZ
            require(allowed, f"the rate must be above 0 and at most {format_hz(MAX_RATE_HZ)}, not {self.rate_hz:g}")


def device_arguments(device: str) -> str:
    """A bare first word names the driver: `uhd` is `driver=uhd`."""
    first = device.partition(",")[0].strip()
    return f"driver={device.strip()}" if first and "=" not in first else device


def list_radios(device: str = "") -> list[dict[str, str]]:
    """What the drivers say of each radio that matches. Sound cards count only if asked for by driver."""
    arguments = device_arguments(device)
    try:
        found = [dict(radio) for radio in load_soapy().Device.enumerate(arguments)]
    except RuntimeError as error:
        raise SfstreamError(f"cannot list radios: {error}") from error
    return [radio for radio in found if radio.get("driver") != "audio" or "audio" in arguments]


def device_string(radio: dict[str, str]) -> str:
    """What selects one of the listed radios."""
    keys = ("driver", "remote", "serial") if radio.get("serial") else ("driver", "remote", "addr", "uri", "device_id")
    return ",".join(f"{key}={radio[key]}" for key in keys if radio.get(key))


def why_no_radio() -> str:
    """What is missing, given that no radio was found."""
    modules = [path.replace("\\", "/").rpartition("/")[2] for path in load_soapy().listModules()]
    if not modules:
        return f"SoapySDR has no driver modules. Install your radio's; {DRIVER_PACKAGES}"
    return (
        f"SoapySDR's driver modules are {', '.join(modules)}. If your radio's is among them, check its cable, that no "
        f"other program holds it, and that you may use it (udev rules); a USRP also needs uhd_images_downloader run "
        f"once. Otherwise install the module; {DRIVER_PACKAGES}"
    )


def _spans(ranges: Sequence[Any]) -> list[tuple[float, float]]:
    return [(each.minimum(), each.maximum()) for each in ranges]


class Device:
    """Opens and tunes. What the attributes hold was read back from the driver, not assumed."""

    def __init__(self, request: Request) -> None:
        self.request, self.soapy = request, load_soapy()
        self._rx, self._first = self.soapy.SOAPY_SDR_RX, request.rx_channels[0]
        self._stream: Any = None
        self.remarks: list[str] = []  # worth a warning once, but not at every reconnection
        self._handle = self._open()
        try:
            self._configure()
        except (RuntimeError, ValueError, IndexError) as error:  # what the bindings turn C++ exceptions into
            self.close()
            raise SfstreamError(f"the radio refused its settings: {error}") from error
        except BaseException:
            self.close()
            raise

    def _open(self) -> Any:
        arguments = device_arguments(self.request.device)
        try:
            if not arguments:
                radios = list_radios()
                require(radios, f"no radio found. {why_no_radio()}")
                arguments = device_string(radios[0])
            return self.soapy.Device(arguments)
        except (RuntimeError, ValueError, IndexError) as error:
            cause = f"no such radio. {why_no_radio()}" if "no match" in str(error) else str(error)
            raise SfstreamError(f"cannot open '{arguments}': {cause}") from error

    def _configure(self) -> None:
        handle, request = self._handle, self.request
        self.name = " ".join(filter(None, (handle.getDriverKey(), handle.getHardwareKey()))) or request.device
        count = handle.getNumChannels(self._rx)
        highest = max(request.rx_channels)
        require(highest < count, f"{self.name} has no receive channel {highest}: it has {count}, counted from 0")
        if request.clock_source is not None:
            handle.setClockSource(self._one_of("clock source", request.clock_source, handle.listClockSources()))
        if request.antenna is not None:
            antenna = self._one_of("antenna", request.antenna, handle.listAntennas(self._rx, self._first))
            self._set_all(handle.setAntenna, antenna)
        self._tune()
        self._set_gain()
        self.antenna: str = handle.getAntenna(self._rx, self._first)
        formats = handle.getStreamFormats(self._rx, self._first) or ("CF32",)
        usable = [name for name in _FORMATS if name in formats]
        require(usable, f"{self.name} streams {', '.join(formats)}, but one of {', '.join(_FORMATS)} is needed")
        self._format, self.dtype = usable[0], np.dtype(_FORMATS[usable[0]])
        self.integer = usable != ["CF32"]

    def _set_all(self, setter: Any, *values: Any) -> None:
        for channel in self.request.rx_channels:
            setter(self._rx, channel, *values)

    def _one_of(self, what: str, wanted: str, choices: Sequence[str]) -> str:
        """Some drivers ignore a name that they do not know."""
        for choice in choices:
            if choice.lower() == wanted.lower():
                return choice
        raise SfstreamError(f"{self.name} has no {what} {wanted!r}; it offers {', '.join(choices) or 'no choice'}")

    def _set_rate(self, center_hz: float) -> float:
        band, handle = self.request.band, self._handle
        supported = _spans(handle.getSampleRateRange(self._rx, self._first))
        # A rate that the user gave is tried even if it is not listed: a B210 lists only its present clock's.
        asked_hz = self.request.rate_hz or choose_rate_hz(
            supported, band.ample_rate_hz(center_hz), band.least_rate_hz(band.middle_hz)
        )
        try:
            self._set_all(handle.setSampleRate, asked_hz)
        except (RuntimeError, ValueError) as error:
            offered = f"; it offers {describe_ranges(supported)}" if supported else ""
            raise SfstreamError(f"{self.name} cannot sample at {format_hz(asked_hz)} ({error}){offered}") from error
        rate_hz = handle.getSampleRate(self._rx, self._first) or asked_hz
        if self.request.rate_hz and abs(rate_hz / asked_hz - 1) > 1e-4:
            self.remarks.append(f"the radio samples at {format_hz(rate_hz)}, not at {format_hz(asked_hz)}")
        return rate_hz

    def _tune(self) -> None:
        request, band, handle = self.request, self.request.band, self._handle
        # With a digital mixer behind its oscillator, a radio can move the DC spike itself and leave the centre alone.
        has_mixer = "BB" in handle.listFrequencies(self._rx, self._first)
        choices_hz = [band.middle_hz] if has_mixer else [*band.centers_hz(), band.middle_hz]
        choices_hz = choices_hz if request.center_hz is None else [request.center_hz]
        self.clock_rate_hz = self._set_rate(choices_hz[0])  # by the radio's own clock, which its time stamps share
        center_hz = next((hz for hz in choices_hz if band.ample_rate_hz(hz) <= self.clock_rate_hz), choices_hz[-1])
        tunable = _spans(handle.getFrequencyRange(self._rx, self._first))
        require(
            not tunable or any(low <= center_hz <= high for low, high in tunable),
            f"{self.name} cannot tune to {format_hz(center_hz)}; it covers {describe_ranges(tunable)}",
        )
        offset = {"OFFSET": f"{band.ample_rate_hz(center_hz):.0f}"} if has_mixer else {}
        # Corrected here, since of the drivers only RTL-SDR's can, in whole ppm, and it forgets them when tuned.
        fast = 1 + request.ppm * 1e-6
        self._set_all(handle.setFrequency, center_hz / fast, offset)
        self.center_hz: float = handle.getFrequency(self._rx, self._first) * fast or center_hz
        self.rate_hz = self.clock_rate_hz * fast
        require(
            band.least_rate_hz(self.center_hz) <= self.rate_hz * 1.001,
            f"around {format_hz(self.center_hz)}, the channels need a --rate of at least "
            f"{format_hz(round(band.least_rate_hz(self.center_hz), -2))}, not {format_hz(self.rate_hz)}",
        )
        if not has_mixer and not band.is_clear(center_hz):
            self.remarks.append(
                "the radio's DC spike lies in a channel; leave out --rate and --center-freq to have it kept clear"
            )

    def _set_gain(self) -> None:
        handle, gain_db = self._handle, self.request.gain_db
        ((low, high),) = _spans([handle.getGainRange(self._rx, self._first)])
        if gain_db is None:
            gain_db = round(low + min(DEFAULT_GAIN_SHARE * (high - low), MAX_DEFAULT_GAIN_DB))
        require(
            low == high or low <= gain_db <= high, f"{self.name} has {low:g} to {high:g} dB of gain, not {gain_db:g}"
        )
        if handle.hasGainMode(self._rx, self._first):
            self._set_all(handle.setGainMode, False)  # a gain step within a packet upsets its combining
        self._set_all(handle.setGain, float(gain_db))
        self.gain_db: float = handle.getGain(self._rx, self._first)

    def start(self) -> float:
        """Begin streaming; return the seconds until the first sample."""
        handle, channels = self._handle, list(self.request.rx_channels)
        delay_s = TIMED_START_S if len(channels) > 1 and handle.hasHardwareTime() else 0.0
        try:
            self._stream = handle.setupStream(self._rx, self._format, channels)
            timed = (self.soapy.SOAPY_SDR_HAS_TIME, handle.getHardwareTime() + int(delay_s * 1e9)) if delay_s else ()
            code = handle.activateStream(self._stream, *timed)
            if timed and code == self.soapy.SOAPY_SDR_NOT_SUPPORTED:
                code, delay_s = handle.activateStream(self._stream), 0.0
        except (RuntimeError, ValueError, IndexError) as error:
            raise SfstreamError(f"{self.name} did not start streaming: {error}") from error
        require(code == 0, f"{self.name} did not start streaming: {self.soapy.errToStr(code)}")
        return delay_s

    def read(self, block: np.ndarray, timeout_s: float) -> tuple[int, int | None]:
        """Fill some of a (port, sample, I and Q) array. Returns the count or an error code, and the time stamp."""
        result = self._handle.readStream(self._stream, list(block), block.shape[1], timeoutUs=int(timeout_s * 1e6))
        return result.ret, result.timeNs if result.flags & self.soapy.SOAPY_SDR_HAS_TIME else None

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
