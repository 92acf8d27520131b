"""Takes the detections of one or more gateways in order, and waits for the samples that each step needs."""

import math
from collections import Counter, deque
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sfstream.protocols.frame import Frame, Opening
from sfstream.rx.channel import Channel
from sfstream.rx.packet import Overheard
from sfstream.rx.reference.baselines.framing import STRONG_SNR, Arrival, header_chirps, read_frame, synchronize
from sfstream.rx.reference.baselines.tracking import track
from sfstream.rx.reference.paper.compensation import magnitudes
from sfstream.rx.reference.paper.detection import RUN_GAP_CHIRPS, SUB_WINDOWS, Detection
from sfstream.rx.reference.paper.estimation import LONGEST_PREAMBLE
from sfstream.rx.reference.paper.noise import margin, normalised
from sfstream.rx.reference.paper.signal import DELIMITER_CHIRPS, Tape, View
from sfstream.rx.reference.paper.synchronization import last_chip

REACH_S = 1.1  # gateways may start a second apart
MOST_LAG_S = 30.0  # a gateway that is further behind the others is not waited for
LATENCY_CHIRPS = 2 * max(SUB_WINDOWS) + RUN_GAP_CHIRPS  # from a detection's start to its report
CAPTURE = 2.0  # a preamble with this many times a packet's magnitude is no echo of that packet's repeated symbols
OVERLAP_CHIRPS = 16  # no packet is this short, so of two that start so close only the stronger is tried
SAME_CHIPS = 2  # two estimates of one payload's start differ by less
CLEAR_PEAK = 1e-3  # the chance that noise makes such a peak in a chirp
CONFLICTS = 2  # any other payload changes at least this many chirps, since the code's distance is at least 2


class Burst(NamedTuple):
    """One packet, as each gateway heard it."""

    channel: Channel
    frame: Frame
    opening: Opening
    sync_word: int
    views: Sequence[View]


@dataclass
class _Gateway:
    tape: Tape = field(default_factory=Tape)
    heard_chip: float = -math.inf
    detections: list[Detection] = field(default_factory=list)
    arrivals: list[tuple[Arrival, float]] = field(default_factory=list)  # with their detections' levels
    busy: tuple[float, float, float] = (0, 0, 0)  # the latest packet's first and last chip, and its level
    busy_snr: float = 0.0
    # Where the latest packets' payloads start, since a louder packet takes `busy` over from the one that it cuts into.
    read_chips: deque[float] = field(default_factory=lambda: deque(maxlen=8))

    def is_taken(self, chip: float, level: float) -> bool:
        return self.busy[0] <= chip < self.busy[1] and level < CAPTURE * self.busy[2]

    def has_had(self, arrival: Arrival) -> bool:
        if any(abs(_chip(arrival) - chip) < SAME_CHIPS for chip in self.read_chips):
            return True
        return self.busy[0] <= _chip(arrival) < self.busy[1] and arrival.view.snr <= CAPTURE**2 * self.busy_snr


def _chip(arrival: Arrival) -> float:
    return arrival.view.offsets.sto_chips


def _clear_values(arrival: Arrival, frame: Frame) -> np.ndarray:
    """Each chirp's value, or NaN where noise could have made its peak."""
    (view,) = track([arrival.view], arrival.opening, frame.chirp_count)
    spectra = normalised(magnitudes(view, np.arange(frame.chirp_count)))
    return np.where(spectra.max(axis=1) > margin(1, CLEAR_PEAK / 2**frame.sf), spectra.argmax(axis=1), np.nan)


def _differ(one: Arrival, other: Arrival, frame: Frame) -> bool:
    """Whether they are plainly two packets. Weak views cannot tell, and are combined."""
    if min(one.view.snr, other.view.snr) < STRONG_SNR:
        return False
    return bool((np.abs(_clear_values(one, frame) - _clear_values(other, frame)) > 0).sum() >= CONFLICTS)


