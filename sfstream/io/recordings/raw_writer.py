"""Writing bare samples, for programs that read nothing else."""

from pathlib import Path

import numpy as np

from sfstream.io.pairs import from_complex64, to_complex64, type_name
from sfstream.io.recordings.storage import Block
from sfstream.support.errors import require


class RawWriter:
    """Refuses whatever the file would lose without a trace: precision, gaps and retuning."""

    def __init__(self, path: Path, dtype: np.dtype) -> None:
        self.dtype, self.file = dtype, path.open("xb")
        self._expected: tuple[int, float] | None = None

    def write(self, block: Block) -> None:
        unbroken = self._expected is None or (self._expected == (block.start, block.center_hz) and not block.resync)
        require(unbroken, f"a raw file cannot hold the break before sample {block.start}; write .zarr or .sigmf-meta")
        self._expected = block.start + len(block.pairs), block.center_hz
        self.file.write(self._converted(block.pairs).data)

    def _converted(self, pairs: np.ndarray) -> np.ndarray:
        source, target = pairs.dtype, self.dtype
        if type_name(source) == type_name(target) or (source.kind == target.kind == "f" and source <= target):
            return np.ascontiguousarray(pairs, target)
        require(
            source.kind != "f" and source.itemsize <= 2 and source.itemsize < target.itemsize,
            f"{type_name(target)} cannot hold {type_name(source)} samples without loss; write .zarr instead",
        )
        return from_complex64(to_complex64(pairs), target)

    def close(self) -> None:
        self.file.close()
