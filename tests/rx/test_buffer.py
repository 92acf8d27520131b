"""The recent past of a stream."""

import numpy as np

from sfstream.rx.buffer import SampleBuffer


def test_the_buffer_reads_zeros_where_it_holds_nothing():
    buffer = SampleBuffer()
    for start in (0, 2, 6):
        buffer.append(start, np.arange(start + 1, start + 3, dtype=np.complex64))
    buffer.forget_before(2)
    assert buffer.read(-1, 9).tolist() == [0, 0, 0, 3, 4, 0, 0, 7, 8, 0]
