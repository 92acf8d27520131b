"""The `block_decode` operator."""

from sfstream.rx.decoding.block_decode import BlockDecode
from sfstream.stream.step_operator import StepOperator


class block_decode(StepOperator):
    """Decode each block as a whole, rank the payloads by their check, and report the packet.

    `decoder` is "list" (near maximum likelihood), the paper's "opportunistic", "per-symbol", or a function of a
    block's symbols and its `Block` that returns `Codewords` or just each column's value. A packet without a check
    fails if the chance that it is wrong exceeds `unchecked_doubt`; 1 passes them all.
    """

    step_type = BlockDecode
