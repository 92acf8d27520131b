"""Taking a rebuilt packet out of the samples: what its track predicts, and what they clearly show beyond that."""

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sfstream.kernels import sweeps as s
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.cancellation.rebuilding import Rebuilt
from sfstream.rx.tracking.priors import LOUD_SNR

NEIGHBOURS = 7  # on each side, whose median error says how far a chirp's own is believed: another packet hits few
MEDIAN_OF_TWO = 1.678  # of the summed powers of two complex Gaussians of unit power
CROWDING = 2.0  # other packets fill half of the baseband's width, so their density is twice its mean


@lru_cache(maxsize=64)
def _neighbours(count: int) -> np.ndarray:
    return sliding_window_view(np.pad(np.arange(count), NEIGHBOURS, "reflect"), 2 * NEIGHBOURS + 1).copy()


def _running_median(values: np.ndarray) -> np.ndarray:
    return np.sort(values.T.take(_neighbours(len(values)), axis=1))[..., NEIGHBOURS].T


def _steady(gains: np.ndarray) -> np.ndarray:
    envelopes = np.zeros((len(gains), 2, s.DEGREES), np.complex64)
    envelopes[..., 0] = gains[:, None]
    return envelopes


def subtract_from(buffer: SampleBuffer, packet: Rebuilt) -> None:
    chips, size = packet.offsets.start_chip, 2**packet.sf
    start, stop = 2 * math.floor(chips[0] - size), min(2 * math.ceil(chips[-1] + 2 * size), buffer.stop)
    samples = buffer.read(start, max(start, stop))
    subtract_packet(samples, start, packet)
    buffer.replace(start, samples)


def subtract_packet(samples: np.ndarray, first_sample: int, packet: Rebuilt) -> None:
    """In place. A free fit would take a part of every packet underneath, so each correction is a Wiener estimate."""
    main = int(np.abs(packet.gains).sum(axis=0).argmax())
    for path, delay in enumerate(packet.delays_chips):
        if path != main:
            echo = _steady(packet.gains[:, path]).reshape(-1, s.DEGREES)
            s.subtract(samples, packet.sweeps(first_sample, len(samples), delay), echo)
    sweeps, gains = packet.sweeps(first_sample, len(samples), packet.delays_chips[main]), packet.gains[:, main]
    lengths = (sweeps[:, s.STOP] - sweeps[:, s.FIRST]).reshape(-1, 2, 1)
    sums, energies = s.project(samples, sweeps)
    # Over fewer samples than this the polynomials are not orthogonal.
    fitted = sums.reshape(-1, 2, s.DEGREES) * (np.arange(s.DEGREES) ** 2 < lengths) / np.maximum(lengths, 1)
    counts = np.maximum(lengths.sum(axis=(1, 2)), 1)
    left = energies.reshape(-1, 2).sum(axis=1) - (np.abs(fitted) ** 2 * lengths).sum(axis=(1, 2))
    noise, heard = np.maximum(left / counts, 1e-60), (fitted[..., 0] * lengths[..., 0]).sum(axis=1) / counts
    is_absent = (np.abs(gains) ** 2 * counts > LOUD_SNR * noise) & (np.abs(heard) < np.abs(heard - gains))
    envelopes = _steady(gains * ~is_absent)
    errors = fitted - envelopes
    powers = _running_median((np.abs(errors) ** 2 * lengths).sum(axis=1) / noise[:, None]) / MEDIAN_OF_TWO
    envelopes += errors * (1 - CROWDING / np.maximum(powers, CROWDING))[:, None]
    s.subtract(samples, sweeps, envelopes.reshape(-1, s.DEGREES))
