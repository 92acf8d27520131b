"""What was seen, in words, and the flags to try."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from sfstream.inspection.activity import Activity, loudest_activity
from sfstream.inspection.observation import Observation, Sighted
from sfstream.inspection.search import Search, fits, is_beside, search
from sfstream.io.recordings.recording import Recording
from sfstream.io.recordings.summary import summarise
from sfstream.pipeline.archive.entries import held_warnings
from sfstream.rx.channel import Channel
from sfstream.rx.packet import Packet
from sfstream.rx.scan.scanner import Unread
from sfstream.rx.scan.survey import MOST_RATE_HZ
from sfstream.support.units import format_hz, hz_word

CLEAR_SIGNIFICANCE = 25.0  # far beyond what noise reaches
CLIPPING_MATTERS_ABOVE = 1e-3
FEWEST_STEPS = 0.7  # rms, of an integer sample: below this, rounding adds noise that matters


def _flags(found: Channel, given: Sequence[Channel], packet: Packet | None = None) -> list[str]:
    """What must change on the command line for this channel, and this packet, to be heard."""
    usual, flags = given[0], []
    carrier_hz = found.freq_hz + (packet.cfo_hz if packet else 0)
    if all(c.freq_hz != found.freq_hz and abs(c.freq_hz - carrier_hz) > found.bandwidth_hz / 10 for c in given):
        flags.append(f"--freq {hz_word(round(carrier_hz, -3))}")
    if found.bandwidth_hz != usual.bandwidth_hz:
        flags.append(f"--bw {found.bandwidth_hz / 1e3:.4g}k")
    if all(channel.sf != found.sf for channel in given):
        flags.append(f"--sf {found.sf}")
    if found.inverted and not usual.inverted:
        flags.append("--invert-iq")
    if packet and usual.sync_words is not None and packet.sync_word not in usual.sync_words:
        flags.append(f"--sync-word 0x{packet.sync_word:02X}")
    if packet and packet.protocol not in usual.protocols:
        flags.append(f"--protocol {packet.protocol}")
    return flags


def _mirrored(found: Channel, given: Sequence[Channel], recording: Recording) -> Channel | None:
    """What was found as it would be with I and Q swapped, if only that puts it on a given channel."""
    image_hz, near_hz = 2 * (recording.center_hz or 0) - found.freq_hz, found.bandwidth_hz / 4
    if found.inverted == given[0].inverted or any(abs(c.freq_hz - found.freq_hz) < 1 for c in given):
        return None
    meant = next((channel for channel in given if abs(channel.freq_hz - image_hz) < near_hz), None)
    return meant and replace(found, freq_hz=meant.freq_hz, inverted=meant.inverted)


def _advice(found: Channel, given: Sequence[Channel], recording: Recording, packet: Packet | None = None) -> str:
    if mirrored := _mirrored(found, given, recording):
        # --invert-iq turns the chirps round, but leaves the channel on the wrong side of the centre.
        rest = _advice(mirrored, given, recording, packet)
        swap = "without --swap-iq" if recording.swap_iq else "--swap-iq"
        return f"{rest} {swap}".strip() if recording.swap_iq else f"{swap} {rest}".strip()
    flags = _flags(found, given, packet)
    if flags and flags[0].startswith("--freq") and not recording.storage.center_hz:
        flags.insert(0, f"--center-freq {hz_word(recording.center_hz or 0)}")  # or it would follow --freq
    if found.ldro not in (None, given[0].ldro):
        flags.append(f"--ldro {'on' if found.ldro else 'off'}")
    dropped = ["--invert-iq"] * (given[0].inverted and not found.inverted)
    dropped += ["--implicit"] * bool(packet and given[0].implicit and not found.implicit)
    dropped += ["--ldro"] * bool(
        packet and packet.protocol == "lora" and found.ldro is None and given[0].ldro is not None
    )
    return " ".join(flags + [f"without {' and '.join(dropped)}"] * bool(dropped))


def _setting(channel: Channel) -> str:
    return f"SF{channel.sf}, {channel.bandwidth_hz / 1e3:.4g} kHz" + ", inverted IQ" * channel.inverted


def _levels(facts: dict[str, Any], recording: Recording) -> Iterator[str]:
    if (clipped := facts["clipped_fraction"] or 0) > CLIPPING_MATTERS_ABOVE:
        yield f"{100 * clipped:.3g}% of the samples are clipped. Record with a lower --gain."
    dtype = recording.storage.dtype
    if dtype.kind != "f" and 10 ** (facts["level_dbfs"] / 20) * 2 ** (8 * dtype.itemsize - 1) < FEWEST_STEPS * 2**0.5:
        yield f"At {facts['level_dbfs']:.0f} dBFS the samples hardly move their last bit. Record with a higher --gain."
    if gaps := facts["gaps"] + facts["resyncs"]:
        yield f"Samples are missing in {gaps} place{'s' * (gaps > 1)}; `sfstream info` says how many."


def _failures(observation: Observation) -> str:
    best = max(observation.packets, key=lambda packet: packet.snr_db)
    return (
        f"Every packet failed its check; the strongest, at {best.time_s:.3f} s, had an SNR of {best.snr_db:.1f} dB. "
        "They were too weak for their mode, cut off, or hit by interference."
    )


def _packet_found(
    packet: Packet, channel: Channel, rate_hz: float | None, given: Sequence[Channel], recording: Recording
) -> Iterator[str]:
    advice, stated_hz = _advice(channel, given, recording, packet), recording.storage.rate_hz or 0
    if rate_hz:
        advice = f"--rate {hz_word(rate_hz)} {advice}".strip()
    kind = {"lora": "standard LoRa", "sfusion": "SFusion"}.get(packet.protocol, packet.protocol)
    yield (
        f"A{'' if packet.verified else 'n unchecked'} packet decodes at {packet.time_s:.3f} s with other settings: "
        f"{kind}, {_setting(channel)}, sync word 0x{packet.sync_word:02X}, SNR {packet.snr_db:.1f} dB. "
        f"Try {advice or '--pipeline default'}"
    )
    ratio = given[0].bandwidth_hz / channel.bandwidth_hz
    if ratio != 1 and fits(given[0], recording) and not (rate_hz or recording.storage.rate_is_stated):
        yield (
            f"If it was sent at {given[0].bandwidth_hz / 1e3:.4g} kHz, the sample rate is wrong instead, which looks "
            f"the same: give --rate {hz_word(round(stated_hz * ratio))} and leave --bw as it is."
        )


def _preamble_found(sighted: Sighted | Unread, given: Sequence[Channel], recording: Recording) -> Iterator[str]:
    advice = _advice(sighted.channel, given, recording)
    seen = f"There is a preamble near {sighted.time_s:.2f} s: {_setting(sighted.channel)}."
    yield f"{seen} Try {advice}" if advice else seen
    yield (
        "No packet could be read after it. If it has no header, give --implicit and --length; "
        "otherwise it is cut off, too weak, or off frequency."
    )


def _nothing_found(result: Search, activity: Activity | None, given: Sequence[Channel]) -> Iterator[str]:
    nothing = f"No clear preamble from {result.start_s:.1f} to {result.stop_s:.1f} s"
    if result.bandwidths_hz:
        low, high = (f"{result.bandwidths_hz[end] / 1e3:.4g}" for end in (0, -1))
        yield f"{nothing}, at SF5 to 12, {low if low == high else f'{low} to {high}'} kHz, and IQ either way round."
    else:
        yield f"{nothing} on the given channels. Others are scanned for only up to {MOST_RATE_HZ / 1e6:g} MS/s."
    if activity:
        where = f"{format_hz(round(activity.freq_hz, -3))}, about {activity.width_hz / 1e3:.0f} kHz wide"
        place = "beside" if is_beside(activity, given) else "in"
        yield f"A signal appears {place} the channel near {activity.time_s:.2f} s, at {where}. It may not be LoRa."
    yield "Check --freq, --rate and --format against the radio's settings, or look elsewhere with --start."


def diagnose(
    recording: Recording,
    observation: Observation,
    on_step: Callable[[str], None] = lambda doing: None,
    asked: Sequence[Channel] = (),
) -> list[str]:
    """Reads the recording again; if nothing decoded, an excerpt many times. `on_step` hears of each try.

    The advice starts from the channels that were `asked` for, where others had to be observed.
    """
    if recording.format_doubt and not observation.decoded:
        return [f"Nothing can decode, as {recording.format_doubt}"]
    with held_warnings():  # the first pass showed them
        facts = summarise(recording)
        if facts["level_dbfs"] is None:
            return ["The recording is silent: every sample is zero. Check the radio and the program that recorded it."]
        findings, given = list(_levels(facts, recording)), asked or observation.channels
        if observation.decoded:
            flags = " ".join(_flags(observation.channels[0], given))
            return [f"To receive this with other commands, give {flags}"] * bool(flags) + findings
        activity, own = loudest_activity(observation.waterfall), observation.strongest
        own = own if own and own.significance > CLEAR_SIGNIFICANCE else None
        around_s = own.time_s if own else activity.time_s if activity else 0.0
        result = search(recording, observation.channels, around_s, on_step)
    if result.found:
        others = [f"There are {result.networks} networks here; `sfstream scan` lists them."] * (result.networks > 1)
        return [*_packet_found(*result.found, result.found_at_hz, given, recording), *others, *findings]
    if observation.failed:
        return [_failures(observation), *findings]
    if preamble := result.unread or own:
        return [*_preamble_found(preamble, given, recording), *findings]
    return [*findings, *_nothing_found(result, activity, given)]
