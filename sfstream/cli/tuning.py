"""Settles which channels a run listens on, and says so, with whatever it recalled or assumed."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

from sfstream.cli.listening import DEFAULT_FREQ_HZ, LDRO_WORDS, Listening, sync_word_text
from sfstream.cli.saved_settings import filled_in, remembered_by
from sfstream.cli.terminal import say
from sfstream.io.recordings.recording import Recording
from sfstream.networks.presets import Preset
from sfstream.rx.branches import is_held
from sfstream.rx.channel import Channel
from sfstream.support.errors import require
from sfstream.support.units import USUAL_DRIFT_HZ_S, USUAL_PPM, format_hz

PROTOCOL_NAMES = {"sfusion": "SFusion", "lora": "LoRa", "ostinato": "Ostinato"}
MAX_LISTED_FREQS = 8

log = logging.getLogger("sfstream")


def sfs_text(sfs: Sequence[int]) -> str:
    ordered = sorted(set(sfs))
    is_run = len(ordered) > 2 and ordered[-1] - ordered[0] == len(ordered) - 1
    return f"SF{ordered[0]}-{ordered[-1]}" if is_run else "SF" + ",".join(map(str, ordered))


def _described(channels: Sequence[Channel]) -> str:
    """Channels that differ only in frequency and spreading factor."""
    first, freqs_hz = channels[0], sorted({channel.freq_hz for channel in channels})
    place = ", ".join(map(format_hz, freqs_hz))
    if len(freqs_hz) > MAX_LISTED_FREQS:
        place = f"{len(freqs_hz)} frequencies from {format_hz(freqs_hz[0])} to {format_hz(freqs_hz[-1])}"
    sync = f"sync word {' or '.join(map(sync_word_text, first.sync_words))}" if first.sync_words else "any sync word"
    facts = [sfs_text([channel.sf for channel in channels]), f"{first.bandwidth_hz / 1e3:.4g} kHz", sync]
    facts += ["inverted IQ"] * first.inverted
    facts += [] if first.ldro is None else [f"LDRO {LDRO_WORDS[first.ldro]}"]
    drift_hz_s = max(channel.max_drift_hz_s for channel in channels)
    facts += [f"offsets to {first.max_ppm:g} ppm"] * (first.max_ppm != USUAL_PPM)
    facts += [f"drift to {drift_hz_s:g} Hz/s"] * (drift_hz_s != USUAL_DRIFT_HZ_S)
    if implicit := first.implicit:
        more = ("CRC" if implicit.crc else "no CRC") if implicit.m is None else f"m = {implicit.m}"
        facts.append(f"no header ({implicit.length} bytes, 4/{implicit.cr}, {more})")
    return f"{' and '.join(PROTOCOL_NAMES[name] for name in first.protocols)} at {place}: {', '.join(facts)}"


@dataclass(frozen=True)
class Tuning:
    channels: list[Channel]
    notes: list[str] = field(default_factory=list)  # what was recalled or assumed

    @property
    def lines(self) -> list[str]:
        alike = groupby(
            self.channels, lambda c: (c.bandwidth_hz, c.protocols, c.sync_words, c.inverted, c.implicit, c.ldro)
        )
        return [f"Listening for {_described(list(group))}" for _, group in alike] + [f"  {n}" for n in self.notes]

    def announced(self) -> list[Channel]:
        say("\n".join(self.lines))
        return self.channels


def _framing_notes(listening: Listening, channels: Sequence[Channel]) -> list[str]:
    implicit = channels[0].implicit
    if implicit is None:
        return []
    if listening.m is None and implicit.m is not None and "lora" in channels[0].protocols:
        log.warning("--implicit is taken as SFusion with --m %d; for standard LoRa give --protocol lora", implicit.m)
    assumed = [f"--cr 4/{implicit.cr}"] * (listening.cr is None)
    assumed += [f"--m {implicit.m}"] * (listening.m is None and implicit.m is not None)
    return [f"Assumed: {' '.join(assumed)}."] if assumed else []


def tune(listening: Listening, usual_freqs_hz: Sequence[float], usual_note: str) -> Tuning:
    """`usual_note` says where the usual frequencies come from, should they be used."""
    listening, notes = listening.placed()
    channels = listening.channels(usual_freqs_hz)
    return Tuning(channels, notes + [usual_note] * (not listening.freq) + _framing_notes(listening, channels))


def _within(tuning: Tuning, rate_hz: float, center_hz: float, name: str) -> Tuning:
    """Without those of a region's channels that the samples cannot hold."""
    held = [channel for channel in tuning.channels if is_held(channel, rate_hz, center_hz)]
    if left_out := sorted({channel.freq_hz for channel in tuning.channels if channel not in held}):
        band, freqs = f"{format_hz(round(rate_hz))} around {format_hz(center_hz)}", ", ".join(map(format_hz, left_out))
        require(held, f"{name}, {band}, holds none of that region's channels: {freqs}")
        log.warning("%s, %s, does not hold these channels, which are left out: %s", name, band, freqs)
    return replace(tuning, channels=held)


