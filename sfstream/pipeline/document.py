"""A pipeline file's text, its TOML, and the line on which each key stands."""

import re
import tomllib
from pathlib import Path
from typing import Any

from sfstream.support.errors import SfstreamError
from sfstream.support.text_files import read_text

_STAGE_HEADER = re.compile(r"""\s*\[\[\s*["']?stage["']?\s*\]\]""")
_KEY = re.compile(r"""\s*\[*\s*["']?([\w-]+)["']?\s*[=.\]]""")


def _parses(text: str) -> bool:
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return False
    return True


class Document:
    def __init__(self, path: Path) -> None:
        self.path = path
        text = read_text(path, "a pipeline file")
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
