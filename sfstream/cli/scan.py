import shlex
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sfstream.cli.groups import option_groups
from sfstream.cli.listening import Listening, sync_word_text
from sfstream.cli.options import FileFormat, Start, SwapIq
from sfstream.cli.radio import RadioOptions, merged, run_radio
from sfstream.cli.reporting import Reporting, Tally
from sfstream.cli.terminal import announce_loading, counted, say
from sfstream.cli.web import Web, page_at
from sfstream.phy.modem import BANDWIDTHS_HZ
from sfstream.support.errors import require
from sfstream.support.units import format_hz

if TYPE_CHECKING:
    from sfstream.cli.page import Page
    from sfstream.cli.running import Progress
    from sfstream.io.recordings.recording import Recording
    from sfstream.pipeline import scanning
    from sfstream.rx.channel import Channel
    from sfstream.rx.packet import Packet

USUAL_RATE_HZ = 2e6
MOST_UNREAD = 5  # that are listed


def _setting(channel: "Channel") -> str:
    sense = ", inverted" * channel.inverted
    return f"{format_hz(channel.freq_hz)} SF{channel.sf} {channel.bandwidth_hz / 1e3:.4g} kHz{sense}"


class _Formats(dict[tuple[float, int, int], str]):
    """What each network's payloads seem to be."""

    def note(self, packet: "Packet") -> None:
        from sfstream.payloads.decoding import likely_format

        if (key := (packet.freq_hz, packet.sf, packet.sync_word)) not in self and (name := likely_format(packet)):
            self[key] = name

    def words(self, channel: "Channel") -> list[str]:
        name = self.get((channel.freq_hz, channel.sf, (channel.sync_words or (0,))[0]))
        return ["--decode", name] if name else []


def _say_findings(found: "scanning.scan", command: list[str], formats: _Formats) -> None:
    if not found.networks:
        say("Found no network. A packet must have a header, and the SNR that LoRa's data sheet asks for.")
    for network in sorted(found.networks, key=lambda each: each.channel.freq_hz):
        channel, words = network.channel, list(network.channel.sync_words or ())
        listening = Listening(
            [channel.freq_hz], channel.bandwidth_hz, [channel.sf], list(channel.protocols), words, channel.inverted
        )
        say(
            f"{_setting(channel)}, sync word {sync_word_text(words[0])}, {counted(network.packets, 'packet')}, "
            f"up to {network.snr_db:.0f} dB: {shlex.join([*command, *listening.words(), *formats.words(channel)])}"
        )
    for unread in found.unread[:MOST_UNREAD]:
        channel = replace(unread.channel, freq_hz=round(unread.channel.freq_hz, -2))
        say(
            f"A preamble at {unread.time_s:.2f} s, near {_setting(channel)}, gave no packet. It was damaged, or had no "
            "header: then listen there with --implicit, --length, --cr and --sync-word any."
        )


def _radio_words(options: RadioOptions) -> list[str]:
    """Those that `live` needs too. It chooses its own rate and centre."""
    from sfstream.cli.run_summary import option_words

    words = option_words(device=options.device, antenna=options.antenna, ppm=options.ppm)
    words += option_words(clock_source=options.clock_source, gain=None if options.gain is None else f"{options.gain:g}")
    words += option_words(channels=str(options.channels[0]) if options.channels[0] else None)
    for flag, groups in (("--gain-element", options.gain_element), ("--setting", options.setting)):
        words += [word for name, value in merged(groups).items() for word in (flag, f"{name}={value}")]
    return words


def _show(page: "Page", name: str, found: "scanning.scan", tally: Tally, progress: "Progress") -> None:
    from sfstream.cli.sample_health import SampleHealth, measure_health

    measure_health(found.upstream, health := SampleHealth())
    page.show(name, tally, progress, health, lambda: [network.channel for network in found.networks])


def _scan_radio(options: RadioOptions, reporting: Reporting, page: "Page | None") -> None:
    from sfstream.cli.running import Progress
    from sfstream.rx.channel import Channel
    from sfstream.rx.scan.survey import check_rate

    require(
        options.center_freq, "give a recording, or --center-freq for the middle of the band that a radio should scan"
    )
    options = replace(options, rate=options.rate or USUAL_RATE_HZ)
    check_rate(options.rate or 0)
    # A radio is opened for a channel; this one lies clear of the centre's spike, and within any band.
    with options.open(
        [Channel((options.center_freq or 0) + (options.rate or 0) / 4, BANDWIDTHS_HZ[0], max_ppm=0)]
    ) as radio:
        announce_loading()
        from sfstream.pipeline.scanning import scan

        if page:
            page.watch(radio)
        found, formats, progress = scan(radio), _Formats(), Progress()
        found.sink(formats.note)
        radio.start()
        tally = reporting.attach(found, radio.start_time)
        if page:
            _show(page, radio.settings["hardware"], found, tally, progress)
        run_radio(radio, lambda: str(tally), found.hurry, progress)
    health = radio.health
    say(f"The scan covered {health.samples / max(1, health.samples + health.lost_samples):.0%} of the time.")
    _say_findings(found, ["sfstream", "live", *_radio_words(options)], formats)


