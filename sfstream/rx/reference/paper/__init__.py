"""The SFusion paper's receiver (its Section 5) in plain numpy. Section and equation numbers are the paper's.

In order: `detection`, `synchronization`, `extraction`, `estimation`, `compensation`, `combining`, `decoding`.
"Our choice" marks each place where the paper's text runs out.
"""
