"""The `sync` operator."""

from sfstream.operators.fuse import fuse
from sfstream.rx.sync.sync import Sync
from sfstream.stream.step_operator import StepOperator


class sync(StepOperator):
    """Turn detections into bursts: fit the preamble, slide the mask, and find protocol, m, coding rate and length.

    `decoder` reads the headers. Without `coherent`, phase counts only between neighbouring chirps.
    """

    step_type = Sync
    fused_by = fuse