class Scheduler:
    def __init__(self, channel: Channel, gateways: int, overheard: Counter[Overheard]) -> None:
        self._channel, self._size, self._overheard = channel, 2**channel.sf, overheard
        self._gateways = [_Gateway() for _ in range(gateways)]
        self._reach = REACH_S * channel.bandwidth_hz * (gateways > 1)
        self._newest_chip = -math.inf
        self._work = self._run()

    def push(self, index: int, start: int, iq: np.ndarray, detections: Sequence[Detection]) -> Iterator[Burst]:
        """Without samples, this says only that nothing before `start` is still to come."""
        gateway = self._gateways[index]
        if len(iq):
            gateway.tape.append(start, iq)
            self._newest_chip = max(self._newest_chip, (start + len(iq)) / 2)
        gateway.heard_chip = (start + len(iq)) / 2
        gateway.detections = sorted([*gateway.detections, *detections], key=self._end)
        return iter(self._work.__next__, None)

    def finish(self) -> Iterator[Burst]:
        self._newest_chip = math.inf
        return iter(self._work.__next__, None)

    def _end(self, detection: Detection) -> int:
        return detection.start_chip + detection.chirps * self._size

    def _settled_chip(self, gateways: Sequence[_Gateway]) -> float:
        """Up to where these gateways have nothing more to give."""
        heard = min(gateway.heard_chip for gateway in gateways)
        return max(heard, self._newest_chip - MOST_LAG_S * self._channel.bandwidth_hz)

    def _wait(self, gateways: Sequence[_Gateway], chip: float) -> Iterator[None]:
        while self._settled_chip(gateways) < chip:
            yield None

    def _wait_for_chirps(self, members: Sequence[tuple[_Gateway, Arrival]], chirps: int) -> Iterator[None]:
        for gateway, arrival in members:
            yield from self._wait([gateway], _chip(arrival) + (chirps + 1) * self._size)

    def _run(self) -> Iterator[Burst | None]:
        """Yields None whenever it needs more samples."""
        while True:
            due = [(self._end(g.detections[0]), index) for index, g in enumerate(self._gateways) if g.detections]
            found = [(round(_chip(a)), index) for index, g in enumerate(self._gateways) for a, _ in g.arrivals[:1]]
            oldest = min([self._settled_chip(self._gateways), *(chip for chip, _ in due + found)])
            for gateway in self._gateways:
                gateway.tape.forget_before(2 * (oldest - (LATENCY_CHIRPS + LONGEST_PREAMBLE) * self._size))
            if found:
                yield from self._receive(self._gateways[min(found)[1]])
            elif due:
                yield from self._synchronize(self._gateways[min(due)[1]])
            else:
                yield None

    def _synchronize(self, gateway: _Gateway) -> Iterator[None]:
        detection = gateway.detections.pop(0)
        if gateway.is_taken(self._end(detection) - detection.chirps // 2 * self._size, detection.level):
            return
        yield from self._wait([gateway], last_chip(detection, self._channel.sf))
        arrival, reach = synchronize(gateway.tape, self._channel, detection), OVERLAP_CHIRPS * self._size
        louder = (each for each in gateway.detections if each.level > CAPTURE * detection.level)
        if arrival and all(abs(self._end(each) - _chip(arrival)) > reach for each in louder):
            same = [each for each in gateway.arrivals if abs(_chip(arrival) - _chip(each[0])) < reach]
            best = max([*same, (arrival, detection.level)], key=lambda each: each[0].view.snr)
            gateway.arrivals = [each for each in gateway.arrivals if not any(each is s for s in same)] + [best]

    def _receive(self, home: _Gateway) -> Iterator[Burst | None]:
        first, level = home.arrivals.pop(0)
        if home.has_had(first):
            return
        self._occupy(home, first, level, 1)
        if self._channel.sync_words and first.sync_word not in self._channel.sync_words:
            self._overheard[Overheard("sync_word", self._channel, first.sync_word)] += 1
            return
        rivals = yield from self._rivals(home, first)
        members = [(home, first), *((gateway, arrivals[0][0]) for gateway, arrivals in rivals if arrivals)]
        members = members[:1] if first.view.snr > STRONG_SNR else members
        # The strongest view is surest of the packet's kind.
        members.sort(key=lambda member: -member[1].view.snr)
        best = members[0][1]
        yield from self._wait_for_chirps(members, header_chirps(best, self._channel))
        frame = read_frame([arrival for _, arrival in members], self._channel)
        if not frame:
            self._overheard.update([Overheard("preamble", self._channel)] * (first.view.snr > STRONG_SNR))
            return
        everyone = [(gateway, arrival) for gateway, arrivals in rivals for arrival, _ in arrivals]
        yield from self._wait_for_chirps([(home, first), *everyone], frame.chirp_count)
        self._occupy(home, first, level, frame.chirp_count)
        views = [first.view]
        for gateway, arrivals in rivals:
            for arrival, its_level in arrivals:
                if not _differ(first, arrival, frame):
                    gateway.arrivals = [each for each in gateway.arrivals if each[0] is not arrival]
                    self._occupy(gateway, arrival, its_level, frame.chirp_count)
                    views.append(arrival.view)
                    break
        views = [replace(view, tape=view.tape.copy()) for view in sorted(views, key=lambda view: -view.snr)]
        yield Burst(self._channel, frame, best.opening, best.sync_word, views)

    def _occupy(self, gateway: _Gateway, arrival: Arrival, level: float, chirps: int) -> None:
        chip, gateway.busy_snr = _chip(arrival), max(arrival.view.snr, 1.0)
        gateway.read_chips.append(chip)
        gateway.busy = (
            chip - (arrival.view.preamble + DELIMITER_CHIRPS) * self._size,
            chip + chirps * self._size,
            level,
        )

    def _rivals(
        self, home: _Gateway, first: Arrival
    ) -> Generator[None, None, list[tuple[_Gateway, list[tuple[Arrival, float]]]]]:
        """For each other gateway, what may be the same packet, nearest in time first."""
        rivals = []
        for gateway in (each for each in self._gateways if each is not home):
            yield from self._wait([gateway], _chip(first) + self._reach + max(SUB_WINDOWS) * self._size)
            while gateway.detections and gateway.detections[0].start_chip < _chip(first) + self._reach:
                yield from self._synchronize(gateway)
            near = [each for each in gateway.arrivals if abs(_chip(each[0]) - _chip(first)) < self._reach]
            near = [each for each in near if not gateway.has_had(each[0])]
            rivals.append((gateway, sorted(near, key=lambda each: abs(_chip(each[0]) - _chip(first)))))
        return rivals
