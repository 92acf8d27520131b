"""A pipeline file's text, its TOML, and the line on which each key stands."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from sfstream.support.errors import SfstreamError, require

MAX_FILE_BYTES = 2**16
_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STAGE_HEADER = re.compile(r"""\s*\[\[\s*["']?stage["']?\s*\]\]""")
_KEY = re.compile(r"""\s*\[*\s*["']?([\w-]+)["']?\s*[=.\]]""")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:2]:  # no mark, but TOML begins with an ASCII character
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8"


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise SfstreamError(f"cannot read pipeline {path}: {error.strerror}") from None
    require(len(data) <= MAX_FILE_BYTES, f"{path} is over {MAX_FILE_BYTES // 1024} KiB, the limit for a pipeline file")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise SfstreamError(f"{path}, line {line}: not {encoding.upper()} text; save the file as UTF-8") from None
    return re.sub(r"\r\r?\n|\r", "\n", text.lstrip("\ufeff"))


def _parses(text: str) -> bool:
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return False
    return True


class Document:
    def __init__(self, path: Path) -> None:
        self.path = path
        text = _read_text(path)
        try:
            self.content: dict[str, Any] = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise SfstreamError(f"{path} is not valid TOML: {error}") from None
        self._lines = text.split("\n")

    def line_of(self, stage: int, key: str | None) -> int | None:
        """Where a key stands, or else its stage's header. Stages count from 1; 0 is the top of the file."""
        current, header = 0, None
        for index, line in enumerate(self._lines):
            is_header, named = _STAGE_HEADER.match(line), _KEY.match(line)
            if not (is_header or (named and named[1] == key and stage in (0, current))):
                continue
            # tomllib keeps no positions. A line inside a long string or array follows text that does not parse.
            if not _parses("\n".join(self._lines[:index])):
                continue
            if not is_header:
                return index + 1
            current += 1
            if current == stage:
                header = index + 1
        return header

    def error(self, message: str, stage: int = 0, key: str | None = None) -> SfstreamError:
        place = [str(self.path)]
        if line := self.line_of(stage, key):
            place.append(f"line {line}")
        if stage:
            name = self.content["stage"][stage - 1].get("operator")
            place.append(f"stage {stage} ({name})" if isinstance(name, str) else f"stage {stage}")
        return SfstreamError(f"{', '.join(place)}: {message}")
