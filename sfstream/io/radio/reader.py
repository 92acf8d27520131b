"""The thread that keeps a radio's buffers empty, whatever the decoder is doing, and reopens it when it fails."""

import logging
import math
import threading
import time
from dataclasses import dataclass

import numpy as np

from sfstream.io.radio.blocks import Block, BlockQueue
from sfstream.io.radio.receiving import ReceivingDevice
from sfstream.io.radio.timeline import Timeline
from sfstream.stream.source import CHUNK_SAMPLES
from sfstream.support.errors import SfstreamError, require

BLOCK_S, LONGEST_BLOCK_S = 0.01, 0.1
LARGE_BUFFER_SAMPLES = 2**14  # smaller ones are read many at a time, which saves calls
QUEUE_BYTES = 64 * 2**20
RESUMING_BACKLOG = 0.15  # a full queue drains this far first: one long gap cuts fewer packets than many short ones
READ_TIMEOUT_S = 0.2
SILENCE_S = 2.0  # an unplugged RTL-SDR or HackRF only ever times out
FIRST_RETRY_S = 0.25
LAST_RETRY_S = 8.0
STEADY_S = 5.0  # a connection that gave this much signal resets the back-off
POLL_S = 0.05
REMINDER_S = 60.0

log = logging.getLogger("sfstream")


@dataclass
class Health:
    """How the stream has fared. Sample counts are per port."""

    samples: int = 0  # passed on
    lost_samples: int = 0  # in gaps of any cause, as far as their length is known
    overflows: int = 0  # in the driver
    dropped_samples: int = 0  # because the graph fell behind
    reconnects: int = 0
    level_dbfs: float = -math.inf  # of the latest 0.1 s or so
    clipped_share: float = 0.0  # likewise
    clipped_samples: int = 0
    shed_samples: int = 0  # received with less than the full work, because the graph fell behind


