"""`sfstream inspect`."""

import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from sfstream.cli.decoding import Decoding
from sfstream.cli.groups import option_groups
from sfstream.cli.listening import Listening
from sfstream.cli.options import CenterFreq, Duration, FileFormat, Force, Ppm, Rate, Start, SwapIq
from sfstream.cli.reporting import Reporting
from sfstream.cli.terminal import StatusLine, announce_loading, erase_status
from sfstream.support.errors import require


def _target(file: str, output: Path | None, force: bool) -> Path:
    from sfstream.io.overwriting import check_apart, check_target

    target = output or Path(f"{Path(file).resolve().stem}.png")
    require(target.suffix.lower() == ".png", f"inspect writes a PNG, so {target} must end in .png")
    check_apart([Path(file)], [target])
    check_target(target, force)
    return target


@option_groups
def inspect(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A recording.")],
    listening: Listening,
    decoding: Decoding,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="The picture.  [default: the recording's name, as .png]"),
    ] = None,
    force: Force = False,
    rate: Rate = None,
    center_freq: CenterFreq = None,
    format: FileFormat = None,
    start: Start = 0.0,
    duration: Duration = None,
    ppm: Ppm = 0.0,
    swap_iq: SwapIq = False,
) -> None:
    """Draw what the receiver sees in a recording. If nothing decodes, look for settings that would work.

    The close-up is of the first good packet; choose another with --start.
    """
    require(find_spec("matplotlib"), "inspect draws with matplotlib: pip install 'sfstream[plot]'")
    refusal = "inspect reads a recording more than once, so it cannot take a pipe; save it with `sfstream convert`"
    require(file != "-" and not Path(file).is_fifo(), refusal)
    from sfstream.cli.tuning import tune_recording
    from sfstream.io.recordings.opening import open_recording

    recording = open_recording(
        file,
        rate_hz=rate,
        center_hz=center_freq,
        format=format,
        start_s=start,
        duration_s=duration,
        ppm=ppm,
        swap_iq=swap_iq,
    )
    require(not recording.storage.piped, refusal)
    reporting = Reporting(**vars(decoding)).implied_by(listening.preset, recording.settings.get("decode"))
    target, asked = _target(file, output, force), tune_recording(listening, recording).announced()
    announce_loading()
    from sfstream.cli.running import Progress, run_with_status
    from sfstream.evaluation.files import write_whole
    from sfstream.inspection.diagnosis import diagnose
    from sfstream.inspection.observation import Observation
    from sfstream.inspection.picture import png
    from sfstream.inspection.search import narrowed
    from sfstream.io.overwriting import write_error

    channels = asked if listening.bw or listening.region else narrowed(asked, recording)
    if channels != asked:
        wide, narrow = (f"{each[0].bandwidth_hz / 1e3:.4g} kHz" for each in (asked, channels))
        print(f"The recording cannot hold {wide} there, so {narrow} is listened to instead.", file=sys.stderr)
    observation, progress = Observation(recording, channels, listening.pipeline), Progress()
    tally = reporting.attach(observation.stream, recording.start_time)
    total_s = (recording.sample_count or 1) / recording.rate_hz
    run_with_status(recording, lambda now: f"{now.signal_s / total_s:4.0%} of {total_s:.0f} s  {tally}", progress)
    if progress.stopped_by:
        raise typer.Exit(128 + progress.stopped_by)
    print(f"{tally} in {total_s:.1f} s of signal", flush=True)
    try:
        findings = diagnose(recording, observation, StatusLine().draw, asked)
    finally:
        erase_status()
    for finding in findings:
        print(finding)
    name = "".join(c if c.isprintable() else "?" for c in Path(file).name)
    try:
        write_whole(target, png(name, observation, findings))
    except OSError as error:
        raise write_error(target, error) from error
    print(f"Wrote {str(target)!r}", file=sys.stderr)
