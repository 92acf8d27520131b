"""The `combine_quasi_sf` operator."""

from sfstream.rx.demodulation.combine_quasi_sf import CombineQuasiSf
from sfstream.stream.step_operator import StepOperator


class combine_quasi_sf(StepOperator):
    """Compensate each chirp for its offsets, and combine the 2^m copies of each, from every gateway, into one symbol.

    "coherent" adds copies and paths in phase as far as their gains are known, weighting each by its noise and fade.
    "power" ignores phase, and "magnitude" is the paper's plain sum.
    """

    step_type = CombineQuasiSf
