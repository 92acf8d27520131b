"""The step from detections to bursts."""

from collections.abc import Generator
from typing import Any

from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.channel import Channel, kinds_on
from sfstream.rx.decoding.decoders import DecoderChoice, decoder_for
from sfstream.rx.items import LONGEST_REACH, Preamble
from sfstream.rx.scheduling.acquirer import Acquirer, Extent, Found
from sfstream.rx.scheduling.scheduler import CLEAR_SNR, MIMIC_SNR, SAME_CHIPS, SATURATED_SNR
from sfstream.rx.scheduling.synchroniser import Synchroniser
from sfstream.rx.sync.acquisition import TrackedAcquisition
from sfstream.rx.sync.direct_acquisition import DirectAcquisition
from sfstream.rx.sync.identification import HEADER_LIST
from sfstream.rx.sync.tracked_sync import FrameSync


class TrackingAcquirer(Acquirer[FrameSync]):
    history_chirps = 176  # the detector's longest window, its step, and the margin before it

    def __init__(self, coherent: bool = True, decoder: DecoderChoice = "list") -> None:
        self.coherent, self.decoder = coherent, decoder_for(decoder, HEADER_LIST)

    def history_for(self, reach_chirps: int) -> int:
        return self.history_chirps - LONGEST_REACH + reach_chirps

    def acquire(self, preamble: Preamble, channel: Channel, buffer: SampleBuffer) -> TrackedAcquisition:
        acquisition = TrackedAcquisition(preamble, channel, kinds_on(channel), buffer, self.decoder, self.coherent)
        acquisition.expects_debris, acquisition.in_vain = self.expects_debris, self.in_vain
        return acquisition

    def mimics(self, packet: Extent, preamble: Preamble, size: int) -> bool:
        overlap = min(packet.end, preamble.start_chip + preamble.chirps * size) - max(packet.start, preamble.start_chip)
        is_within = overlap > max(2, preamble.chirps / 16) * size
        return is_within and preamble.snr < MIMIC_SNR * min(packet.snr, SATURATED_SNR)

    def hides(self, packet: Extent, other: Extent, size: int) -> bool:
        return abs(packet.pulse - other.pulse) < SAME_CHIPS


class _EitherWay:
    """The direct way, and if that leaves doubt the thorough one."""

    def __init__(self, direct: DirectAcquisition, thorough: TrackedAcquisition) -> None:
        self._direct, self._thorough = direct, thorough
        self.is_cheap = thorough.preamble.snr > CLEAR_SNR

    @property
    def is_locked(self) -> bool:
        return self.is_cheap and self._direct.is_locked

    @property
    def earliest_chip(self) -> float:
        return min(self._direct.delimiter.earliest_chip, self._thorough.earliest_chip)

    @earliest_chip.setter
    def earliest_chip(self, chip: float) -> None:
        self._direct.delimiter.earliest_chip = self._thorough.earliest_chip = chip

    @property
    def preamble(self) -> Preamble:
        return self._thorough.preamble

    @property
    def margin_chirps(self) -> int:
        return self._thorough.margin_chirps

    @property
    def first_sample(self) -> int:
        return min(self._direct.delimiter.first_sample, self._thorough.first_sample)

    def run(self) -> Generator[int, None, Found | None]:
        if self.is_cheap and (found := (yield from self._direct.run())):
            return found
        if self._direct.delimiter.is_payload:
            return None
        self._thorough.earliest_chip, self.is_cheap = self.earliest_chip, False
        return (yield from self._thorough.run())


class EitherAcquirer(TrackingAcquirer):
    def acquire(self, preamble: Preamble, channel: Channel, buffer: SampleBuffer) -> Any:
        return _EitherWay(self._direct(preamble, channel, buffer), self._thorough(preamble, channel, buffer))

    def _thorough(self, preamble: Preamble, channel: Channel, buffer: SampleBuffer) -> TrackedAcquisition:
        return super().acquire(preamble, channel, buffer)

    def _direct(self, preamble: Preamble, channel: Channel, buffer: SampleBuffer) -> DirectAcquisition:
        return DirectAcquisition(preamble, channel, buffer, self.decoder, self.coherent)


class Sync(Synchroniser):
    """Reads a loud preamble and header directly. For any other, slides the mask and searches for the frame."""

    def __init__(self, coherent: bool = True, decoder: DecoderChoice = "list") -> None:
        super().__init__(EitherAcquirer(coherent, decoder))
