"""The `estimate_offsets` operator."""

from sfstream.rx.tracking.estimate_offsets import EstimateOffsets
from sfstream.stream.step_operator import StepOperator


class estimate_offsets(StepOperator):
    """Follow the oscillator and the paths through the whole packet, and give each chirp its offsets and gains.

    With `decisions`, chirps that `decoder` tentatively decodes join the preamble and pilots. Without `coherent`, phase
    counts only between neighbouring chirps.
    """

    step_type = EstimateOffsets
