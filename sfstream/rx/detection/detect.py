"""The last step of detection."""

import math
from collections.abc import Iterator

import numpy as np

from sfstream.rx.detection.confirmation import Confirmer
from sfstream.rx.detection.integration import WINDOWS
from sfstream.rx.items import Accumulated, Detected, Preamble
from sfstream.rx.step import Ahead, Step
from sfstream.support.errors import require

# If every window is in use. More gain sensitivity, and each costs an acquisition.
USUAL_FALSE_ALARMS_PER_S = 0.2
SPARSE_FALSE_ALARMS = 2.0  # times as many for LoRa alone, which repays the 0.1 dB that its sparse transforms lose
# While work is shed: how far a candidate must pass its threshold, as ln of the odds; the significance that a detection
# needs, which a payload's repeats seldom reach; and last the SNR of its chirps, where the detector shows at most 10.
SURE_MARGIN, SURE_SIGNIFICANCE, PLAIN_TO_SEE_SNR = 3.0, 12.0, 6.0


class Detect(Step):
    """Confirms the candidates that are more convincing than its share of false alarms allows."""

    accepts, emits = Accumulated, Detected

    def __init__(self, false_alarms_per_s: float | None = None, coherent: bool = True, share: float = 1.0) -> None:
        require(0 < share <= 1, f"share must be above 0 and at most 1, not {share}")
        require(
            false_alarms_per_s is None or 0 < false_alarms_per_s <= 100,
            f"false_alarms_per_s must be above 0 and at most 100, not {false_alarms_per_s}",
        )
        self.false_alarms_per_s, self.coherent, self.share = false_alarms_per_s, coherent, share
        self._confirmer: Confirmer | None = None

    def process(self, accumulated: Accumulated) -> Iterator[Detected]:
        dechirped, candidates, windows = accumulated.dechirped, accumulated.candidates, accumulated.windows
        if not self._confirmer:
            channel, self._reach = dechirped.baseband.channel, WINDOWS[-1] if self.shedding else windows[-1].chirps
            self._confirmer = Confirmer(channel.sf, channel.chirp_s, accumulated.max_drift, self._reach, self.coherent)
            self._postponed = candidates[:0]
        self._confirmer.push(dechirped.rows, dechirped.first_row)
        preambles = self._confirmed(self._confirmer, accumulated) if len(candidates) or len(self._postponed) else []
        self._confirmer.let_go()
        yield Detected(dechirped.baseband, preambles, self._reach)

    def _confirmed(self, confirmer: Confirmer, accumulated: Accumulated) -> list[Preamble]:
        dechirped, candidates, windows = accumulated.dechirped, accumulated.candidates, accumulated.windows
        # A line may run over into the next row, so it waits for that, and the size of a batch makes no difference.
        candidates = np.concatenate([self._postponed, candidates]) if len(self._postponed) else candidates
        is_whole = candidates["row"] + candidates["chirps"] < dechirped.first_row + len(dechirped.rows)
        candidates, self._postponed = candidates[is_whole], candidates[~is_whole]
        sharing = [window.chirps for window in windows] if self.false_alarms_per_s else WINDOWS
        share = (self.false_alarms_per_s or self.share * USUAL_FALSE_ALARMS_PER_S) / sum(sharing)
        if not self.false_alarms_per_s and windows[-1].chirps == WINDOWS[0]:
            share *= SPARSE_FALSE_ALARMS
        preambles, candidates = [], candidates[candidates["margin"] > SURE_MARGIN] if self.shedding else candidates
        for window in windows if len(candidates) else ():
            if len(own := candidates[candidates["chirps"] == window.chirps]):
                preambles += confirmer.confirm(own, window, -math.log(share * window.chirps))
        if self.shedding:
            least_snr = PLAIN_TO_SEE_SNR if self.shedding >= 3 else 0
            return [each for each in preambles if each.significance > SURE_SIGNIFICANCE and each.snr > least_snr]
        return preambles

    def look_ahead(self, ahead: Ahead) -> list[Ahead]:
        return [ahead]

    def flush(self) -> tuple[()]:
        self._confirmer = None
        return ()
