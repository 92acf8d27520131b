"""MATLAB's and Octave's .mat, up to version 7. It is compressed as a whole, so it is read into memory."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat

from sfstream.io.pairs import as_pairs
from sfstream.io.recordings.storage import CENTER_KEYS, RATE_KEYS, Segment, Storage, stated_hz
from sfstream.support.errors import SfstreamError, require

SAVE_AGAIN = "save it again with save('name.mat', '-v7')"


class _InMemory(Storage):
    def __init__(self, name: str, pairs: np.ndarray) -> None:
        super().__init__(name, "MATLAB", pairs.dtype, [[Segment(0, 0, len(pairs))]])
        self.pairs = pairs

    def read(self, port: int, segment: Segment, first: int, stop: int | None) -> Iterator[tuple[int, np.ndarray]]:
        for index in range(first, len(self.pairs) if stop is None else stop, self.chunk_samples):
            yield index, self.pairs[:stop][index : index + self.chunk_samples]


def open_mat(path: Path) -> Storage:
    require(path.is_file(), f"{path} is a pipe, and .mat can be read only from a file")
    variables = _variables(path)
    storage = _InMemory(str(path), _samples(variables, path))
    scalars = {name.rpartition(".")[2].lower(): value.item() for name, value in variables.items() if value.size == 1}
    rate, center = (
        next((scalars[k] for k in keys if k in scalars), None) for keys in (RATE_KEYS, (*CENTER_KEYS, "fc"))
    )
    storage.rate_hz = stated_hz(rate, "sample rate", storage.name)
    storage.center_hz = stated_hz(center, "centre frequency", storage.name)
    return storage


def _variables(path: Path) -> dict[str, np.ndarray]:
    """The numeric ones, and the numeric fields of structs."""
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        require(not file.read(10).startswith((b"MATLAB 7.3", b"\x89HDF")), f"{path} is HDF5 (-v7.3); {SAVE_AGAIN}")
        file.seek(0)
        try:
            integers = {name for name, _, kind in whosmat(file) if "int" in kind}
            file.seek(0)
            found = dict(_numeric(loadmat(file, simplify_cells=True)))
        except Exception as error:  # SciPy passes on whatever its parsers raise
            cause = f"{type(error).__name__}: {error!s:.200}"
            raise SfstreamError(f"{path} is not a readable .mat file ({cause}); {SAVE_AGAIN}") from error
    # MATLAB stores whole doubles in the smallest integer type, which would bring a scale and a zero of its own.
    return {
        name: value if name in integers else value.astype(np.promote_types(value.dtype, np.float32), copy=False)
        for name, value in found.items()
    }


def _numeric(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from _numeric(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | np.number | int | float) and np.asarray(value).dtype.kind in "iufc":
            yield prefix + name, np.asarray(value)


def _samples(variables: dict[str, np.ndarray], path: Path) -> np.ndarray:
    found = {name: as_pairs(value) for name, value in variables.items() if value.dtype.kind == "c" and value.ndim == 1}
    if not found:
        real = {name.lower(): value for name, value in variables.items() if value.dtype.kind != "c"}
        found = {name: v if v.shape[1] == 2 else v.T for name, v in real.items() if v.ndim == 2 and 2 in v.shape}
        if "i" in real and "q" in real and real["i"].ndim == 1 and real["i"].shape == real["q"].shape:
            found["I and Q"] = np.column_stack([real["i"], real["q"]])
    held = ", ".join(f"{name} {value.shape}" for name, value in variables.items()) or "no numbers"
    require(found, f"{path} holds {held:.200}; samples must be a complex vector, two real columns, or vectors I and Q")
    require(len(found) == 1, f"{path} has several arrays of samples ({', '.join(found):.200}); save one alone")
    return next(iter(found.values()))
