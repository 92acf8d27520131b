"""The `detect` operator."""

import math
from collections.abc import Iterator

from streamz import Stream

from sfstream.rx.detection.confirmation import Confirmer
from sfstream.rx.detection.integration import WINDOWS
from sfstream.rx.items import Accumulated, Detected
from sfstream.stream.operator import Operator
from sfstream.support.errors import require

# If every window is in use. More gain sensitivity, and each costs an acquisition.
USUAL_FALSE_ALARMS_PER_S = 0.2
# While work is shed: how far a candidate must pass its threshold, as ln of the odds; the significance that a detection
# needs, which a payload's repeats seldom reach; and last the SNR of its chirps, where the detector shows at most 10.
SURE_MARGIN, SURE_SIGNIFICANCE, LOUD_SNR = 3.0, 12.0, 6.0


class detect(Operator):
    """Search each candidate for a frequency and drift that add its chirps in phase, and keep the convincing ones.

    The threshold follows from `false_alarms_per_s` and the measured noise; `sync` rejects those that get through.
    The windows share that rate by their length. By default, each has its share of 0.2 among all five.
    `share` scales that default: a receiver of many branches divides one budget among them.
    Without `coherent`, only magnitudes and neighbouring chirps count.
    """

    accepts, emits = Accumulated, Detected
    is_budgeted = True

    def __init__(
        self, upstream: Stream, false_alarms_per_s: float | None = None, coherent: bool = True, share: float = 1.0
    ) -> None:
        require(0 < share <= 1, f"share must be above 0 and at most 1, not {share}")
        require(
            false_alarms_per_s is None or 0 < false_alarms_per_s <= 100,
            f"false_alarms_per_s must be above 0 and at most 100, not {false_alarms_per_s}",
        )
        super().__init__(upstream)
        self.false_alarms_per_s, self.coherent, self.share = false_alarms_per_s, coherent, share
        self._confirmer: Confirmer | None = None

    def process(self, accumulated: Accumulated) -> Iterator[Detected]:
        dechirped, candidates, windows = accumulated.dechirped, accumulated.candidates, accumulated.windows
        if not self._confirmer:
            # A line may run over into the rows on either side.
            channel, history = (
                dechirped.baseband.channel,
                (WINDOWS[-1] if self.shedding else windows[-1].chirps) + len(dechirped.rows) + 2,
            )
            self._confirmer = Confirmer(channel.sf, channel.chirp_s, accumulated.max_drift, history, self.coherent)
        self._confirmer.push(dechirped.rows, dechirped.first_row)
        sharing = [window.chirps for window in windows] if self.false_alarms_per_s else WINDOWS
        share = (self.false_alarms_per_s or self.share * USUAL_FALSE_ALARMS_PER_S) / sum(sharing)
        preambles, candidates = [], candidates[candidates["margin"] > SURE_MARGIN] if self.shedding else candidates
        for window in windows if len(candidates) else ():
            if len(own := candidates[candidates["chirps"] == window.chirps]):
                preambles += self._confirmer.confirm(own, window, -math.log(share * window.chirps))
        if self.shedding:
            least_snr = LOUD_SNR if self.shedding >= 3 else 0
            preambles = [each for each in preambles if each.significance > SURE_SIGNIFICANCE and each.snr > least_snr]
        yield Detected(dechirped.baseband, preambles)

    def flush(self) -> tuple[()]:
        self._confirmer = None
        return ()
