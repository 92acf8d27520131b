from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from sfstream.cli.groups import option_groups
from sfstream.cli.listening import Listening
from sfstream.cli.options import CenterFreq, Duration, FileFormat, Ppm, Rate, Scheduler, Start, SwapIq, whole
from sfstream.cli.reporting import Bursts, Cores, Reporting
from sfstream.cli.terminal import announce_loading, say
from sfstream.cli.web import Web, page_at
from sfstream.support.errors import require


@option_groups
def replay(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Recordings, or - for standard input.")],
    listening: Listening,
    reporting: Reporting,
    rate: Rate = None,
    center_freq: CenterFreq = None,
    format: FileFormat = None,
    ppm: Ppm = 0.0,
    swap_iq: SwapIq = False,
    start: Start = 0.0,
    duration: Duration = None,
    bursts: Bursts = None,
    cores: Cores = None,
    workers: Annotated[
        int, whole("--workers", "N", "Local Dask processes; 0 is this one alone.", "0", least=0, most=1024)
    ] = 0,
    scheduler: Scheduler = None,
    web: Web = None,
) -> None:
    """Receive packets from recordings.

    Rate and centre come from a file's metadata or its name. Where they do not, give --rate; the centre is then --freq.
    A recording from `live` or `simulate` remembers what was listened for.
    """
    from sfstream.cli.run_summary import RunSummary, inspect_command, inspect_steps
    from sfstream.cli.running import Progress, run_with_status
    from sfstream.cli.tuning import tune_recording
    from sfstream.io.recordings.opening import open_recording

    reporting.check(inputs=tuple(map(Path, files)), bursts=bursts)
    open_file = partial(
        open_recording,
        rate_hz=rate,
        center_hz=center_freq,
        format=format,
        start_s=start,
        duration_s=duration,
        ppm=ppm,
        swap_iq=swap_iq,
    )
    inspecting = partial(
        inspect_command,
        listening=listening,
        rate=rate,
        center_freq=center_freq,
        format=format,
        ppm=ppm,
        swap_iq=swap_iq,
        start=start,
        duration=duration,
    )
    if len(files) > 1 or workers or scheduler is not None:
        from sfstream.cli.archive import describe, replay_archive

        require(bursts is None, "--bursts takes one recording, and neither --workers nor --scheduler")
        require(cores in (None, 1), "--cores takes one recording; share several among --workers")
        require(web is None, "--web shows one recording, and takes neither --workers nor --scheduler")
        entries = describe(files, open_file, format, listening)
        reporting = reporting.implied_by(listening.preset)
        replay_archive(entries, listening.pipeline, reporting, workers, scheduler, inspect_steps(inspecting(files[0])))
        return
    recording = open_file(files[0])
    reporting = reporting.implied_by(listening.preset, recording.settings.get("decode"))
    channels = tune_recording(listening, recording).announced()

    def status(progress: Progress) -> str:
        done = f"{progress.signal_s:.0f} s"
        if recording.sample_count:
            total_s = recording.sample_count / recording.rate_hz
            done = f"{progress.signal_s / total_s:4.0%}  {done} of {total_s:.0f} s"
        return f"{done}  {1 / max(progress.load, 1e-6):.1f}x real time  {tally}"

    with page_at(web) as page:
        if page:
            page.watch(recording)
        announce_loading()
        packets, writer = reporting.receiver(recording, channels, listening.pipeline, bursts, cores)
        tally, progress, summary = reporting.attach(packets, recording.start_time, writer), Progress(), RunSummary()
        summary.watch(recording)
        if page:
            advise = partial(summary.advice_so_far, recording, tally, channels)
            page.show(Path(recording.storage.name).name, tally, progress, summary.health, lambda: channels, advise)
        run_with_status(recording, status, progress)
        summary.collect(recording)
        say(f"{tally} in {progress.signal_s:.1f} s of signal{', stopped before the end' * bool(progress.stopped_by)}")
        is_pipe = recording.storage.piped
        advice = summary.say(tally, channels, inspect_steps(inspecting("FILE" if is_pipe else files[0]), is_pipe))
        if progress.stopped_by:
            raise typer.Exit(128 + progress.stopped_by)
        if page:
            page.linger(advice)
