"""The second step of detection."""

from collections.abc import Sequence
from functools import lru_cache

from sfstream.rx.channel import Channel, kinds_on
from sfstream.rx.detection.integration import WINDOWS, Accumulator, trials_per_chirp, window_of
from sfstream.rx.items import Accumulated, Dechirped, Window
from sfstream.rx.step import Ahead, Step
from sfstream.support.errors import require

MAX_DRIFT = 0.5  # bins per chirp: beyond this, even one chirp smears
# A second, from noise, if every window is in use. More gain sensitivity, and cost `detect` time in proportion.
USUAL_CANDIDATES_PER_S = 160.0
USUAL_MAX_PROBABILITY = 1e-3  # in one cell. Low SFs have so few cells that `detect` would confirm no fainter candidate.


@lru_cache(maxsize=256)
def usual_windows(channel: Channel) -> Sequence[int]:
    return [chirps for chirps in WINDOWS if chirps <= max(kind.longest_preamble for kind in kinds_on(channel))]


class WindowAccumulate(Step):
    """Chooses the windows and their thresholds for a channel, and sums the rows."""

    accepts, emits = Dechirped, Accumulated

    def __init__(
        self,
        windows: Sequence[int] | None = None,
        leads_per_s: float | None = None,
        coherent: bool = True,
        max_ppm: float | None = None,
        max_drift_hz_s: float | None = None,
        share: float = 1.0,
    ) -> None:
        require(0 < share <= 1, f"share must be above 0 and at most 1, not {share}")
        require(windows is None or (windows and set(windows) <= set(WINDOWS)), f"windows must be some of {WINDOWS}")
        require(
            leads_per_s is None or 0 < leads_per_s <= 1e4,
            f"leads_per_s must be above 0 and at most 10000, not {leads_per_s}",
        )
        require(0 <= (max_ppm or 0) <= 200, f"max_ppm must be 0 to 200, not {max_ppm}")
        require(0 <= (max_drift_hz_s or 0) <= 1e4, f"max_drift_hz_s must be 0 to 10000, not {max_drift_hz_s}")
        self.windows, self.leads_per_s, self.coherent = windows, leads_per_s, coherent
        self.max_ppm, self.max_drift_hz_s, self.share = max_ppm, max_drift_hz_s, share
        self._accumulator: Accumulator | None = None
        self._windows: list[Window] = []
        self._is_shortened, self._drift = False, 0.0

    def process(self, dechirped: Dechirped) -> list[Accumulated]:
        if not self._accumulator or self._is_shortened != (self.shedding >= 2):
            self._accumulator = self._planned(dechirped.baseband.channel)
        candidates = self._accumulator.push(dechirped.rows, dechirped.first_row)
        return [Accumulated(dechirped, candidates, self._windows, self._drift)]

    def _planned(self, channel: Channel) -> Accumulator:
        max_ppm = channel.max_ppm if self.max_ppm is None else self.max_ppm
        max_drift_hz_s = channel.max_drift_hz_s if self.max_drift_hz_s is None else self.max_drift_hz_s
        drift = min(MAX_DRIFT, max_drift_hz_s * channel.chirp_s**2)
        lengths, self._is_shortened = self.windows or usual_windows(channel), self.shedding >= 2
        lengths = [min(lengths)] if self._is_shortened else lengths
        windows = [window_of(chirps, max_ppm * 1e-6 * 2**channel.sf + drift) for chirps in sorted(set(lengths))]
        if self._accumulator and windows == self._windows:
            return self._accumulator
        self._windows, self._drift, sharing = windows, drift, set(lengths) if self.leads_per_s else WINDOWS
        share = (self.leads_per_s or USUAL_CANDIDATES_PER_S) * channel.chirp_s / sum(each**2 for each in sharing)
        probabilities = [share * window.chirps**2 / trials_per_chirp(window, channel.sf) for window in windows]
        if not self.leads_per_s:
            probabilities = [self.share * min(each, USUAL_MAX_PROBABILITY) for each in probabilities]
        return Accumulator(channel.sf, windows, probabilities, drift, self.coherent)

    def look_ahead(self, ahead: Ahead) -> list[Ahead]:
        return [ahead]

    def flush(self) -> tuple[()]:
        self._accumulator = None
        return ()
