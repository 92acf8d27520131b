"""Stands in for a receiver that follows a preamble of any length, which the real one takes minutes to do."""

import numpy as np
from toy_operators import packet

from sfstream import Operator, Packet, Samples


class follow_run(Operator):
    """Reports a run of samples that are not zero, with its start, in the first silent chunk after it."""

    accepts, emits = Samples, Packet
    start_s = None

    def process(self, chunk):
        if chunk.iq.any() and self.start_s is None:
            self.start_s = (chunk.start + np.flatnonzero(chunk.iq)[0]) / chunk.rate_hz
        elif not chunk.iq.any() and self.start_s is not None:
            yield packet(time_s=self.start_s)
            self.start_s = None
