import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sfstream.cli.groups import option_groups
from sfstream.cli.listening import Listening
from sfstream.cli.options import FileFormat, _parse_duration, _parse_rate, parsed
from sfstream.cli.reporting import Reporting
from sfstream.cli.terminal import StatusLine, announce_loading, counted, erase_status
from sfstream.units import parse_hz

if TYPE_CHECKING:
    from sfstream.records import Channel
    from sfstream.sources.recording import Recording


def _channels(listening: Listening, of_bursts: list["Channel"], recordings: list["Recording"]) -> list["Channel"]:
    """What the options ask for, else what the bursts were heard on, else what the recordings were made for."""
    if of_bursts and replace(listening, pipeline=Listening.pipeline) == Listening():
        return of_bursts
    if of_bursts or listening.freq:
        return listening.channels([channel.freq_hz for channel in of_bursts])
    best_informed = max(recordings, key=lambda each: ("freq_hz" in each.settings, each.center_hz is not None))
    return listening.channels_in(best_informed)


@option_groups
def fuse(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Each gateway's recording or bursts; - is standard input.")
    ],
    listening: Listening,
    reporting: Reporting,
    rate: Annotated[
        list[float] | None, parsed("--rate", _parse_rate, "HZ", "Sample rate; once, or once per recording.")
    ] = None,
    center_freq: Annotated[
        list[float] | None, parsed("--center-freq", parse_hz, "HZ", "The samples' centre; once, or once per recording.")
    ] = None,
    format: FileFormat = None,
    timeout: Annotated[
        float, parsed("--timeout", _parse_duration, "SECONDS", "Wait this long for a silent pipe of bursts.", "10")
    ] = 10.0,
) -> None:
    """Receive packets from several gateways together.

    Each gives a recording, or the bursts that `live --bursts` and `replay --bursts` write to a file or a pipe. Their
    starts may differ by a second, or by more if all state a start time.
    """
    from sfstream.cli.running import handling_signals
    from sfstream.gateways.host import Host
    from sfstream.gateways.inputs import open_inputs

    reporting.check(inputs=tuple(files))
    inputs = open_inputs(files, rate or (), center_freq or (), format)
    host = Host(inputs, timeout)
    channels = _channels(listening, host.burst_channels, [each for each in inputs if not isinstance(each, Path)])
    announce_loading()
    tally = reporting.attach(host.receive(channels, listening.pipeline), host.start_time)
    line, signals = StatusLine(), list[int]()

    def on_signal(number: int, frame: Any) -> None:
        if signals:
            raise KeyboardInterrupt
        signals.append(number)

    def carry_on() -> bool:
        if line.is_due():
            line.draw(f"{host.signal_s:.0f} s  {tally}")
        return not signals

    try:
        with handling_signals(on_signal):
            host.run(carry_on)
    finally:
        erase_status()
    if signals or sys.stderr.isatty() or not reporting.json:
        ending = ", stopped before the end" if signals else ""
        print(
            f"{tally} in {host.signal_s:.1f} s of signal from {counted(len(files), 'input')}{ending}", file=sys.stderr
        )
    if signals:
        raise typer.Exit(128 + signals[0])
