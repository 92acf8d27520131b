"""What every writer checks first, so that nothing is overwritten unasked, and how it reports a failure."""

import os
import shutil
import stat
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TextIO

from sfstream.io.companions import files_of
from sfstream.support.errors import SfstreamError, describe_os_error, require
from sfstream.support.log import warn

LARGE_BYTES = 1e9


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


def _size(count: float) -> str:
    unit, scale = ("TB", 1e12) if count >= 1e12 else ("GB", 1e9) if count >= 1e9 else ("MB", 1e6)
    return f"{count / scale:.1f} {unit}"


def check_room(path: Path, size_bytes: float, signal_s: float) -> None:
    """Refuse samples that cannot fit on the disk, and announce a file whose size the user may not have foreseen."""
    what = f"{signal_s:.0f} s of samples, up to {_size(size_bytes)}"
    with suppress(OSError):  # a missing folder is reported by the writer
        free_bytes = shutil.disk_usage(path.absolute().parent).free
        require(size_bytes <= free_bytes, f"{path} would hold {what}, but its disk has {_size(free_bytes)} free")
    if size_bytes >= LARGE_BYTES:
        warn(f"{path} will hold {what}")


def check_apart(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    """Refuse, whatever --force says, an output that is or holds any file of an input, under any of its names."""
    existing = {key: output for output in outputs if str(output) != "-" and (key := _identity(output))}
    if not existing:
        return
    for source in inputs:
        for place in _places_of(source):
            if (key := _identity(place)) in existing:
                name = "standard input" if str(source) == "-" else source
                raise SfstreamError(
                    f"{existing[key]} would replace the recording that is being read ({name}), or a part of it; "
                    "choose another name"
                )


def _places_of(source: Path) -> set[Path | int]:
    if str(source) == "-":
        return {0}  # the shell may have opened a file there
    places: set[Path | int] = set()
    with suppress(OSError, RuntimeError):  # an input that cannot be read is reported when it is opened
        for file in files_of(source):
            if file.exists():
                places |= {file, *file.resolve().parents, *file.parent.resolve().parents, file.parent}
    return places


def _identity(place: Path | int) -> tuple[int, int] | None:
    """The same for every link to a file or directory. Pipes and devices hold nothing to lose."""
    try:
        status = os.stat(place)  # noqa: PTH116
    except (OSError, ValueError):
        return None
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode) else None


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def write_error(path: Path | str, error: OSError, consequence: str = "") -> SfstreamError:
    return SfstreamError(f"cannot write {path}: {describe_os_error(error)}{consequence}")


def write_text(file: TextIO, text: str) -> None:
    """At once. A reader that has gone away is no failure, so BrokenPipeError passes."""
    try:
        file.write(text)
        file.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        name = "standard output" if file is sys.stdout else str(getattr(file, "name", "the packets"))
        raise write_error(name, error) from error
