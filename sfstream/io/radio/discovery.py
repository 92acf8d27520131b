"""Finding and opening a radio, and saying why that failed."""

from typing import Any

from sfstream.io.radio.bindings import DRIVER_PACKAGES, load_soapy
from sfstream.support.errors import SfstreamError, require

# UHD's own 16 frames last 33 ms at 1 MS/s, less than one full garbage collection. These last 0.5 s, and take 2 MB.
B200_RECEIVE_FRAMES = 256
_CHECKS = (
    "check its cable, that no other program holds it, and that you may use it (udev rules); a USRP also needs "
    "uhd_images_downloader run once"
)


def device_arguments(device: str) -> str:
    """A bare first word names the driver: `uhd` is `driver=uhd`."""
    first = device.partition(",")[0].strip()
    return f"driver={device.strip()}" if first and "=" not in first else device


def device_keys(device: str) -> dict[str, str]:
    pairs = (item.partition("=") for item in device_arguments(device).split(","))
    return {key.strip(): value.strip() for key, _, value in pairs if key.strip()}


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
        f"SoapySDR's driver modules are {', '.join(modules)}. If your radio's is among them, {_CHECKS}. "
        f"Otherwise install the module; {DRIVER_PACKAGES}"
    )


def open_radio(device: str) -> Any:
    """SoapySDR's handle on the radio that this string selects, or on the first if it is empty."""
    arguments, radios = device_arguments(device), list_radios(device)
    if not arguments:
        require(radios, f"no radio found. {why_no_radio()}")
        arguments = device_string(radios[0])
    is_b200 = bool(radios) and radios[0].get("type") == "b200"
    frames = f",num_recv_frames={B200_RECEIVE_FRAMES}" if is_b200 and "num_recv_frames" not in arguments else ""
    try:
        return load_soapy().Device(arguments + frames)  # tried even if none is listed: some drivers cannot search
    except (RuntimeError, ValueError, IndexError) as error:
        # Each driver has its own words for an absent radio, so the list decides.
        cause = (
            f"{error}. The radio is listed, so {_CHECKS}" if radios else f"no such radio ({error}). {why_no_radio()}"
        )
        raise SfstreamError(f"cannot open '{arguments}': {cause}") from error