def _recordings_in(names: list[str]) -> list[str]:
    """A folder that is not itself a recording stands for those in it, as rtl_433 leaves them."""
    from sfstream.io.recordings.opening import format_by_name

    found = []
    for name in names:
        path = Path(name)
        if not path.is_dir() or path.suffix.lower() == ".zarr" or any(path.glob("zarr.json")) or any(path.glob(".z*")):
            found.append(name)
            continue
        inside = [str(each) for each in sorted(path.iterdir()) if format_by_name(each) and each.suffix != ".sigmf-data"]
        require(inside, f"{name} holds no file with the extension of a recording")
        found += inside
    return found


def _scan_files(
    files: list[str],
    open_file: Callable[[str], "Recording"],
    reporting: Reporting,
    words: list[str],
    page: "Page | None",
) -> None:
    from sfstream.cli.file_report import Filed, FileReport
    from sfstream.cli.run_summary import file_word
    from sfstream.cli.running import Progress, run_with_status
    from sfstream.pipeline import scanning
    from sfstream.stream import graph

    recordings = {file: open_file(file) for file in files}  # so that a bad one is found before any work is done
    for file, recording in recordings.items():
        require(recording.center_hz is not None, f"{file} does not say its centre: give --center-freq, such as 868.3M")
    announce_loading()
    report = FileReport([Filed(file, each.start_time) for file, each in recordings.items()], reporting)
    findings: list[Callable[[], None]] = []

    def scan_one(file: str, recording: "Recording") -> None:
        if page:
            page.watch(recording)
        found, progress, formats = scanning.scan(recording), Progress(), _Formats()
        if page:
            _show(page, Path(recording.storage.name).name, found, report.tally, progress)
        sinks = found.sink(formats.note), found.sink(partial(report.add, Filed(file, recording.start_time)))
        total = f" of {recording.sample_count / recording.rate_hz:.0f} s" if recording.sample_count else ""
        run_with_status(
            recording, lambda now: f"{now.signal_s:.0f} s{total}  {report.tally}", progress, hurry=found.hurry
        )
        for sink in sinks:
            sink.destroy()
        report.reported_s, report.stopped_by = report.reported_s + progress.signal_s, progress.stopped_by
        if found.networks or found.unread or (not findings and file == files[-1]):
            command = ["sfstream", "replay", file if file == "-" else file_word(file), *words]
            findings.append(partial(_say_findings, found, command, formats))

    def feed() -> None:
        for file in list(recordings):
            if not report.stopped_by:
                scan_one(file, recordings.pop(file))

    graph.run([report.packets], feed)
    ending = f" from {len(files)} files" * (len(files) > 1) + ", stopped before the end" * bool(report.stopped_by)
    say(f"{report.tally} in {report.reported_s:.1f} s of signal{ending}")
    for say_findings in findings:
        say_findings()
    if report.stopped_by:
        raise typer.Exit(128 + report.stopped_by)
    if page:
        page.linger()


@option_groups
def scan(
    options: RadioOptions,
    reporting: Reporting,
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[FILE]...", help="Recordings or their folder; without any, a radio.")
    ] = None,
    format: FileFormat = None,
    start: Start = 0.0,
    swap_iq: SwapIq = False,
    web: Web = None,
) -> None:
    """Find and decode every LoRa and SFusion signal in a band, given only its rate and centre.

    After the packets comes one line for each network, with the command that listens to it.
    """
    from sfstream.cli.run_summary import option_words
    from sfstream.io.recordings.opening import open_recording

    require(
        reporting.forward is None,
        "a scan cannot --forward, as a network server needs each channel's nominal frequency: forward with `live`",
    )
    files, reporting = _recordings_in(names or []), reporting.implied_by(None)
    reporting.check(inputs=tuple(map(Path, files)))
    if not files:
        with page_at(web) as page:
            _scan_radio(options, reporting, page)
        return
    require(not options.device, "scan takes a recording or --device, not both")
    rate, center_freq, ppm = options.rate, options.center_freq, options.ppm
    open_file = partial(
        open_recording,
        rate_hz=rate,
        center_hz=center_freq,
        format=format,
        start_s=start,
        duration_s=options.duration,
        ppm=ppm,
        swap_iq=swap_iq,
    )
    words = option_words(rate=rate, center_freq=center_freq, format=format, ppm=ppm, swap_iq=swap_iq)
    require(web is None or len(files) == 1, "--web shows one recording")
    with page_at(web) as page:
        _scan_files(files, open_file, reporting, words, page)
