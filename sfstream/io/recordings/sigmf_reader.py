"""SigMF pairs and archives. The sigmf package reads the metadata; the samples are streamed, as it would map them."""

import json
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from sfstream.io.companions import MAX_METADATA_BYTES, SIGMF_DATA, SIGMF_META, partner
from sfstream.io.recordings.raw_reader import Bytes, RawStorage
from sfstream.io.recordings.stamps import lost_by_time
from sfstream.io.recordings.storage import Segment, Storage, check_ports, stated_hz
from sfstream.io.times import stated_time
from sfstream.support.errors import SfstreamError, require
from sfstream.support.log import warn

META, DATA = SIGMF_META, SIGMF_DATA
EXTENSION_VERSION = "1.0.0"  # of our `sfstream:` fields
_ARCHIVE_ERRORS = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError)


def sigmf_package() -> ModuleType:
    try:
        import sigmf
    except ImportError as error:
        raise SfstreamError("SigMF files need the sigmf package: pip install sigmf") from error
    return sigmf


def open_sigmf(path: Path) -> Storage:
    sigmf = sigmf_package()
    in_pair = path.suffix.lower() in (META, DATA)
    meta_path = partner(path, META) if in_pair else path
    damaged = f"{meta_path} has damaged SigMF metadata"
    try:
        meta, data = (_meta_beside(path), None) if in_pair else _archive_members(path)
        require((meta.size or 0) <= MAX_METADATA_BYTES, f"{meta.name} is too large to be SigMF metadata")
        with meta.open() as file:
            document = json.loads(file.read())  # from bytes, json detects byte-order marks and UTF-16
        _check_versions(document["global"], meta.name)
        described = sigmf.SigMFFile(metadata={"captures": [], "annotations": []} | document)
        facts = described.get_global_info()
        return _storage(data or _data_beside(path, facts), facts, described.get_captures(), meta.name)
    except _ARCHIVE_ERRORS as error:
        raise SfstreamError(f"{path} is not a complete SigMF archive") from error
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise SfstreamError(f"{meta_path}, line {line}: not UTF-8 text; save the file as UTF-8") from None
    except RecursionError as error:
        raise SfstreamError(f"{damaged}: its JSON is nested too deeply") from error
    except (sigmf.error.SigMFError, ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        raise SfstreamError(f"{damaged} ({type(error).__name__}: {error!s:.200})") from error


def _check_versions(facts: dict[str, Any], name: str) -> None:
    ours = [entry for entry in facts.get("core:extensions", []) if "name" in entry and entry["name"] == "sfstream"]
    for version in (facts.get("core:version", "1"), *(entry["version"] for entry in ours)):
        major = int(str(version).lstrip("v").split(".")[0])
        require(major <= 1, f"{name} uses version {version!r} of SigMF or its sfstream fields; only 1 can be read")


def _meta_beside(path: Path) -> Bytes:
    meta = partner(path, META)
    require(meta.is_file(), f"{meta} is missing; to read the samples without it, give --format and --rate")
    return Bytes.at(meta)


def _data_beside(path: Path, facts: dict[str, Any]) -> Bytes:
    data = partner(path, DATA)
    if "core:dataset" in facts and (named := path.with_name(Path(facts["core:dataset"]).name)).is_file():
        data = named
    require(data.is_file(), f"{data} is missing: {path.name} only describes the samples")
    return Bytes.at(data)


@contextmanager
def _open_member(path: Path, member: zipfile.ZipInfo | tarfile.TarInfo) -> Iterator[Any]:
    try:
        if isinstance(member, zipfile.ZipInfo):
            with zipfile.ZipFile(path) as zipped:
                yield zipped.open(member)
        else:
            with tarfile.open(path) as tarred:
                yield tarred.extractfile(member)
    except _ARCHIVE_ERRORS as error:
        raise SfstreamError(f"{path} is a damaged archive: {error}") from error


def _archive_members(path: Path) -> tuple[Bytes, Bytes]:
    members: list[tuple[str, int, Any]]
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            members = [(member.filename, member.file_size, member) for member in zipped.infolist()]
    else:
        with tarfile.open(path) as tarred:
            members = [(member.name, member.size, member) for member in tarred if member.isfile()]

    def only(suffix: str) -> Bytes:
        # macOS adds a "._" twin of each file to the archives it makes.
        found = [entry for entry in members if entry[0].lower().endswith(suffix) and "/._" not in f"/{entry[0]}"]
        require(len(found) == 1, f"{path} holds {len(found)} {suffix} files, not one; unpack it and name one")
        _, size, member = found[0]
        return Bytes(str(path), partial(_open_member, path, member), size)

    return only(META), only(DATA)


def _storage(data: Bytes, facts: dict[str, Any], captures: list[dict[str, Any]], name: str) -> Storage:
    """`name` is that of the metadata, where any fault in these lies."""
    datatype, ports = facts["core:datatype"], facts.get("core:num_channels", 1)
    if whole := re.fullmatch(r"(\d{1,9})(?:\.0)?", str(ports), re.ASCII):  # 1.0 and "1" mean 1
        ports = int(whole[1])
    found = re.fullmatch(r"[cr](f32|f64|[iu](?:8|16|32))(?:_([lb])e)?", datatype)
    if found and datatype[0] == "r" and ports == 2:  # converted from WAV, with I on the left
        ports = 1
    elif not found or datatype[0] == "r":
        raise SfstreamError(
            f"{name} describes {datatype!r:.40} samples, but I/Q needs a complex type such as cf32_le, "
            "or two real channels"
        )
    check_ports(ports, name)
    dtype = np.dtype(f"{'>' if found[2] == 'b' else '<'}{found[1][0]}{int(found[1][1:]) // 8}")
    captures = captures or [{"core:sample_start": 0}]
    rate_hz = stated_hz(facts.get("core:sample_rate"), "sample rate", name)
    segments = _segments(data, facts, captures, 2 * dtype.itemsize * ports, name)
    storage = RawStorage(data, "SigMF", dtype, segments, ports)
    storage.rate_hz, storage.metadata_name = rate_hz, name
    storage.center_hz = stated_hz(captures[0].get("core:frequency"), "centre frequency", name)
    storage.start_time = stated_time(captures[0].get("core:datetime"), name)
    storage.settings = dict(facts.get("sfstream:settings", {}))
    storage.settings |= {key: facts[f"core:{key}"] for key in ("hw", "description") if f"core:{key}" in facts}
    return storage


def _segments(
    data: Bytes, facts: dict[str, Any], captures: list[dict[str, Any]], frame_bytes: int, name: str
) -> list[Segment]:
    """One for each capture. Time counts from the first sample."""
    rows = [int(capture.get("core:sample_start", 0)) for capture in captures]
    base = int(facts.get("core:offset", 0))
    rows = [row - base for row in rows] if rows[0] >= base else rows
    headers = [int(capture.get("core:header_bytes", 0)) for capture in captures]
    if rows != sorted(rows) or min(rows[0], *headers) < 0:
        raise ValueError("its captures are out of order")
    other_bytes = sum(headers) + int(facts.get("core:trailing_bytes", 0))
    total = data.whole_samples((data.size or 0) - other_bytes, frame_bytes)
    if rows[-1] > total:
        warn(f"{data.name} is cut short: it has {total} samples, and its last capture starts at {rows[-1]}")
    centers = [stated_hz(capture.get("core:frequency"), "centre frequency", name) for capture in captures]
    rate_hz = stated_hz(facts.get("core:sample_rate"), "sample rate", name)
    stamps = [capture.get("core:datetime") if rate_hz and len(captures) > 1 else None for capture in captures]
    by_time = lost_by_time(stamps, rows, rate_hz or 0, name)
    segments: list[Segment] = []
    header_bytes, lost, retune_hz = 0, 0, 0.0
    for index, (row, end) in enumerate(zip(rows, [*rows[1:], total], strict=True)):
        header_bytes += headers[index]
        resync = False
        if index:
            missing, resync = _break(captures[index - 1], captures[index], row - rows[index - 1], by_time[index - 1])
            lost += missing
            if (center_hz := centers[index]) and centers[0] and center_hz - centers[0] != retune_hz:
                retune_hz, resync = center_hz - centers[0], True
        else:
            row = 0
        if row < min(end, total):
            offset = header_bytes + row * frame_bytes
            segments.append(Segment(offset, row + lost, min(end, total) - row, resync, retune_hz))
    return segments


def _break(before: dict[str, Any], after: dict[str, Any], rows: int, lost_by_stamps: int) -> tuple[int, bool]:
    """The samples lost between two captures that start `rows` apart, and whether that count is uncertain."""
    if "core:global_index" not in after:
        return lost_by_stamps, lost_by_stamps > 0
    earlier = before.get("core:global_index", before.get("core:sample_start", 0))
    missing = int(after["core:global_index"]) - int(earlier) - rows
    return max(missing, 0), missing < 0 or bool(after.get("sfstream:resync"))
