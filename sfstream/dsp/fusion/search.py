"""Searching a gateway again, far more loosely than its detector can afford, for a packet that another has seen."""

import math
from collections.abc import Sequence

from sfstream.dsp.accumulate import WINDOWS, Accumulator, Window
from sfstream.dsp.compress import compress, rows_per_transform
from sfstream.dsp.confirm import LONG_SPAN, Confirmer, Preamble
from sfstream.dsp.fusion.gateway import Gateway
from sfstream.dsp.repertoire import Repertoire
from sfstream.dsp.synchronise import Lock, Synchroniser

LEADS_PER_CHIRP = 20.0
SEARCH_NATS = -4.0  # a preamble may be this common in a second of noise
SEARCHED_PREAMBLES = 3
DELIMITER_CHIRPS = 4.25  # from the preamble's end to the payload
GATEWAY_SKEW = 5e-6  # between two gateways' clocks, as far as it tilts a preamble


def search(gateway: Gateway, seen: Lock, low_chip: float, high_chip: float) -> list[Preamble]:
    """Preambles like the one seen, whose payload would start between these chips."""
    sf, size, reception = gateway.channel.sf, 2**gateway.channel.sf, seen.reception
    chirps = round(reception.sync_time - reception.start_time)
    length = next((window for window in WINDOWS if window >= 0.8 * chirps), WINDOWS[-1])
    window = Window.of(length, abs(seen.preamble.slope) + GATEWAY_SKEW * size)
    slack = max(window.step, chirps // 4) + 1
    first = math.floor(low_chip / size - DELIMITER_CHIRPS - max(length, chirps) - slack)
    stop = math.ceil(high_chip / size - DELIMITER_CHIRPS + max(0, length - chirps) + slack)
    first_row = first // 16 * 16  # the accumulator's grid
    count = math.ceil((stop - first_row) / rows_per_transform(sf)) * rows_per_transform(sf)
    samples = gateway.buffer.read(2 * first_row * size, 2 * (first_row + count + 1) * size)
    if not samples.any():
        return []
    rows = compress(samples, sf)
    leads = Accumulator(sf, [window], LEADS_PER_CHIRP * (WINDOWS[-1] / length) ** 2, True).push(rows, first_row)
    leads = leads[leads["row"] >= first]
    for low, high in gateway.occupied(first * size):  # or louder packets would take all of the few second looks
        leads = leads[((leads["row"] + length - 1) * size < low) | ((leads["row"] + 1) * size > high)]
    if not len(leads):
        return []
    drift = abs(seen.preamble.drift) + seen.preamble.drift_step
    confirmer = Confirmer(sf, gateway.channel.chirp_s, drift, count, LONG_SPAN)
    confirmer.push(rows, first_row)
    distinct: list[Preamble] = []
    for preamble in confirmer.confirm(leads, window, SEARCH_NATS):
        if not any(same_run(preamble, other, size) for other in distinct):
            distinct.append(preamble)
    return distinct[:SEARCHED_PREAMBLES]


def same_run(a: Preamble, b: Preamble, size: int) -> bool:
    apart = a.start_chip - b.start_chip
    return abs(apart) < max(a.chirps, b.chirps) * size and abs((apart + size / 2) % size - size / 2) < 3


def synchronise(gateway: Gateway, preamble: Preamble, repertoire: Repertoire, spans: Sequence[float]) -> Lock | None:
    steps = Synchroniser(preamble, gateway.channel, repertoire, gateway.buffer, spans).run(SEARCH_NATS)
    while True:  # the samples that it waits for are all there already
        try:
            next(steps)
        except StopIteration as finished:
            return finished.value
