"""What a run says after its tally: what else it heard and, if no packet was good, what to try next."""

import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from streamz import Stream

from sfstream.cli.listening import Listening, sync_word_text
from sfstream.cli.loudest import keep_loudest
from sfstream.cli.reporting import Tally
from sfstream.cli.sample_health import SampleHealth, measure_health
from sfstream.cli.terminal import counted, say
from sfstream.cli.tuning import sfs_text
from sfstream.rx.channel import Channel
from sfstream.rx.packet import Overheard
from sfstream.stream import graph
from sfstream.support.units import format_hz

MAX_SYNC_WORDS = 4
NOTABLE_CLIPPED_SHARE = 1e-4
SYNC_WORD_OWNERS = {0x34: "LoRaWAN's", 0x2B: "Meshtastic's"}
UNREAD = {
    "preamble": "Heard {} with no readable frame ({}): damaged, or {}.",
    "cut_off": "Heard {} ({}) that the end of the samples, or a break in them, cut off.",
    "unsearched": "Left {} unsearched ({}): other signals had used up the work that a channel is allowed.",
}


class Advice(NamedTuple):
    """For the terminal and the page alike."""

    text: str
    command: str | None = None


def option_words(**options: float | str | bool | None) -> list[str]:
    """Those that were given. They are named as their flags are."""
    words = []
    for option, value in options.items():
        if value or (option == "center_freq" and value == 0):
            words.append(f"--{option.replace('_', '-')}")
            words += [] if value is True else [value if isinstance(value, str) else f"{value:.12g}"]
    return words


def file_word(name: str) -> str:
    """So that it cannot pass for an option."""
    return f"./{name}" if name.startswith("-") else name


def inspect_command(file: object, listening: Listening, **options: float | str | bool | None) -> str:
    """`options` are those that say how to read the file."""
    words = ["sfstream", "inspect", file_word(str(file))]
    return shlex.join(words + option_words(**options) + listening.words())


def _places(heard: Iterable[Overheard]) -> str:
    channels = [each.channel for each in heard]
    freqs = ", ".join(map(format_hz, sorted({channel.freq_hz for channel in channels})))
    return f"{sfs_text([channel.sf for channel in channels])} at {freqs}"


@dataclass
class RunSummary:
    overheard: Counter[Overheard] = field(default_factory=Counter)
    health: SampleHealth = field(default_factory=SampleHealth)
    _loudest: keep_loudest | None = None  # of the last source

    def watch(self, source: Stream) -> None:
        """Before the run."""
        measure_health(source, self.health)
        self._loudest = keep_loudest(source)

    def collect(self, *roots: Stream) -> None:
        """After it."""
        self.overheard += graph.overheard(*roots)

    def _other_sync_words(self) -> list[str]:
        counts = Counter[int]()
        for heard, count in self.overheard.items():
            if heard.kind == "sync_word" and heard.sync_word is not None:
                counts[heard.sync_word] += count
        lines = []
        for word, count in counts.most_common(MAX_SYNC_WORDS):
            text = sync_word_text(word)
            owner = f", {SYNC_WORD_OWNERS[word]}" if word in SYNC_WORD_OWNERS else ""
            places = _places(heard for heard in self.overheard if heard.kind == "sync_word" and heard.sync_word == word)
            lines.append(
                f"Heard {counted(count, 'packet')} with sync word {text}{owner} ({places}): give --sync-word {text}"
            )
        if len(counts) > MAX_SYNC_WORDS:
            lines.append(f"Heard {counted(len(counts) - MAX_SYNC_WORDS, 'more sync word')}: give --sync-word any")
        return lines

    def _doubtful_packets(self, tally: Tally) -> list[str]:
        lines = []
        if tally.unsure:
            lines.append("An unsure packet is probably right, but too faint to vouch for.")
        if tally.failed:
            lines.append(
                f"Heard {counted(tally.failed, 'damaged packet')}: too faint, or hit by a signal or by lost samples."
            )
        return lines

    def _unread_signals(self, channels: Sequence[Channel]) -> list[str]:
        is_told = any(channel.implicit for channel in channels)
        header = "with a header (listen without --implicit)" if is_told else "without a header (--implicit)"
        return [
            text.format(counted(sum(unread.values()), "preamble"), _places(unread), header)
            for kind, text in UNREAD.items()
            if (unread := {heard: count for heard, count in self.overheard.items() if heard.kind == kind})
        ]

    def _faults_of_samples(self) -> list[str]:
        health, lines = self.health, []
        if health.is_silent:
            lines.append("The samples are silent, without even noise: check the radio, or what wrote the file.")
        if (share := health.clipped_samples / max(1, health.samples)) >= NOTABLE_CLIPPED_SHARE:
            lines.append(f"{100 * share:.3g}% of the samples are clipped: lower the radio's gain.")
        if health.gaps:
            lines.append(
                f"{health.lost_s:.3f} s are lost in {counted(health.gaps, 'gap')}, and a packet seldom survives "
                "one: lower the radio's sample rate, or the computer's load."
            )
        return lines

    def _remaining_causes(self, channels: Sequence[Channel], has_heard: bool, has_ended: bool) -> list[str]:
        loudest = self._loudest if has_ended else None
        if lines := loudest.advice(channels, has_heard) if loudest else []:
            return lines
        if has_heard or self.health.is_silent:
            return []
        if loudest and loudest.is_loud_now:
            return ["A loud signal was on the air when the samples ended, and may be a packet that they cut off."]
        return ["Heard no preamble there: check --freq, --bw and --sf against the transmitter."]

    def advice(self, tally: Tally, channels: Sequence[Channel], has_ended: bool) -> list[Advice]:
        """Before the end, only what costs next to nothing."""
        lines = self._other_sync_words() + tally.offsets.advice(channels, self.overheard)
        lines += self._doubtful_packets(tally) * (not tally.good) + self._unread_signals(channels)
        if not tally.good:
            lines += self._remaining_causes(channels, bool(lines), has_ended) + self._faults_of_samples()
        return list(map(Advice, lines))

    def advice_so_far(self, source: Stream, tally: Tally, channels: Sequence[Channel]) -> list[Advice]:
        return replace(self, overheard=graph.overheard(source)).advice(tally, channels, has_ended=False)

    def say(self, tally: Tally, channels: Sequence[Channel], next_steps: Sequence[Advice]) -> list[Advice]:
        given = self.advice(tally, channels, has_ended=True) + list(next_steps) * (not tally.good)
        for text, command in given:
            say(f"  {text}" + (f"\n    {command}" if command else ""))
        return given


def inspect_steps(command: str, is_pipe: bool = False) -> list[Advice]:
    opening = "Save the stream to a file. Then, to" if is_pipe else "To"
    return [Advice(f"{opening} see what is there, and to search for settings that decode it:", command)]
