"""The `dechirp` operator."""

from sfstream.rx.detection.dechirp import Dechirp
from sfstream.stream.step_operator import StepOperator


class dechirp(StepOperator):
    """Correlate the baseband with an up-chirp at every half chip of lag, and cut the result into rows a chirp long.

    Transforms sit on a fixed grid of the stream, so nothing downstream can tell how the input was cut.
    """

    step_type = Dechirp
