"""One recording of an archive, described so that any process can open it again."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from sfstream.io.recordings.opening import open_recording
from sfstream.io.recordings.recording import Recording
from sfstream.rx.channel import Channel
from sfstream.rx.packet import Packet
from sfstream.support.errors import require

_CHANGING_FILTERS = threading.Lock()


@dataclass(frozen=True, kw_only=True)
class FiledPacket(Packet):
    """A packet from one of several recordings. Its `time_s` counts from that one's beginning."""

    file: str


@dataclass(frozen=True)
class Entry:
    name: str  # as the user gave it
    path: Path
    format: str | None
    rate_hz: float
    center_hz: float | None
    start_time: datetime | None
    samples: range  # what is to be received, gaps included
    channels: tuple[Channel, ...]
    stated_rate_hz: float | None = None  # before `ppm`
    ppm: float = 0.0
    swap_iq: bool = False

    @classmethod
    def of(cls, name: str, format: str | None, recording: Recording, channels: Sequence[Channel]) -> "Entry":
        samples = range(recording.first_sample, recording.first_sample + (recording.sample_count or 0))
        facts = recording.rate_hz, recording.center_hz, recording.start_time
        corrections = recording.storage.rate_hz, recording.ppm, recording.swap_iq
        return cls(name, Path(name).absolute(), format, *facts, samples, tuple(channels), *corrections)

    @property
    def duration_s(self) -> float:
        return len(self.samples) / self.rate_hz

    def open(self, first_sample: int | None = None) -> Recording:
        first = self.samples.start if first_sample is None else first_sample
        with held_warnings():  # they were shown when the file was first opened
            recording = open_recording(
                self.path,
                rate_hz=self.stated_rate_hz or self.rate_hz,
                center_hz=self.center_hz,
                format=self.format,
                start_s=first / self.rate_hz,
                duration_s=(self.samples.stop - first) / self.rate_hz,
                ppm=self.ppm,
                swap_iq=self.swap_iq,
            )
        whole = recording.sample_count == self.samples.stop - first
        require(whole, f"{self.path} has become shorter since it was opened, or a worker has another file there")
        return recording


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collects this thread's warnings instead of showing them."""
    held: list[str] = []
    logger, thread = logging.getLogger("sfstream"), threading.get_ident()

    def hold(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            held.append(record.getMessage())
        return record.thread != thread

    with _CHANGING_FILTERS:  # a new list each time, since other threads may be going through the old one
        logger.filters = [hold, *logger.filters]
    try:
        yield held
    finally:
        with _CHANGING_FILTERS:
            logger.filters = [other for other in logger.filters if other is not hold]
