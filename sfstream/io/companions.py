"""The files that a recording consists of, besides the one that names it."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

SIGMF_META, SIGMF_DATA = ".sigmf-meta", ".sigmf-data"
PORTAPACK_SUFFIXES, PORTAPACK_SIDECAR = (".c16", ".c8"), ".txt"
ZARR_METADATA = ("zarr.json", ".zgroup", ".zarray")
MAX_METADATA_BYTES = 2**28


def partner(path: Path, suffix: str) -> Path:
    """The other file of a pair, in whichever case it exists."""
    lower, upper = path.with_suffix(suffix), path.with_suffix(suffix.upper())
    if path.suffix.lower() == suffix:
        return path
    return upper if not lower.exists() and upper.exists() else lower


def is_zarr_directory(path: Path) -> bool:
    return any((path / name).is_file() for name in ZARR_METADATA)


def files_of(path: Path) -> Iterator[Path]:
    """Every file and directory that belongs to this recording. Some may not exist."""
    yield path
    if path.is_dir():
        store = path.resolve()
        while store.name and is_zarr_directory(store.parent):  # one array of a group was named
            store = store.parent
        if is_zarr_directory(store):
            yield from store.rglob("*")
    elif path.suffix.lower() in PORTAPACK_SUFFIXES:
        yield partner(path, PORTAPACK_SIDECAR)
    elif path.name and (path.suffix.lower() in (SIGMF_META, SIGMF_DATA) or not path.exists()):
        meta = partner(path, SIGMF_META)
        yield from (meta, partner(path, SIGMF_DATA), *_named_dataset(meta))


def _named_dataset(meta: Path) -> list[Path]:
    # Whoever opens the recording reports what is wrong with its metadata.
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        if meta.is_file() and meta.stat().st_size <= MAX_METADATA_BYTES:
            return [meta.with_name(Path(json.loads(meta.read_bytes())["global"]["core:dataset"]).name)]
    return []
