"""The operators of the paper's receiver and its baselines."""

from streamz import Stream

from sfstream.operators.fusing import FusingOperator
from sfstream.rx.channel import Channel
from sfstream.rx.reference import steps
from sfstream.rx.reference.baselines.fusion import PaperFuse
from sfstream.stream.operator import Operator
from sfstream.stream.step_operator import StepOperator


class detect(StepOperator):
    """Section 5.1: sum the magnitudes of each sub-window's spectra, and compare the peak with the margin Γ1.

    `margins_db` gives Γ1 for each of `windows`. Without it, the margins lie just above the peaks of noise.
    """

    step_type = steps.PaperDetect


class fuse(FusingOperator):
    """`sync` for several gateways."""

    def __init__(self, upstream: Stream, *others: Stream) -> None:
        super().__init__([upstream, *others], PaperFuse(1 + len(others)))


class sync(StepOperator):
    """Sections 5.1 and 5.2: slide the mask, and extract m, coding rate and length. Several gateways make it `fuse`."""

    step_type = steps.PaperSync
    fused_by = fuse

    def __new__(cls, upstream: Stream, *others: Stream, channel: Channel | None = None) -> Operator:  # type: ignore[misc]
        return fuse(upstream, *others) if others else super().__new__(cls)

    def __init__(self, upstream: Stream, *, channel: Channel | None = None) -> None:
        """The channel is that of the items, whatever is given here."""
        super().__init__(upstream)


class estimate_offsets(StepOperator):
    """Section 5.3.2: fit STO, CFO and SFO to preamble and pilots. LoRa and strong links are tracked chirp by chirp."""

    step_type = steps.PaperEstimateOffsets


class combine(StepOperator):
    """Section 5.3.3: compensate each chirp, and sum the magnitudes of its copies and of all gateways."""

    step_type = steps.PaperCombine


class decode(StepOperator):
    """Section 5.4's "opportunistic" search, or a stock receiver's "per-symbol" decisions and Hamming code."""

    step_type = steps.PaperDecode
