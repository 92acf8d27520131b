"""The rule that nothing is overwritten unasked."""

import os
import shutil
from pathlib import Path

from sfstream.errors import SfstreamError, require


def check_target(path: Path, overwrite: bool, *, zarr: bool = False) -> None:
    """Refuse, before any work is done, a path that cannot or must not be written."""
    folder = path.absolute().parent
    require(folder.is_dir(), f"cannot write {path}: there is no directory {path.parent}")
    if os.path.lexists(path):
        require(overwrite, f"{path} already exists; choose another name, or give --force to replace it")
    if path.is_dir():
        # Even --force must not turn a mistyped name into the loss of a whole directory.
        names = {entry.name for entry in path.iterdir()}
        replaceable = zarr and (not names or names & {"zarr.json", ".zgroup", ".zarray"})
        require(replaceable, f"{path} is a directory{' that is no Zarr recording' * zarr}, and will not be replaced")
    writable = os.access(path if path.exists() else folder, os.W_OK)
    require(writable, f"cannot write {path}: permission denied")


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def write_error(path: Path, error: OSError, consequence: str = "") -> SfstreamError:
    return SfstreamError(f"cannot write {path}: {error.strerror or error}{consequence}")
