from sfstream.cli.radio import Device
from sfstream.support.errors import SfstreamError


def devices(device: Device = "") -> None:
    """List the attached radios, each with the --device that selects it, or say what is missing."""
    from sfstream.io.radio.discovery import device_string, list_radios, why_no_radio

    radios = list_radios(device)
    if not radios:
        raise SfstreamError(f"no radio found. {why_no_radio()}")
    for radio in radios:
        line = f"--device {device_string(radio):<40}  {radio.get('label', '')}"
        print("".join(filter(str.isprintable, line)).rstrip())
