"""The recent past of a stream."""

import numpy as np

from sfstream.rx.buffer import SampleBuffer


def test_the_buffer_reads_zeros_where_it_holds_nothing():
    buffer = SampleBuffer()
    for start in (0, 2, 6):
        buffer.append(start, np.arange(start + 1, start + 3, dtype=np.complex64))
    buffer.forget_before(2)
    assert buffer.read(-1, 9).tolist() == [0, 0, 0, 3, 4, 0, 0, 7, 8, 0]


def test_neighbouring_parts_of_one_array_are_viewed_as_one_and_others_are_copied():
    whole, buffer = np.arange(100, dtype=np.complex64), SampleBuffer(joins=True)
    for start, part in ((0, whole[10:30]), (20, whole[30:50]), (40, whole[60:80]), (70, whole[80:])):
        buffer.append(start, part)
    assert np.shares_memory(buffer.view(5, 35), whole)
    assert buffer.view(5, 35).tolist() == whole[15:45].tolist()
    assert buffer.view(35, 75).real.tolist() == [*range(45, 50), *range(60, 80), *[0] * 10, *range(80, 85)]


def test_a_piece_is_not_joined_to_what_has_replaced_its_neighbour():
    whole, buffer = np.arange(40, dtype=np.complex64), SampleBuffer(joins=True)
    buffer.append(0, whole[:10])
    buffer.replace(5, -whole[5:10])
    buffer.append(10, whole[10:20])
    buffer.replace(12, -whole[12:14])
    buffer.append(20, whole[20:30])
    assert buffer.read(0, 30).real.tolist() == [-n if n in (5, 6, 7, 8, 9, 12, 13) else n for n in range(30)]
