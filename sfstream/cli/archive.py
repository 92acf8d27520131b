"""What `replay` does with several files, or with workers."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import typer

from sfstream.cli.file_report import FileReport
from sfstream.cli.listening import Listening
from sfstream.cli.reporting import Reporting
from sfstream.cli.run_summary import Advice, RunSummary
from sfstream.cli.running import Progress, handling_signals, run_with_status
from sfstream.cli.terminal import StatusLine, announce_loading, counted, erase_status, say
from sfstream.cli.tuning import tune_recording
from sfstream.io.recordings.recording import Recording
from sfstream.pipeline import load_pipeline
from sfstream.pipeline.archive.entries import Entry, held_warnings
from sfstream.pipeline.archive.parallel import receive_on_dask
from sfstream.pipeline.cluster import check_cluster
from sfstream.pipeline.receiving import receive
from sfstream.stream import graph
from sfstream.support.errors import SfstreamError, require

SAMPLED_S = 30.0


def describe(
    files: Sequence[str], open_file: Callable[[str], Recording], format: str | None, listening: Listening
) -> list[Entry]:
    """Opens every file, so that a bad one is found before any work is done. Says what each is heard for."""
    entries = []
    names_by_tuning: dict[tuple[str, ...], list[str]] = {}
    for name in files:
        refusal = f"{name} is a pipe; several files, --workers and --scheduler need files that can be read again"
        require(name != "-" and not Path(name).is_fifo(), refusal)
        try:
            recording = open_file(name)
            tuning = tune_recording(listening, recording)
            entries.append(Entry.of(name, format, recording, tuning.channels))
        except SfstreamError as error:
            raise _naming(name, error) from error
        require(not recording.storage.piped, refusal)
        names_by_tuning.setdefault(tuple(tuning.lines), []).append(name)
    for lines, (first, *others) in names_by_tuning.items():
        if len(names_by_tuning) > 1:
            say(f"In {first} and {counted(len(others), 'more file')}:" if others else f"In {first}:")
        say("\n".join(lines))
    return entries


def _naming(name: str, error: SfstreamError) -> SfstreamError:
    return SfstreamError(str(error) if Path(name).name in str(error) else f"{name}: {error}")


class _Report(FileReport):
    def __init__(self, entries: Sequence[Entry], reporting: Reporting) -> None:
        super().__init__(entries, reporting)
        self.total_s, self.summary = sum(entry.duration_s for entry in entries), RunSummary()
        self._began = time.monotonic()

    def status(self, done_s: float) -> str:
        speed = done_s / max(time.monotonic() - self._began, 1e-6)
        done = f"{done_s / self.total_s:4.0%}  {done_s:.0f} s of {self.total_s:.0f} s"
        return f"{done}  {speed:.1f}x real time  {self.tally}"


def _run_here(entries: Sequence[Entry], pipeline: str, report: _Report) -> None:
    stages = load_pipeline(pipeline)
    for entry in entries:
        recording, progress = entry.open(), Progress()
        sink = receive(recording, entry.channels, stages).sink(partial(report.add, entry))
        report.summary.watch(recording)
        try:
            run_with_status(recording, lambda now: report.status(report.reported_s + now.signal_s), progress)
            report.summary.collect(recording)
        except SfstreamError as error:
            raise _naming(entry.name, error) from error
        finally:
            sink.destroy()  # or streamz would keep every file's graph alive
        report.reported_s, report.stopped_by = report.reported_s + progress.signal_s, progress.stopped_by
        if report.stopped_by:
            return


def _run_on_dask(entries: Sequence[Entry], pipeline: str, report: _Report, workers: int, scheduler: str | None) -> None:
    def on_signal(number: int) -> None:
        report.stopped_by = number

    line = StatusLine()
    with handling_signals(on_signal), closing(receive_on_dask(entries, pipeline, workers, scheduler)) as steps:
        for step in steps:
            for entry, packet in step.packets:
                report.add(entry, packet)
            report.reported_s = step.reported_s
            if report.stopped_by:
                return
            if line.is_due():
                line.draw(f"{report.status(step.worked_s)}  {counted(step.workers, 'worker')}")


def _sample_here(entry: Entry, pipeline: str, summary: RunSummary) -> None:
    """Workers return only packets, so what else there is to hear is learnt from a short run in this process."""
    excerpt = replace(entry, samples=entry.samples[: round(SAMPLED_S * entry.rate_hz)])
    with held_warnings():  # the workers gave them
        recording = excerpt.open()
        receive(recording, entry.channels, pipeline)
        summary.watch(recording)
        recording.run()
    summary.collect(recording)
    say(f"In the first {excerpt.duration_s:.1f} s of {entry.name}:")


def replay_archive(
    entries: Sequence[Entry],
    pipeline: str,
    reporting: Reporting,
    workers: int,
    scheduler: str | None,
    next_steps: Sequence[Advice],
) -> None:
    if on_dask := workers or scheduler is not None:
        check_cluster(workers or None, scheduler)
    reporting.check_channels(channel for entry in entries for channel in entry.channels)
    report = _Report(entries, reporting)

    def feed() -> None:
        if on_dask:
            _run_on_dask(entries, pipeline, report, workers, scheduler)
        else:
            _run_here(entries, pipeline, report)

    announce_loading()
    try:
        graph.run([report.packets], feed)
    finally:
        erase_status()
    files = f" from {len(entries)} files" * (len(entries) > 1)
    ending = ", stopped before the end" if report.stopped_by else ""
    say(f"{report.tally} in {report.reported_s:.1f} s of signal{files}{ending}")
    if on_dask and report.stopped_by:
        raise typer.Exit(128 + report.stopped_by)
    if on_dask and not report.tally.good:
        _sample_here(entries[0], pipeline, report.summary)
    report.summary.say(report.tally, [channel for entry in entries for channel in entry.channels], next_steps)
    if report.stopped_by:
        raise typer.Exit(128 + report.stopped_by)
