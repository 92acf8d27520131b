"""The `excerpt` operator."""

from sfstream.rx.gateways.excerpt import Excerpt
from sfstream.stream.step_operator import StepOperator


class excerpt(StepOperator):
    """Keep only the baseband around packets, for a gateway to send to `fuse`.

    Excerpts come in order and never overlap. An empty one says that nothing before its start is still to come;
    while no samples are sent there is one such heartbeat for each second of the stream.
    """

    step_type = Excerpt
