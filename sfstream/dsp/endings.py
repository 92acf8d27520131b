"""Where a preamble may end."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfstream.dsp.acquire import FEWEST_CHIRPS, fit_run, margin_chirps, probe_of, run_of, running_evidence
from sfstream.dsp.capture import Capture
from sfstream.dsp.confirm import Preamble
from sfstream.dsp.fit import Fit
from sfstream.dsp.statistics import log_sum

END_NATS = 14.0  # less likely ends are not tried
SHARP_END_POWER = 3.0  # with weaker chirps, a fit can bend to noise beyond the end


class Ending(NamedTuple):
    """Times at which the sync word may start, with a fit to the chirps before them."""

    fit: Fit
    times: range
    nats: np.ndarray  # ln of each time's probability


def endings(capture: Capture, preamble: Preamble, fit: Fit, spans: Sequence[float]) -> list[Ending]:
    """Where the preamble may end. A weak one is fitted again up to each of several places."""
    probe, run, last = probe_of(preamble), run_of(fit), preamble.chirps + 2 * margin_chirps(preamble)
    step = min(16, math.ceil(8 / fit.power))
    if fit.power >= SHARP_END_POWER:
        options = [(fit, range(max(run.start + 1, run.stop - 8), min(last, run.stop + 16) + 1))]
    else:
        fits = {run.stop: fit}
        for stride in (-step, step):
            stop, latest = run.stop + stride, fit
            while run.start + FEWEST_CHIRPS <= stop <= last and latest.evidence > fit.evidence - END_NATS * 0.7:
                latest = fits[stop] = fit_run(capture, latest.track, range(run.start, stop), spans)
                stop += stride
        options = [(option, range(stop, min(last + 1, stop + step))) for stop, option in sorted(fits.items())]
    weighed = []
    for option, times in options:
        totals, stop = running_evidence(capture, option, probe), run_of(option).stop
        nats = totals[times] - totals[stop]
        later = np.array(times) - stop
        # A sync nibble of zero lengthens the run, and a large carrier offset blurs its end.
        nats = np.where((later < 0) & (later >= -3), np.maximum(nats, -8), nats)
        if not option.locked:  # one fade can hide many chirps
            nats = np.where(later > 0, np.maximum(nats, -5 - later / 2), nats)
        weighed.append(nats + option.merit)
    total, found = log_sum(np.concatenate(weighed)), []
    for (option, times), nats in zip(options, weighed, strict=True):
        if len(likely := np.flatnonzero(nats > total - END_NATS)):
            kept = slice(likely[0], likely[-1] + 1)
            found.append(Ending(option, times[kept], nats[kept] - total))
    return found
