"""From a detection to a track through the preamble, and the odds for each place at which it may end."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfstream.kernels.soft import MISSING_LLR, WRONG_PHASE_LLR
from sfstream.rx.demodulation.matched_filter import RESPONSE_BINS, MatchedFilter
from sfstream.rx.items import Baseband, Offsets, Preamble
from sfstream.rx.statistics import log_sum
from sfstream.rx.tracking.jumps.following import LOST_LLR, around
from sfstream.rx.tracking.priors import may_jump
from sfstream.rx.tracking.start import POSITION_SD_CHIPS
from sfstream.rx.tracking.track import Chirps, Track

FEWEST_CHIRPS = 4
PHASE_REFERENCE_SNR = 4.0  # summed over the neighbours on each side, from which a faint chirp's phase is judged
LEAST_SNR = 0.2  # 128 such chirps are still too faint to detect
SHORT_ROOM_CHIRPS = 64  # a track within so few is a worse hint than the detector's, and is not worth following again
END_LLR = 14.0  # ends less likely than this, one in a million, are not tried
PAST_END_LLR = 4 * -MISSING_LLR - 1  # a preamble is followed until it has missed as much as four loud chirps
# Most false alarms fail a glance with an eighth of the beam, which seldom falls this far short of the whole beam's
# significance. A louder preamble has a narrow beam anyway. Measured on noise, and at m = 3 and 5 near their thresholds.
GLANCE_HYPOTHESES, GLANCE_LLR, GLANCED_SNR, DOUBTFUL_SIGNIFICANCE = 24, 3.0, 1.2, 9.0


def margin_chirps(preamble: Preamble) -> int:
    """How far beyond the detector's window a preamble is sought."""
    return min(32, 8 + preamble.chirps // 4)


class PreambleFit(NamedTuple):
    track: Track  # followed past the end
    ends: np.ndarray  # for each number of chirps, ln of the probability that the preamble has so many
    significance: float  # -ln of how many such preambles noise makes in a second
    snr: float
    room: int  # chirps for which there are samples

    @property
    def runs_on(self) -> bool:
        """It had not ended where the samples did."""
        return bool(self.ends.argmax() > self.room - FEWEST_CHIRPS)

    @property
    def may_run_on(self) -> bool:
        """Faint chirps leave its end so unsure that it could lie beyond the samples."""
        return self.track.stop >= self.room > SHORT_ROOM_CHIRPS and bool(self.ends[-1] > -END_LLR)

    @property
    def likely_ends(self) -> np.ndarray:
        """A sync nibble of zero lengthens the run, and so does a large carrier offset: earlier ends are tried too."""
        lengths, best = np.arange(len(self.ends)), self.ends.argmax()
        return lengths[((self.ends > -END_LLR) | ((best - 2 <= lengths) & (lengths < best))) & (self.ends > -np.inf)]


def _along(hint: Preamble, steps: np.ndarray, size: int) -> Offsets:
    t, jerk = steps - (hint.chirps - 1) / 2, hint.jerk or 0.0
    doppler = hint.doppler - jerk * hint.chirps**2 / 40  # in the very middle
    bins, cycles = doppler + t * (hint.drift + t * jerk / 2), t * (doppler + t * (hint.drift / 2 + t * jerk / 6))
    return Offsets(hint.start_chip + steps * (size + hint.slope) + bins, bins, cycles)


def _best_run(scores: np.ndarray) -> range:
    totals = np.concatenate([[0], np.cumsum(scores)])
    stop = int((totals - np.minimum.accumulate(totals)).argmax())
    return range(int(totals[: stop + 1].argmin()), stop)


def _likeliest_run(hint: Preamble, outputs: np.ndarray, snr: float) -> range:
    """Each chirp is judged by its power, and by its phase against its neighbours' as far as the hint is coherent."""
    llrs = np.abs(outputs) ** 2 * snr / (1 + snr) - math.log1p(snr)
    if reach := min(math.ceil(PHASE_REFERENCE_SNR / snr), (hint.coherence_chirps - 1) // 2):
        pulls = 2 * math.sqrt(snr) * outputs / np.maximum(1, np.abs(outputs) / (math.sqrt(snr) + 2))
        around = np.convolve(pulls, np.ones(2 * reach + 1))[reach:-reach]
        with_it, without = (np.hypot(np.abs(total), 0.8) for total in (around, around - pulls))  # the tracker's ln I0
        llrs = np.maximum(with_it - without - np.log(with_it / without) / 2 - snr, llrs + WRONG_PHASE_LLR / 2)
    return _best_run(np.minimum(llrs, -MISSING_LLR))


def fit_preamble(
    baseband: Baseband, hint: Preamble, coherent: bool, least_significance: float = -math.inf
) -> PreambleFit | None:
    """The samples must reach `margin_chirps` beyond both ends of the hint's run."""
    size, margin, filter = 2**baseband.channel.sf, margin_chirps(hint), MatchedFilter(baseband)
    window, offsets = slice(margin, margin + hint.chirps), _along(hint, np.arange(-margin, hint.chirps + margin), size)
    responses = filter.responses(offsets, 0, 1, np.sqrt(filter.noise(offsets)))[0][:, 0]
    # Noise is measured beside the loudest chirps, so that silence around a packet cannot fool it.
    loudest = offsets[np.argsort(np.abs(responses).max(axis=1))[-max(FEWEST_CHIRPS, hint.chirps // 2) :]]
    filter = filter.calibrated(loudest)
    unit = math.sqrt(np.sort(filter.noise(loudest))[len(loudest) // 2])
    if not unit < math.inf:
        return None
    responses /= np.float32(math.sqrt(filter.noise_gain))
    stop_chip = offsets.start_chip[-1] + size
    outputs = responses[:, len(RESPONSE_BINS) // 2]
    snr = max(LEAST_SNR, min(hint.snr, float(np.mean(np.abs(outputs[window]) ** 2)) - 1))
    run = _likeliest_run(hint, outputs, snr)
    if len(run) < FEWEST_CHIRPS:
        return None
    hint = replace(hint, snr=max(LEAST_SNR, float(np.mean(np.abs(outputs[run]) ** 2)) - 1))
    track = Track.start(filter, hint, run.start - margin, unit, coherent)
    room = round((stop_chip - track.origin_chip) / size)
    if least_significance > -math.inf and hint.significance < DOUBTFUL_SIGNIFICANCE and hint.snr < GLANCED_SNR:
        glance = _to_the_end(replace(track, widest=GLANCE_HYPOTHESES), room, len(run))
        if not glance or glance.significance < least_significance - GLANCE_LLR:
            return None
    fit = _to_the_end(track, room, len(run))
    return fit if fit and fit.significance >= least_significance else None


def _to_the_end(track: Track, room: int, expected: int, jumps: Sequence[int] = ()) -> PreambleFit | None:
    totals = np.zeros(1)
    while track.stop < room and (track.stop < expected or totals[-1] > totals.max() - PAST_END_LLR):
        stop = min(room, max(expected, track.stop) + 3 + int(8 / track.snr))
        track = track.follow(Chirps.at(np.arange(track.stop, stop)), jumps)
        totals = np.concatenate([[0], np.cumsum(track.llrs)])
    before, totals[:FEWEST_CHIRPS] = track.llr - totals[-1], -np.inf
    if (length := int(totals.argmax())) < FEWEST_CHIRPS:
        return None
    # Noise gets a try at every position that the hint could tell apart, four times in the length of a run.
    tries = track.filter.size / (math.sqrt(2 * np.pi) * POSITION_SD_CHIPS) * 4 / (length * track.channel.chirp_s)
    significance = float(before + totals[length]) - math.log(tries)
    return PreambleFit(track, totals - log_sum(totals), significance, track.until(length).snr, room)


def past_a_jump(fit: PreambleFit) -> PreambleFit | None:
    """A longer preamble, if this one only seemed to end because its carrier jumped."""
    end = int(fit.ends.argmax())
    if not may_jump(fit.track.channel):
        return None
    jumps = around(np.arange(2, fit.room), end - 2, fit.snr)
    longer = _to_the_end(fit.track.until(jumps[0]), fit.room, min(jumps[-1], fit.room), jumps)
    return longer if longer and longer.significance > fit.significance + LOST_LLR / 2 else None
