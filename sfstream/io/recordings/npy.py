"""NumPy's .npy: a complex vector, or I and Q as two columns or two rows."""

from collections.abc import Iterator
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy

from sfstream.io.recordings.raw_reader import Bytes, RawStorage
from sfstream.io.recordings.storage import Segment, Storage
from sfstream.support.errors import SfstreamError, require
from sfstream.support.log import warn


class _Planar(Storage):
    """All of I, then all of Q."""

    def __init__(self, source: Bytes, dtype: np.dtype, offset: int, count: int) -> None:
        super().__init__(source.name, "NumPy", dtype, [[Segment(offset, 0, count)]])
        self.source, self.count = source, count

    def read(self, port: int, segment: Segment, first: int, stop: int | None) -> Iterator[tuple[int, np.ndarray]]:
        stop = self.count if stop is None else stop
        with self.source.open() as file:
            for index in range(first, stop, self.chunk_samples):
                planes = np.empty((2, min(self.chunk_samples, stop - index)), self.dtype)
                for number, plane in enumerate(planes):
                    file.seek(segment.offset + (number * self.count + index) * self.dtype.itemsize)
                    complete = file.readinto(plane.view(np.uint8)) == plane.nbytes
                    require(complete, f"{self.name} is cut short, and its Q samples are lost with its end")
                yield index, planes.T


def open_npy(source: Bytes) -> Storage:
    require(source.size is not None, f"{source.name} is a pipe, and .npy can be read only from a file")
    with source.open() as file:
        try:
            read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
            shape, fortran_order, dtype = read_header(file)
        except (ValueError, SyntaxError, TokenError) as error:
            raise SfstreamError(f"{source.name} is not a readable .npy file: {error}") from error
        offset = file.tell()
    axes = [size for size in (shape[::-1] if fortran_order else shape) if size != 1]  # slowest first
    if dtype.kind == "c" and len(axes) <= 1:
        count, dtype = axes[0] if axes else 1, np.empty(0, dtype).real.dtype
    elif dtype.kind in "iuf" and len(axes) == 2 and 2 in axes:
        if axes[1] != 2 or (axes[0] == 2 and fortran_order):
            return _Planar(source, dtype, offset, axes[1])
        count = axes[0]
    else:
        raise SfstreamError(
            f"{source.name} holds {dtype} of shape {shape}; samples must be complex of shape (n,), "
            "or real of shape (n, 2) or (2, n)"
        )
    present = ((source.size or 0) - offset) // (2 * dtype.itemsize)
    if present < count:
        warn(f"{source.name} is cut short: {present} of the {count} samples in its header are there")
    return RawStorage(source, "NumPy", dtype, [Segment(offset, 0, min(count, present))])