class Reader(threading.Thread):
    def __init__(self, device: ReceivingDevice, health: Health, sample_limit: float) -> None:
        super().__init__(name="sfstream radio", daemon=True)
        self.device, self.health, self.sample_limit = device, health, sample_limit
        self.stopping = False  # not an Event, whose lock a signal handler must not take
        self.failure: BaseException | None = None
        self._timeline = Timeline(device.clock_rate_hz)
        self.block_s = BLOCK_S  # while nothing is queued
        self.blocks = BlockQueue(QUEUE_BYTES)
        self._begin_block()
        self._resync = False  # owed to the next block that is queued
        self._is_dropping = False
        self._heard_at = time.monotonic()
        self._remind_at = -math.inf

    @property
    def queue_s(self) -> float:
        """The signal that a full queue holds."""
        device = self.device
        return QUEUE_BYTES / (2 * np.dtype(device.dtype).itemsize * len(device.request.channels) * device.rate_hz)

    def run(self) -> None:
        try:
            retry_s = FIRST_RETRY_S
            while True:
                began = self._timeline.position
                fault = self._stream()
                self._queue_block()
                if fault is None:
                    return
                self.blocks.mark_outage()
                self.device.close()
                log.warning("lost the radio (%s); reconnecting", fault)
                if self._timeline.position - began > STEADY_S * self.device.rate_hz:
                    retry_s = FIRST_RETRY_S
                if not (retry_s := self._reconnect(retry_s)):
                    return
        except BaseException as error:
            self.failure = error
        finally:
            self.device.close()

    def _stream(self) -> str | None:
        """Read until the end, or until a fault, which is returned."""
        soapy, waiting_since = self.device.soapy, time.monotonic()
        # The first read takes one of the driver's buffers, so that the second already puts its stamps to the test.
        self._timeline.buffer_samples = buffer = room = self.device.buffer_samples
        while not self.stopping and self._timeline.position < self.sample_limit:
            try:
                count, stamp_ns, more = self.device.read(self._pairs[:, self._filled :][:, :room], READ_TIMEOUT_S)
            except (RuntimeError, ValueError, IndexError) as error:
                return str(error)
            if count > 0:
                self._heard_at = waiting_since = time.monotonic()
                self._accept(count, stamp_ns, more)
                # SoapyHackRF forgets the rest of one buffer if the same read times out on the next.
                room = (room - count) % buffer or buffer if buffer >= LARGE_BUFFER_SAMPLES else CHUNK_SAMPLES
                continue
            if count in (soapy.SOAPY_SDR_OVERFLOW, soapy.SOAPY_SDR_CORRUPTION):
                self.health.overflows += 1
                self._timeline.overflowed()
            elif count in (0, soapy.SOAPY_SDR_TIMEOUT):
                self._queue_block()
                time.sleep(0.001)  # some drivers return at once
            else:
                return str(soapy.errToStr(count))
            if time.monotonic() - waiting_since > SILENCE_S:
                return f"no samples for {SILENCE_S:g} s"
        return None

    def _begin_block(self, fewest: int = 0) -> None:
        """As long as the queue: a busy receiver gains nothing by short reads, and each must win Python's lock back."""
        rate_hz = self.device.rate_hz
        wanted = max(self.block_s * rate_hz, min(self.blocks.samples, LONGEST_BLOCK_S * rate_hz))
        count = min(max(1, round(wanted), fewest), CHUNK_SAMPLES)
        self._pairs = np.empty((len(self.device.request.channels), count, 2), self.device.dtype)
        self._start, self._filled = 0, 0

    def _accept(self, count: int, stamp_ns: int | None, more_fragments: bool) -> None:
        start, resync = self._timeline.place(count, stamp_ns, more_fragments)
        if self._filled and (resync or start != self._start + self._filled):
            fresh = self._pairs[:, self._filled : self._filled + count]
            self._queue_block(next_fewest=count)
            self._pairs[:, :count] = fresh
        if not self._filled:
            self._start = start
        self._resync |= resync
        self._filled += count
        if self._filled == self._pairs.shape[1]:
            self._queue_block()

    def _queue_block(self, next_fewest: int = 0) -> None:
        if not self._filled:
            return
        count = int(min(self._filled, self.sample_limit - self._start))
        pairs = self._pairs if count == self._pairs.shape[1] else self._pairs[:, : max(0, count)].copy()
        is_draining = self._is_dropping and self.blocks.backlog > RESUMING_BACKLOG
        if (
            count > 0
            and not is_draining
            and self.blocks.put(Block(pairs, self._start, self._resync, self._is_dropping))
        ):
            self._resync = self._is_dropping = False
        elif count > 0:
            self._is_dropping = True
            self.health.dropped_samples += count
            if time.monotonic() >= self._remind_at:
                self._remind_at = time.monotonic() + REMINDER_S
                log.warning("this computer is not keeping up, so samples are dropped; lower --rate or listen for less")
        self._begin_block(next_fewest)

    def _outage_s(self) -> float:
        return time.monotonic() - self._heard_at

    def _wait(self, seconds: float) -> bool:
        """False if the run ends first: its duration passes during an outage too."""
        until = time.monotonic() + seconds
        while not self.stopping:
            if self._timeline.position + self._outage_s() * self.device.rate_hz >= self.sample_limit:
                break
            if time.monotonic() >= until:
                return True
            time.sleep(POLL_S)
        return False

    def _reconnect(self, retry_s: float) -> float:
        """Try until it works, ever more slowly. Returns the next wait, or 0 if the run ended first."""
        last_cause = None
        while self._wait(retry_s):
            retry_s = min(2 * retry_s, LAST_RETRY_S)
            try:
                delay_s = self._reopen()
            except SfstreamError as error:
                if str(error) != last_cause:
                    log.warning("still trying: %s", last_cause := str(error))
                continue
            outage_s = self._outage_s() + delay_s
            log.warning("the radio is back after %.1f s", outage_s)
            self._timeline.restart(outage_s)
            self._heard_at = time.monotonic() + delay_s
            self.health.reconnects += 1
            return retry_s
        log.warning("the radio was still away at the end")
        return 0.0

    def _reopen(self) -> float:
        old, new = self.device, ReceivingDevice(self.device.request)
        try:
            same = (new.rate_hz, new.center_hz, new.dtype) == (old.rate_hz, old.center_hz, old.dtype)
            require(same, f"{new.name} does not take the rate and frequency that the run began with")
            delay_s = new.start()
        except BaseException:
            new.close()
            raise
        self.device = new
        return delay_s
