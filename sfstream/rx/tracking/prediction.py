"""What a track says of any of its packet's chirps, heard or not."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sfstream.kernels import hypothesis as h
from sfstream.kernels import smoother
from sfstream.rx import work
from sfstream.rx.items import Offsets, Paths
from sfstream.rx.tracking import priors
from sfstream.rx.tracking.track import Track

# Hypotheses that a prediction averages: this many over a chirp's SNR, and none far behind the best.
AVERAGED_SNR, MOST_AVERAGED, LEAST_AVERAGED = 16.0, 32, 0.02
USEFUL_PATH = 0.02  # of the strongest path's power; a weaker one adds under 0.1 dB


@dataclass(frozen=True)
class Prediction:
    chirps: range
    offsets: Offsets  # along the likeliest hypothesis
    paths: Paths
    jumps: tuple[int, ...]
    offset_sds: Offsets
    _mixture: np.ndarray  # each hypothesis's gains, times the root of its weight
    _unexplained: np.ndarray  # their variance
    _weights: np.ndarray
    _aligned: float  # the weight of those that have the likeliest's integer ambiguity
    _phases: Callable[[slice, int, int], np.ndarray]  # the likeliest's covariance between copies, in radians

    def within(self, chirps: range) -> slice:
        return slice(chirps.start - self.chirps.start, chirps.stop - self.chirps.start)

    def moments(self, chirps: range, columns: int, leading: int) -> np.ndarray:
        """E[g g*] between the copies of a block's leading columns: shape (paths, columns, copies, copies)."""
        part = self.within(chirps)
        at = np.arange(len(chirps)).reshape(-1, columns).T[:leading]
        phases = self._phases(part, columns, leading)
        own = np.einsum("cii->ci", phases)
        alike = np.exp(-np.maximum(own[:, :, None] + own[:, None] - 2 * phases, 0) / 2)
        mixture, fading = (
            self._mixture[:, part][:, at].transpose(3, 1, 2, 0),
            self._unexplained[part][at].transpose(2, 0, 1),
        )
        lasting = np.exp(-np.abs(at[0, :, None] - at[0]) / self.paths.coherence_chirps)
        return (
            mixture @ mixture.conj().swapaxes(2, 3) + np.minimum(fading[..., None], fading[..., None, :]) * lasting
        ) * alike

    def covariances(self, chirps: range, columns: int) -> np.ndarray:
        means = self.paths.gains[self.within(chirps)].reshape(-1, columns, len(self.paths.delays_chips)).T
        return self.moments(chirps, columns, columns) - means[..., None] * means[..., None, :].conj()

    def _radians(self, part: slice) -> np.ndarray:
        """Each hypothesis's phase, within half a turn of the likeliest's at the first chirp."""
        gains = self._mixture[:, part]
        return np.unwrap(np.angle(np.vecdot(gains[0], gains)))

    def phase_spread(self, chirps: range) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of all hypotheses' phases, in radians from the likeliest's."""
        radians = self._radians(part := self.within(chirps))
        apart = radians - (middle := self._weights @ radians)
        return middle, self._phases(part, 1, 1)[0] + apart.T * self._weights @ apart

    def narrowed(self, chirps: range, covariance: np.ndarray) -> "Prediction":
        """For these chirps, if their phase were the likeliest hypothesis's but for this covariance."""
        part = self.within(chirps)
        turned = self._mixture[:, part] * np.exp(-1j * self._radians(part))[..., None]
        gains, powers = np.tensordot(np.sqrt(self._weights), turned, 1), self.paths.powers[part]
        means = gains * (self._aligned * np.exp(-np.diag(covariance) / 2))[:, None]

        def phases(part: slice, columns: int, leading: int) -> np.ndarray:
            return np.array([covariance[part, part][first::columns, first::columns] for first in range(leading)])

        paths = replace(self.paths, gains=means, variances=np.maximum(powers - np.abs(means) ** 2, 0))
        rest = gains[None], np.maximum(powers - np.abs(gains) ** 2, 0), np.ones(1), self._aligned, phases
        return Prediction(chirps, self.offsets[part], paths, self.jumps, self.offset_sds[part], *rest)


def predict(track: Track, chirps: range) -> Prediction:
    """The hypotheses are smoothed one by one, and their gains averaged along the likeliest's offsets."""
    weights = np.exp(track.beam[:, h.WEIGHT] - track.beam[0, h.WEIGHT])
    count = min(max(1, int(AVERAGED_SNR / track.snr)), MOST_AVERAGED, int(np.count_nonzero(weights > LEAST_AVERAGED)))
    heard, ancestors = track.ancestors(count, chirps.start)
    grid = range(heard[0], max(chirps.stop, heard[-1] + 1))
    rows, steps, constants = np.full(len(grid), -1), track.steps(grid), priors.oscillator_constants(track.channel)
    rows[heard - grid.start] = np.arange(len(heard))
    work.spend(hypotheses=count * len(grid))
    models = ancestors[:, :, h.MODEL].astype(np.int64)
    taps = int(track.models[models, h.TAPS].max())
    moments, links = np.empty((count, len(grid), smoother.MOMENTS)), np.zeros((len(grid), h.STATES**2))
    gains = np.empty((count, len(grid), taps, 2), complex)
    for i in reversed(range(count)):  # the likeliest last, so that the links are its own
        smoother.smooth(ancestors[i], rows, steps, constants, track.models, moments[i], links, gains[i])
    part, ambiguity = slice(chirps.start - grid.start, chirps.stop - grid.start), track.beam[0, h.AMBIGUITY]
    # Under another integer ambiguity, each value has another phase.
    aligned = weights * (track.beam[:, h.AMBIGUITY] == ambiguity)
    phased = aligned[:count] * (aligned.sum() / aligned[:count].sum() / weights.sum())
    shares = weights[:count] / weights[:count].sum()
    mixture, means, powers, sds = smoother.blend(
        moments[:, part], gains[:, part], shares, phased, track.unit, track.filter.size
    )
    delays: tuple[int, ...] = h.TAP_DELAYS[:taps]
    if taps > 1:
        strengths = powers[1].sum(axis=0)
        useful = [tap for tap in range(taps) if not tap or strengths[tap] >= USEFUL_PATH * strengths.max()]
        mixture, means, powers = mixture[..., useful], means[:, useful], powers[..., useful]
        delays = tuple(delays[tap] for tap in useful)
    fading_rate = track.models[np.bincount(models[0]).argmax(), h.FADING_RATE]  # of the model that held for longest
    variances, best = np.maximum(powers[1] - np.abs(means) ** 2, 0), moments[0, part]
    indices, states = np.arange(chirps.start, chirps.stop), (best[:, h.PHASE], best[:, h.FREQUENCY], best[:, h.DELAY])
    return Prediction(
        chirps,
        track.offsets(indices, *states, ambiguity),
        Paths(delays, means, variances, float(1 / fading_rate) if fading_rate else np.inf),
        tuple(heard[ancestors[0, :, h.JUMPED] > 0].tolist()),
        Offsets(*sds),
        mixture,
        powers[0],
        shares,
        float(phased.sum()),
        lambda own, *layout: 4 * np.pi**2 * smoother.phase_covariance(best[own], links[part][own], *layout),
    )
