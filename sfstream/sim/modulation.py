"""A plan as the samples that a perfect chip would send."""

import math

import numpy as np

from sfstream.phy import coding
from sfstream.phy.chirps import Waveform
from sfstream.planner import Plan
from sfstream.support.arguments import checks_arguments
from sfstream.support.errors import require


@checks_arguments
def modulate(plan: Plan, rate_hz: float | None = None) -> np.ndarray:
    """The whole packet at unit amplitude, from its first chirp. By default it has two samples a chip."""
    require(isinstance(plan, Plan), f'modulate takes a plan, like plan("hi"), not {type(plan).__name__}')
    modem = plan.sent.modem
    per_chip = 2 if rate_hz is None else rate_hz / modem.bandwidth_hz
    require(1 <= per_chip < math.inf, f"rate_hz must be at least the bandwidth, {modem.bandwidth_hz:g}, not {rate_hz}")
    waveform = Waveform(modem, coding.encode(modem, plan.sent.fifo), plan.sent.inverted_symbols)
    chips = np.arange(math.ceil(waveform.chips * per_chip)) / per_chip
    return np.exp(2j * np.pi * waveform.cycles(chips)).astype(np.complex64)