def _fullest_center_hz(channels: Sequence[Channel], rate_hz: float) -> float:
    freqs_hz = sorted({channel.freq_hz for channel in channels})
    reach_hz = max(0, rate_hz - channels[0].bandwidth_hz)
    runs = ([hz for hz in freqs_hz if high_hz - reach_hz <= hz <= high_hz] for high_hz in reversed(freqs_hz))
    return (longest := max(runs, key=len))[0] / 2 + longest[-1] / 2


def tune_radio(listening: Listening, center_hz: float | None, rate_hz: float | None = None) -> Tuning:
    if center_hz:
        tuning = tune(listening, [center_hz], "Assumed: the channel is at --center-freq; give --freq if not.")
    else:
        preset = listening.preset or Preset()
        usual_hz = 1e6 * preset.mhz if preset.mhz else DEFAULT_FREQ_HZ
        flags = "--region or --freq" if preset.network else "--freq"
        tuning = tune(listening, [usual_hz], f"Assumed: {format_hz(usual_hz)}, the default; give {flags} if not.")
    if not (listening.region and rate_hz) or listening.freq:
        return tuning
    return _within(tuning, rate_hz, center_hz or _fullest_center_hz(tuning.channels, rate_hz), "the radio's band")


def assume_center(recording: Recording, freqs_hz: Sequence[float]) -> str:
    """Puts the channel in the middle of a recording that states no centre, and returns the note of that."""
    name = recording.storage.name
    require(len(set(freqs_hz)) <= 1, f"{name} does not state its centre: with several --freq, give --center-freq")
    recording.center_hz = freqs_hz[0] if freqs_hz else DEFAULT_FREQ_HZ
    place = f"the channel, {format_hz(recording.center_hz)}{'' if freqs_hz else ' by default'}"
    flags = "--center-freq" if freqs_hz else "--center-freq and --freq"
    return f"Assumed: the centre, which is not stated, is {place}; give {flags} if not."


def _noted_freqs_hz(recording: Recording, noted: Listening) -> list[float]:
    """A radio is tuned beside its channels, to keep the DC spike out of them, and notes where they were."""
    plain = recording.settings.get("freq_hz")  # `record` notes only this, and `convert --freq` overrides it
    center_hz, reach_hz = recording.center_hz or 0.0, recording.rate_hz / 2
    for freqs_hz in (plain if isinstance(plain, list) else [plain], noted.freq or []):
        numbers = [hz for hz in freqs_hz if isinstance(hz, int | float)]
        if in_band := [hz for hz in numbers if center_hz - reach_hz < hz < center_hz + reach_hz]:
            return in_band
    return []


def _presets_own_hz(given: Listening, recording: Recording) -> float | None:
    own_hz = given.preset and given.preset.mhz and 1e6 * given.preset.mhz
    return own_hz if own_hz and abs(own_hz - (recording.center_hz or 0)) < recording.rate_hz / 2 else None


def tune_recording(given: Listening, recording: Recording) -> Tuning:
    """What the user did not give comes from what the recording remembers, and else from the defaults."""
    is_regional = given.region is not None and not given.freq
    (given, notes), noted = given.placed(), remembered_by(recording)
    listening, taken = filled_in(given, noted)
    is_centred = recording.center_hz is not None
    if not is_centred:
        notes.append(assume_center(recording, given.freq or []))
    if not given.freq and (freqs_hz := _noted_freqs_hz(recording, noted)):
        listening, taken = replace(listening, freq=freqs_hz), replace(taken, freq=freqs_hz)
    elif not given.freq and (own_hz := _presets_own_hz(given, recording)):
        listening = replace(listening, freq=[own_hz])
    elif not given.freq and is_centred:
        notes.append("Assumed: the channel is at the recording's centre; give --freq if not.")
    channels = listening.channels([recording.center_hz or 0.0])
    if words := taken.words():
        notes.insert(0, f"From the recording: {' '.join(words)}")
    if given.pipeline == Listening.pipeline != noted.pipeline:
        notes.append(f"It was received with --pipeline {noted.pipeline!r}, which is used only if you give it.")
    tuning = Tuning(channels, notes + _framing_notes(listening, channels))
    return (
        _within(tuning, recording.rate_hz, recording.center_hz or 0, recording.storage.name) if is_regional else tuning
    )


def centred(tuning: Tuning, recordings: Sequence[Recording]) -> Tuning:
    """Gives a centre to each recording that states none."""
    freqs_hz = [channel.freq_hz for channel in tuning.channels]
    assumed = [assume_center(each, freqs_hz) for each in recordings if each.center_hz is None]
    return replace(tuning, notes=list(dict.fromkeys(tuning.notes + assumed)))


def tune_gateways(given: Listening, recordings: Sequence[Recording]) -> Tuning:
    best_informed = max(
        recordings,
        key=lambda each: ("listening" in each.settings, "freq_hz" in each.settings, each.center_hz is not None),
    )
    return centred(tune_recording(given, best_informed), recordings)
