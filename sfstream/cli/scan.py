import shlex
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from sfstream.cli.groups import option_groups
from sfstream.cli.listening import Listening, sync_word_text
from sfstream.cli.options import FileFormat, Start, SwapIq
from sfstream.cli.radio import RadioOptions, merged, run_radio
from sfstream.cli.reporting import Reporting
from sfstream.cli.terminal import announce_loading, counted, say
from sfstream.phy.modem import BANDWIDTHS_HZ
from sfstream.support.errors import require
from sfstream.support.units import format_hz

if TYPE_CHECKING:
    from sfstream.pipeline import scanning
    from sfstream.rx.channel import Channel

USUAL_RATE_HZ = 2e6
MOST_UNREAD = 5  # that are listed


def _setting(channel: "Channel") -> str:
    sense = ", inverted" * channel.inverted
    return f"{format_hz(channel.freq_hz)} SF{channel.sf} {channel.bandwidth_hz / 1e3:.4g} kHz{sense}"


def _say_findings(found: "scanning.scan", command: list[str]) -> None:
    if not found.networks:
        say("Found no network. A packet must have a header, and the SNR that LoRa's data sheet asks for.")
    for network in sorted(found.networks, key=lambda each: each.channel.freq_hz):
        channel, words = network.channel, list(network.channel.sync_words or ())
        listening = Listening(
            [channel.freq_hz], channel.bandwidth_hz, [channel.sf], list(channel.protocols), words, channel.inverted
        )
        say(
            f"{_setting(channel)}, sync word {sync_word_text(words[0])}, {counted(network.packets, 'packet')}, "
            f"up to {network.snr_db:.0f} dB: {shlex.join([*command, *listening.words()])}"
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


def _scan_radio(options: RadioOptions, reporting: Reporting) -> None:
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

        found = scan(radio)
        radio.start()
        tally = reporting.attach(found, radio.start_time)
        run_radio(radio, lambda: str(tally), found.hurry)
    health = radio.health
    say(f"The scan covered {health.samples / max(1, health.samples + health.lost_samples):.0%} of the time.")
    _say_findings(found, ["sfstream", "live", *_radio_words(options)])


@option_groups
def scan(
    options: RadioOptions,
    reporting: Reporting,
    file: Annotated[str | None, typer.Argument(metavar="[FILE]", help="A recording; without one, a radio.")] = None,
    format: FileFormat = None,
    start: Start = 0.0,
    swap_iq: SwapIq = False,
) -> None:
    """Find and decode every LoRa and SFusion signal in a band, given only its rate and centre.

    After the packets comes one line for each network, with the command that listens to it.
    """
    from pathlib import Path

    from sfstream.cli.run_summary import file_word, option_words
    from sfstream.cli.running import Progress, run_with_status
    from sfstream.io.recordings.opening import open_recording

    require(
        reporting.forward is None,
        "a scan cannot --forward, as a network server needs each channel's nominal frequency: forward with `live`",
    )
    reporting.check(inputs=(Path(file),) if file else ())
    if file is None:
        _scan_radio(options, reporting)
        return
    require(not options.device, "scan takes a recording or --device, not both")
    rate, center_freq, ppm, duration = options.rate, options.center_freq, options.ppm, options.duration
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
    require(recording.center_hz is not None, f"{file} does not say its centre: give --center-freq, such as 868.3M")
    announce_loading()
    from sfstream.pipeline import scanning

    found, progress = scanning.scan(recording), Progress()
    tally = reporting.attach(found, recording.start_time)
    total = f" of {recording.sample_count / recording.rate_hz:.0f} s" if recording.sample_count else ""
    run_with_status(recording, lambda now: f"{now.signal_s:.0f} s{total}  {tally}", progress, hurry=found.hurry)
    say(f"{tally} in {progress.signal_s:.1f} s of signal{', stopped before the end' if progress.stopped_by else ''}")
    reading = option_words(rate=rate, center_freq=center_freq, format=format, ppm=ppm, swap_iq=swap_iq)
    _say_findings(found, ["sfstream", "replay", file if file == "-" else file_word(file), *reading])
    if progress.stopped_by:
        raise typer.Exit(128 + progress.stopped_by)
