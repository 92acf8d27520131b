from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sfstream.cli.groups import option_groups
from sfstream.cli.listening import LDRO_WORDS, Listening
from sfstream.cli.options import EachCenterFreq, EachPpm, EachRate, FileFormat, SwapIq, _parse_duration, parsed
from sfstream.cli.reporting import Reporting
from sfstream.cli.terminal import StatusLine, announce_loading, counted, erase_status, say
from sfstream.support.errors import require

if TYPE_CHECKING:
    from sfstream.cli.run_summary import Advice
    from sfstream.cli.tuning import Tuning
    from sfstream.io.recordings.recording import Recording
    from sfstream.pipeline.gateways.inputs import Reading
    from sfstream.rx.channel import Channel


def _tuning(listening: Listening, of_bursts: list["Channel"], recordings: list["Recording"]) -> "Tuning":
    """What the options ask for, else what the bursts were heard on, else what the recordings were made for."""
    from sfstream.cli.tuning import Tuning, centred, tune, tune_gateways

    if not of_bursts:
        return tune_gateways(listening, recordings)
    others = replace(listening, pipeline=Listening.pipeline, max_ppm=None, max_drift=None, ldro=None)
    if others == Listening():
        limits: dict[str, Any] = {"max_ppm": listening.max_ppm, "max_drift_hz_s": listening.max_drift}
        limits["ldro"] = listening.is_ldro_on
        given = {name: value for name, value in limits.items() if value is not None}
        note = f"From the bursts: all {'but the limits given' if given else 'of that'}."
        tuning = Tuning([replace(channel, **given) for channel in of_bursts], [note])
    else:
        if not listening.preset:
            ppm, drift = max(each.max_ppm for each in of_bursts), max(each.max_drift_hz_s for each in of_bursts)
            ldros = {each.ldro for each in of_bursts}
            listening = replace(
                listening,
                max_ppm=ppm if listening.max_ppm is None else listening.max_ppm,
                max_drift=drift if listening.max_drift is None else listening.max_drift,
                ldro=listening.ldro or (LDRO_WORDS.get(ldros.pop()) if len(ldros) == 1 else None),
            )
        tuning = tune(listening, [channel.freq_hz for channel in of_bursts], "From the bursts: --freq")
    return centred(tuning, recordings)


def _next_steps(listening: Listening, readings: Sequence["Reading"], swap_iq: bool) -> list["Advice"]:
    """`inspect` takes one recording, so it is offered the first."""
    from sfstream.cli.run_summary import Advice, inspect_command, inspect_steps

    if not readings:
        advice = "Bursts hold only what a gateway detected: run one with --record air.zarr."
        return [Advice(advice), *inspect_steps(inspect_command("air.zarr", listening))]
    path, rate, center_freq, format, ppm = readings[0]
    is_pipe = str(path) == "-" or path.is_fifo()
    options: dict[str, Any] = {"rate": rate, "center_freq": center_freq, "format": format, "ppm": ppm}
    return inspect_steps(inspect_command("FILE" if is_pipe else path, listening, **options, swap_iq=swap_iq), is_pipe)


@option_groups
def fuse(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Each gateway's recording or bursts; - is standard input.")
    ],
    listening: Listening,
    reporting: Reporting,
    rate: EachRate = None,
    center_freq: EachCenterFreq = None,
    format: FileFormat = None,
    ppm: EachPpm = None,
    swap_iq: SwapIq = False,
    timeout: Annotated[
        float, parsed("--timeout", _parse_duration, "SECONDS", "Wait this long for a silent pipe of bursts.", "10")
    ] = 10.0,
) -> None:
    """Receive packets from several gateways together.

    Each gives a recording, or the bursts that `live --bursts` and `replay --bursts` write to a file or a pipe. Their
    starts may differ by a second, or by more if all state a start time.
    """
    from sfstream.cli.run_summary import RunSummary
    from sfstream.cli.running import handling_signals
    from sfstream.pipeline.gateways.host import Host
    from sfstream.pipeline.gateways.inputs import open_inputs, share_options

    reporting = reporting.implied_by(listening.preset)
    reporting.check(inputs=tuple(files))
    readings = share_options(files, rate or (), center_freq or (), format, ppm or ())
    require(
        readings or not (ppm or swap_iq), "--ppm and --swap-iq mend recordings; for bursts, give them to the gateway"
    )
    inputs = open_inputs(files, readings, swap_iq)
    host = Host(inputs, timeout)
    recordings, summary = [each for each in inputs if not isinstance(each, Path)], RunSummary()
    channels = _tuning(listening, host.burst_channels, recordings).announced()
    reporting.check_channels(channels)
    for recording in recordings:
        summary.watch(recording)
    announce_loading()
    tally = reporting.attach(host.receive(channels, listening.pipeline), host.start_time)
    line, signals = StatusLine(), list[int]()

    def carry_on() -> bool:
        if line.is_due():
            line.draw(f"{host.signal_s:.0f} s  {tally}")
        return not signals

    try:
        with handling_signals(signals.append):
            host.run(carry_on)
    finally:
        erase_status()
    summary.collect(*host.roots)
    ending = ", stopped before the end" if signals else ""
    say(f"{tally} in {host.signal_s:.1f} s of signal from {counted(len(files), 'input')}{ending}")
    summary.say(tally, channels, _next_steps(listening, readings, swap_iq))
    if signals:
        raise typer.Exit(128 + signals[0])
