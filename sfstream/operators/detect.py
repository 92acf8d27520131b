"""The `detect` operator."""

from sfstream.rx.detection.detect import Detect
from sfstream.stream.step_operator import StepOperator


class detect(StepOperator):
    """Search each candidate for a frequency and drift that add its chirps in phase, and keep the convincing ones.

    The threshold follows from `false_alarms_per_s` and the measured noise; `sync` rejects those that get through.
    The windows share that rate by their length. By default, each has its share of 0.2 among all five.
    `share` scales that default: a receiver of many branches divides one budget among them.
    Without `coherent`, only magnitudes and neighbouring chirps count.
    """

    step_type = Detect
    is_budgeted = True
