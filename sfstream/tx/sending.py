"""The public way to send."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

from sfstream.io.radio.device import Request
from sfstream.io.radio.tuning import Band
from sfstream.planner import Plan
from sfstream.support.arguments import checks_arguments
from sfstream.support.errors import SfstreamError, require
from sfstream.tx.files import SampleFile
from sfstream.tx.rules import Rules
from sfstream.tx.transmitter import Transmitter


def _repeated(plans: Iterable[Plan], times: int) -> Iterator[Plan]:
    return (plan for plan in plans for _ in range(times))


@checks_arguments
def send(
    plans: Plan | Iterable[Plan],
    device: str | None = None,
    *,
    freq_hz: float | None = None,
    gain_db: float | None = None,
    path: str | Path | None = None,
    repeat: int = 1,
    interval_s: float | None = None,
    duty: float | None = None,
    rate_hz: float | None = None,
    center_hz: float | None = None,
    antenna: str | None = None,
    tx_channel: int = 0,
    ppm: float = 0.0,
    clock_source: str | None = None,
    gain_elements: Mapping[str, float] | None = None,
    driver_settings: Mapping[str, str | float | bool] | None = None,
    overwrite: bool = False,
) -> int:
    """Send each plan `repeat` times through a SoapySDR device, or into the sample file at `path`::

        send(plan("hello", region="EU433"), "uhd", freq_hz=433.92e6, gain_db=20)

    A device needs `freq_hz` and `gain_db`: nothing is radiated on a default, not even the plan's. The call waits as the
    plan's region or `duty` demands, 10% without either, and counts earlier calls for the same device.

    Returns how many packets left whole. One that an underflow broke draws a warning, and is not sent again.
    """
    require((device is None) != (path is None), "give either a device to send through, or a path to write to")
    require(tx_channel >= 0, f"tx_channel counts from 0, and cannot be {tx_channel}")
    require(repeat >= 1, f"repeat must be 1 or more, not {repeat}")
    rest: Iterator[Any] = iter(plans if isinstance(plans, Iterable) and not isinstance(plans, str | bytes) else [plans])
    if not isinstance(first := next(rest, None), Plan):
        raise SfstreamError(f'send takes one or more plans, like plan("hi"), not {first!r:.40}')
    packets = _repeated(chain([first], rest), repeat)
    if path is not None:
        require(gain_db is None, "a file has no gain: leave out gain_db")
        rules = Rules(first.radio.freq_hz if freq_hz is None else freq_hz, False, duty, interval_s)
        file = SampleFile(Path(path), rules, rate_hz, center_hz)
        file.write(packets, overwrite, repeat)
        return file.packets
    if not device or not device.strip(" ,") or freq_hz is None or gain_db is None:
        raise SfstreamError("nothing is radiated on a default: give device, freq_hz and gain_db")
    rules = Rules(freq_hz, True, duty, interval_s)
    rules.period_s(first)
    band, elements, settings = Band((freq_hz,), first.sent.modem.bandwidth_hz), gain_elements, driver_settings
    tuning = (rate_hz, center_hz, gain_db, antenna, (tx_channel,), ppm, clock_source)
    with Transmitter(Request(device, band, *tuning, dict(elements or {}), dict(settings or {})), rules) as transmitter:
        return sum(map(transmitter.send, packets))
