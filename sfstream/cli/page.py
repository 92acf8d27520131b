"""Joins a run to the live page."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any

from streamz import Stream

from sfstream.cli.listening import LDRO_WORDS, Listening
from sfstream.cli.reporting import Tally
from sfstream.cli.run_summary import Advice
from sfstream.cli.running import Progress
from sfstream.cli.sample_health import SampleHealth
from sfstream.cli.signals import Terminated
from sfstream.cli.terminal import say
from sfstream.cli.tuning import sfs_text
from sfstream.io.network.courier import Courier, ServerSink
from sfstream.io.radio.reader import Health
from sfstream.operators.tap import tap
from sfstream.rx.channel import Channel
from sfstream.rx.items import Samples
from sfstream.rx.packet import Packet
from sfstream.stream import graph
from sfstream.support.units import format_hz
from sfstream.web.access import Access, parse_address
from sfstream.web.board import Board
from sfstream.web.server import Server, listen_on

FIRST_ADVICE_S, ADVICE_EVERY_S = 15.0, 2.0  # the longest packet has time to arrive first
STALLED_S = 3.0


def _marks(channels: Sequence[Channel]) -> list[dict[str, Any]]:
    def band(channel: Channel) -> tuple[float, float]:
        return channel.freq_hz, channel.bandwidth_hz

    return [
        {"freq_hz": freq_hz, "bandwidth_hz": bandwidth_hz, "label": sfs_text([each.sf for each in alike])}
        for (freq_hz, bandwidth_hz), alike in groupby(sorted(channels, key=band), band)
    ]


class Page:
    def __init__(self, address: str) -> None:
        host, port = parse_address(address)
        listener = listen_on(host, port)
        self._access, self._board = Access.at(host, listener.getsockname()[1]), Board()
        self._server = Server(listener, self._access, self._board, self._inspect_options)
        self._advice: Sequence[Advice] = ()
        self._has_ended, self._fed_at, self._advise_at = False, time.monotonic(), time.monotonic() + FIRST_ADVICE_S

    def watch(self, source: Stream) -> None:
        """Before the receiver is built, so that a packet's last samples are held by the time that it is reported."""
        self._source = source
        tap(source, self._add_samples)

    def show(
        self,
        name: str,
        tally: Tally,
        progress: Progress,
        health: SampleHealth,
        channels: Callable[[], Sequence[Channel]],
        advise: Callable[[], Sequence[Advice]] = tuple,
    ) -> None:
        """Once it is built, since its workers must be forked before there is another thread."""
        assert tally.stream is not None
        self._name, self._progress, self._health, self._channels, self._advise = (
            name,
            progress,
            health,
            channels,
            advise,
        )
        sinks = graph.downstream_of([tally.stream])
        self._couriers: list[Courier] = [each.courier for each in sinks if isinstance(each, ServerSink)]
        self._board.start_time, self._board.status = getattr(self._source, "start_time", None), self._status
        tap(tally.stream, self._board.add_packet)
        self._server.start()
        say(f"The page is at {self._access.url}")

    def linger(self, advice: Sequence[Advice] = ()) -> None:
        self._advice, self._has_ended = advice, True
        with suppress(KeyboardInterrupt, Terminated):
            say(f"The page stays at {self._access.url} until Ctrl-C.")
            while True:
                time.sleep(ADVICE_EVERY_S)

    def close(self) -> None:
        self._server.stop()

    def _add_samples(self, chunk: Samples) -> None:
        self._board.add_samples(chunk)
        self._fed_at = time.monotonic()
        if self._fed_at > self._advise_at:  # here, since the server's thread must not walk the graph
            self._advice, self._advise_at = self._advise(), self._fed_at + ADVICE_EVERY_S

    def _health_now(self) -> dict[str, Any]:
        health, level_dbfs = self._health, self._board.spectra.level_dbfs
        facts = {"is_live": False, "load": round(self._progress.load, 2), "lost_s": health.lost_s}
        facts |= {"clipped_share": health.clipped_samples / max(1, health.samples)}
        if isinstance(radio := getattr(self._source, "health", None), Health):
            level_dbfs, rate_hz = radio.level_dbfs, self._source.rate_hz
            facts |= {"is_live": True, "clipped_share": radio.clipped_share, "overflows": radio.overflows}
            facts |= {"lost_s": radio.lost_samples / rate_hz, "shed_s": radio.shed_samples / rate_hz}
        return facts | {"level_dbfs": round(level_dbfs) if math.isfinite(level_dbfs) else None}

    def _status(self) -> dict[str, Any]:
        rate, center = (format_hz(round(hz or 0)) for hz in (self._source.rate_hz, self._source.center_hz))
        servers = (
            {name: getattr(each, name) for name in ("name", "posted", "delivered", "trouble")}
            for each in self._couriers
        )
        return {
            "source": f"{self._name} · {rate} around {center}",
            "has_ended": self._has_ended,
            "is_stalled": time.monotonic() > self._fed_at + STALLED_S,
            "channels": _marks(self._channels()),
            "health": self._health_now(),
            "servers": list(servers),
            "advice": [each._asdict() for each in self._advice],
        }

    def _inspect_options(self, packet: Packet) -> list[str]:
        alike = (each for each in self._channels() if (each.freq_hz, each.sf) == (packet.freq_hz, packet.sf))
        channel, is_lora = next(alike, Channel()), packet.protocol == "lora"
        listening = Listening([packet.freq_hz], packet.bandwidth_hz, [packet.sf], [packet.protocol], [packet.sync_word])
        words = [*listening.words(), "--max-ppm", f"{channel.max_ppm:g}", "--max-drift", f"{channel.max_drift_hz_s:g}"]
        words += Listening(invert_iq=channel.inverted, ldro=LDRO_WORDS.get(channel.ldro)).words()
        if told := channel.implicit:
            m = None if is_lora else told.m
            words += Listening(
                implicit=True, length=told.length, m=m, cr=told.cr, no_crc=is_lora and not told.crc
            ).words()
        return words
