"""Small files that people type, in whichever Unicode encoding their editor chose."""

import codecs
import re
from pathlib import Path

from sfstream.support.errors import SfstreamError, require

MAX_FILE_BYTES = 2**16
_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:2]:  # no mark, but TOML begins with an ASCII character
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8"


def read_text(path: Path, kind: str) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise SfstreamError(f"cannot read {path} as {kind}: {error.strerror}") from None
    require(len(data) <= MAX_FILE_BYTES, f"{path} is over {MAX_FILE_BYTES // 1024} KiB, the limit for {kind}")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise SfstreamError(f"{path}, line {line}: not {encoding.upper()} text; save the file as UTF-8") from None
    return re.sub(r"\r\r?\n|\r", "\n", text.lstrip("\ufeff"))
