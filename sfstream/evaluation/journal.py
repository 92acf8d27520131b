"""Every finished trial, on disk at once, so that a run resumes after any interruption."""

import hashlib
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

from sfstream.evaluation.link import Link
from sfstream.evaluation.trial import Outcome, Trial
from sfstream.support.errors import SfstreamError, require

FILE_NAME = "trials.jsonl"
FORMAT = "sfstream sweep 1"
_AFRESH = "choose another directory, or give --force to discard its trials"


@cache
def _link_key(link: Link) -> str:
    return hashlib.sha256(repr(link).encode()).hexdigest()[:16]


def _key(trial: Trial) -> tuple[str, float, int]:
    return _link_key(trial.link), trial.snr_db, trial.index


def _parse(line: bytes) -> dict[str, Any]:
    try:
        content = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


class Journal:
    """A line of settings, then a line for each trial."""

    def __init__(self, path: Path, file: BinaryIO, settings: dict[str, Any]) -> None:
        self._path, self._file = path, file
        self._outcomes: dict[tuple[str, float, int], Outcome] = {}
        header = json.loads(json.dumps({"format": FORMAT, **settings}))
        file.seek(0)
        *lines, torn = file.read().split(b"\n")
        if lines:
            self._check(_parse(lines[0]), header)
        else:
            require(json.dumps(header).encode().startswith(torn), f"{path} is not from a sweep; {_AFRESH}")
        for number, line in enumerate(lines[1:], 2):
            self._load(_parse(line), number)
        file.truncate(file.tell() - len(torn))  # what a kill cut short
        if not lines:
            self._write(header)

    def _check(self, found: dict[str, Any], wanted: dict[str, Any]) -> None:
        require(found.get("format") == FORMAT, f"{self._path} is not from a sweep that this version reads; {_AFRESH}")
        for name, value in wanted.items():
            if found.get(name) != value:
                change = "another receiver or pipeline" if name == "code" else f"{name} {found.get(name)}, not {value}"
                raise SfstreamError(f"{self._path.parent} holds trials made with {change}; {_AFRESH}")

    def _load(self, fields: dict[str, Any], number: int) -> None:
        try:
            key = fields.pop("link"), fields.pop("snr_db"), fields.pop("index")
            if not all(isinstance(value, int | float) for value in fields.values()):
                raise TypeError
            self._outcomes[key] = Outcome(**fields)
        except (KeyError, TypeError):
            raise SfstreamError(f"line {number} of {self._path} is damaged; delete that line to resume") from None

    def _write(self, fields: dict[str, Any]) -> None:
        self._file.write(json.dumps(fields).encode() + b"\n")
        self._file.flush()

    def get(self, trial: Trial) -> Outcome | None:
        return self._outcomes.get(_key(trial))

    def add(self, trial: Trial, outcome: Outcome) -> None:
        self._outcomes[_key(trial)] = outcome
        self._write(dict(zip(("link", "snr_db", "index"), _key(trial), strict=True)) | asdict(outcome))


def _lock(file: BinaryIO, folder: Path) -> None:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SfstreamError(f"another sweep is running in {folder}") from None


def check_folder(folder: Path, afresh: bool) -> None:
    if folder.exists():
        require(folder.is_dir(), f"{folder} is not a directory")
        ours = afresh or (folder / FILE_NAME).exists() or not any(folder.iterdir())
        require(ours, f"{folder} holds other files; choose another directory, or give --force to write beside them")


@contextmanager
def open_journal(folder: Path, settings: dict[str, Any], afresh: bool = False) -> Iterator[Journal]:
    path = folder / FILE_NAME
    check_folder(folder, afresh)
    folder.mkdir(parents=True, exist_ok=True)
    with path.open("a+b") as file:
        _lock(file, folder)
        if afresh:
            file.truncate(0)
        yield Journal(path, file, settings)
