"""A live radio as the head of a graph."""

import logging
import math
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from datetime import UTC, datetime, timedelta
from typing import Any, Self

import numpy as np

from sfstream.io.radio.blocks import Block
from sfstream.io.radio.device import Request
from sfstream.io.radio.overload import Overload
from sfstream.io.radio.reader import POLL_S, Health, Reader
from sfstream.io.radio.receiving import ReceivingDevice
from sfstream.io.radio.tuning import Band
from sfstream.rx.branches import farthest_offset_hz
from sfstream.rx.channel import Channel, channels_in
from sfstream.rx.items import Samples
from sfstream.stream.graph import flush, shed
from sfstream.stream.source import Source
from sfstream.support.arguments import checked, checks_arguments, one_or_several
from sfstream.support.errors import SfstreamError, require

CLIPPING_LEVEL = 0.98  # an 8-bit converter's highest code is 0.992
CLOSE_TIMEOUT_S = 5.0
LEVEL_S = 0.1  # over which level and clipping are shown

log = logging.getLogger("sfstream")


class Radio(Source):
    """Any SoapySDR receiver, tuned so that these channels lie within its samples and its DC spike in none::

        with Radio("uhd", channel, duration_s=60) as radio:
            receive(radio, channel).sink(print)
            radio.run()

    It is opened at once and streams from `start` or `run`. `ppm` is how fast the radio's crystal runs.
    `gain_elements`, such as {"VGA": 8}, apply after `gain_db`. `driver_settings` are such as {"biastee": True}.
    With two `rx_channels`, chunks alternate between ports 0 and 1.
    """

    @checks_arguments
    def __init__(
        self,
        device: str,
        channels: Channel | Iterable[Channel],
        *,
        rate_hz: float | None = None,
        center_hz: float | None = None,
        gain_db: float | None = None,
        antenna: str | None = None,
        rx_channels: int | Sequence[int] = (0,),
        ppm: float = 0.0,
        clock_source: str | None = None,
        duration_s: float | None = None,
        gain_elements: Mapping[str, float] | None = None,
        driver_settings: Mapping[str, str | float | bool] | None = None,
    ) -> None:
        super().__init__()
        heard = channels_in(channels)
        rx_channels = [checked("rx_channels", each, int) for each in one_or_several(rx_channels)]
        require(heard, "a radio needs at least one channel to tune to")
        require(duration_s is None or duration_s > 0, f"the duration must be above 0 s, not {duration_s}")
        stray_hz = max(max(farthest_offset_hz(each), each.max_ppm * 1e-6 * each.freq_hz) for each in heard)
        band = Band(tuple(sorted({each.freq_hz for each in heard})), max(each.bandwidth_hz for each in heard), stray_hz)
        request = Request(
            device,
            band,
            rate_hz,
            center_hz,
            gain_db,
            antenna,
            tuple(rx_channels),
            ppm,
            clock_source,
            dict(gain_elements or {}),
            dict(driver_settings or {}),
        )
        opened = ReceivingDevice(request)
        for remark in opened.remarks:
            log.warning("%s", remark)
        self.rate_hz, self.center_hz, self.ports = opened.rate_hz, opened.center_hz, len(rx_channels)
        self.integer = opened.integer  # whether 16 bits hold all that its converter gives
        self.settings: dict[str, Any] = {
            "device": device,
            "hardware": opened.name,
            "freq_hz": list(band.freqs_hz) if len(band.freqs_hz) > 1 else band.freqs_hz[0],
            "gain_db": opened.gain_db,
            "gain_elements": opened.gain_elements,
            "driver_settings": opened.driver_settings,
            "antenna": opened.antenna,
            "rx_channels": list(rx_channels),
            "ppm": ppm,  # rate_hz and center_hz are already corrected for it
            "clock_source": clock_source,
        }
        self.health = Health()
        self.start_time: datetime | None = None  # of sample 0, by this computer's clock
        sample_limit = math.inf if duration_s is None else max(1.0, round(duration_s * self.rate_hz, 0))
        self._reader = Reader(opened, self.health, sample_limit)
        self._latest: deque[tuple[int, float, int]] = deque()  # each chunk's samples, energy and clipped samples

    def lengthen_blocks(self, block_s: float) -> None:
        """Gather at least so much signal for each chunk."""
        self._reader.block_s = max(self._reader.block_s, block_s)

    def start(self) -> None:
        """Begin streaming into a bounded queue. Build the graph first, since that can take long."""
        if self.start_time is None:
            require(not self._reader.stopping, "this radio has been stopped; open a new one")
            delay_s = self._reader.device.start()
            self.start_time = datetime.now(UTC) + timedelta(seconds=delay_s)
            self._reader.start()

    def stop(self) -> None:
        """End the stream after what has been read. Safe in a signal handler and from any thread."""
        self._reader.stopping = True

    def close(self) -> None:
        self.stop()
        if self.start_time is None:
            self._reader.device.close()
        else:
            self._reader.join(CLOSE_TIMEOUT_S)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def chunks(self) -> Iterator[Samples]:
        with closing(self._listen()) as heard:
            yield from filter(None, heard)

    def _chunks_and_pauses(self) -> Iterator[Samples | None]:
        return self._listen() if type(self).chunks is Radio.chunks else self.chunks()

    def _listen(self) -> Generator[Samples | None, None, None]:
        try:
            self.start()
            overload, level = Overload(self._reader.queue_s), 0
            for block in self._blocks():
                if block is None:
                    flush(self)  # a packet that ended just before must not wait for the radio's return
                    yield None
                    continue
                if block.follows_drop:
                    flush(self)  # or the gap would be filled with silence, which costs work too
                count = block.pairs.shape[1]
                if overload.update(self._reader.blocks.backlog, count / self.rate_hz) != level:
                    shed(self, level := overload.level)
                self.health.shed_samples += count * bool(level)
                ports = _as_complex(block.pairs)
                self._measure(ports, block.start)
                for port, iq in enumerate(ports):
                    yield Samples(iq, block.start, self.rate_hz, self.center_hz, block.resync, port)
        finally:
            self.close()

    def _blocks(self) -> Iterator[Block | None]:
        reader, waited_s = self._reader, 0.0
        while (reader.is_alive() and waited_s < CLOSE_TIMEOUT_S) or not reader.blocks.is_empty:
            if reader.blocks.wait(POLL_S):
                yield reader.blocks.take()
            else:
                waited_s += POLL_S * reader.stopping  # a driver that hangs must not keep the run from ending
        if reader.failure is not None:
            raise SfstreamError(f"reading the radio failed: {reader.failure!r}") from reader.failure
        require(self.health.samples or reader.stopping, "the radio delivered no samples")

    def _measure(self, ports: np.ndarray, start: int) -> None:
        health, count = self.health, ports.shape[1]
        parts = ports.view(np.float32)
        power = sum(float(np.dot(part, part)) for part in parts) / ports.size
        if not math.isfinite(power):
            np.nan_to_num(parts, copy=False, posinf=0, neginf=0)
            power = float(np.mean(np.square(parts, dtype=float))) * 2
        clipped = 0
        if max(parts.max(), -parts.min()) >= CLIPPING_LEVEL:
            clipped = int((np.abs(parts) >= CLIPPING_LEVEL).reshape(len(ports), count, 2).any(axis=(0, 2)).sum())
        self._latest.append((count, power * count, clipped))
        while sum(each[0] for each in self._latest) - self._latest[0][0] >= LEVEL_S * self.rate_hz:
            self._latest.popleft()
        samples, energy, lately_clipped = map(sum, zip(*self._latest, strict=True))
        health.level_dbfs = 10 * math.log10(energy / samples) if energy else -math.inf
        health.clipped_share = lately_clipped / samples
        health.clipped_samples += clipped
        health.lost_samples = start - health.samples
        health.samples += count


def _as_complex(pairs: np.ndarray) -> np.ndarray:
    if pairs.dtype != np.float32:
        pairs = pairs * np.float32(-1 / np.iinfo(pairs.dtype).min)
    return np.ascontiguousarray(pairs).view(np.complex64)[..., 0]
