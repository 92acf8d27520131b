"""What the scheduler asks of a way to find frames."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

from sfstream.phy.modem import FIRST_BLOCK_CHIRPS
from sfstream.protocols.frame import Frame
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.channel import Channel
from sfstream.rx.items import DELIMITER_CHIRPS, Burst, Preamble
from sfstream.rx.scheduling.vain import VainSearches

MASK_CHIRPS = DELIMITER_CHIRPS + FIRST_BLOCK_CHIRPS + 1  # the quarter down-chirp rounded up
SURE = 0.01  # a frame that is less likely than this to be another is not in doubt

T = TypeVar("T")


class Extent(NamedTuple):
    """Where a packet lies, in chips, and how loud its chirps are."""

    start: float
    payload: float
    pulse: float  # the payload's start less the carrier offset, which no integer ambiguity moves
    end: float
    snr: float


class Found(ABC):
    """The end of an acquisition: a preamble with a delimiter behind it."""

    preamble: Preamble
    frame: Frame | None  # None: no frame that is listened for could be made out
    error_probability: float  # that it is another frame

    @property
    @abstractmethod
    def channel(self) -> Channel: ...
    @property
    @abstractmethod
    def sync_word(self) -> int: ...
    @property
    @abstractmethod
    def is_foreign(self) -> bool:
        """The sync word is clearly not one of those asked for."""

    @property
    @abstractmethod
    def is_clear(self) -> bool:
        """It was surely a packet, with a frame or without."""

    @property
    @abstractmethod
    def strength(self) -> float:
        """Ranks the gateways that found one packet."""

    @property
    @abstractmethod
    def snr(self) -> float: ...
    @property
    @abstractmethod
    def cfo_bins(self) -> float: ...
    @property
    @abstractmethod
    def start_chip(self) -> float:
        """To within a few chips."""

    @property
    @abstractmethod
    def first_sample(self) -> int: ...
    @abstractmethod
    def chip(self, index: int) -> float:
        """Where in the stream a payload chirp starts."""

    @abstractmethod
    def burst(self, buffer: SampleBuffer) -> Burst:
        """Once it has a frame, and the buffer reaches `last_sample`."""

    @property
    def is_sure(self) -> bool:
        return self.frame is not None and self.error_probability < SURE

    @property
    def end_chip(self) -> float:
        return self.chip(self.frame.chirp_count if self.frame else 0)

    @property
    def last_sample(self) -> int:
        return 2 * math.ceil(self.end_chip + 2**self.channel.sf / 2)

    @property
    def extent(self) -> Extent:
        return Extent(self.start_chip, payload := self.chip(0), payload - self.cfo_bins, self.end_chip, self.snr)


def at_once(steps: Generator[int, None, T]) -> T:
    """The result of steps that wait for samples, where those have all come."""
    while True:
        try:
            next(steps)
        except StopIteration as finished:
            result: T = finished.value
            return result


F = TypeVar("F", bound=Found, covariant=True)


class Acquisition(Protocol[F]):
    """One detection's way to a frame."""

    preamble: Preamble
    earliest_chip: float  # the first pulse of a preamble that is too long for one detection

    @property
    def is_cheap(self) -> bool:
        """Its next step searches nothing."""

    @property
    def is_locked(self) -> bool:
        """It has read a delimiter, so no other detection could place the packet better."""

    @property
    def margin_chirps(self) -> int:
        """How far beyond the detection it seeks the preamble's end."""

    @property
    def first_sample(self) -> int: ...

    def run(self) -> Generator[int, None, F | None]:
        """Yields each sample that it must wait for, the first before any work. Ends as soon as the frame is known."""


class Acquirer(ABC, Generic[F]):
    history_chirps: ClassVar[int]  # before the newest sample, which an acquisition that begins now may need
    keeps_order: ClassVar[bool] = False  # a packet then waits for the acquisitions that began before it
    expects_debris = False  # of subtracted packets. In other samples, a short or broken run is more likely a fade.
    in_vain: VainSearches | None = None  # shared by the rounds of one `cancel`

    def history_for(self, reach_chirps: int) -> int:
        """`history_chirps`, behind a detector that looks back only so far."""
        return self.history_chirps

    @abstractmethod
    def acquire(self, preamble: Preamble, channel: Channel, buffer: SampleBuffer) -> Acquisition[F]: ...
    @abstractmethod
    def mimics(self, packet: Extent, preamble: Preamble, size: int) -> bool:
        """Whether a detection is only this packet's repeated payload."""

    @abstractmethod
    def hides(self, packet: Extent, other: Extent, size: int) -> bool:
        """Whether the other is only this packet, found again."""
