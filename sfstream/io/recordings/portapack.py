"""PortaPack's .C16 and .C8: bare samples, with their rate and centre in a .TXT of the same name."""

import codecs
import re
from pathlib import Path

from sfstream.io.companions import PORTAPACK_SIDECAR, partner
from sfstream.io.recordings.raw_reader import Bytes, open_raw
from sfstream.io.recordings.storage import Storage
from sfstream.support.errors import SfstreamError
from sfstream.support.log import warn
from sfstream.support.units import parse_hz

SAMPLE_TYPES = {"c16": "cs16", "c8": "cs8"}
MAX_SIDECAR_BYTES = 2**16
LEAST_HZ = 10e3  # below it, megahertz or kilohertz were meant


def open_portapack(path: Path, format: str) -> Storage:
    storage, sidecar = open_raw(Bytes.at(path), SAMPLE_TYPES[format]), partner(path, PORTAPACK_SIDECAR)
    if not sidecar.is_file():
        warn(f"{path} has no {path.with_suffix('.TXT').name} beside it to give its rate and centre")
        return storage
    with sidecar.open("rb") as file:
        text = _decoded(file.read(MAX_SIDECAR_BYTES))
    storage.metadata_name = str(sidecar)
    storage.rate_hz = _field(text, "sample_rate", "--rate", sidecar)
    storage.center_hz = _field(text, "center_frequency", "--center-freq", sidecar)
    return storage


def _decoded(content: bytes) -> str:
    """People write these by hand too, in whatever encoding their editor likes."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace").replace("\0", "")
    return content.replace(b"\0", b"").decode("utf-8-sig", "replace")


def _field(text: str, key: str, flag: str, sidecar: Path) -> float | None:
    lines = (re.split("[=:]", line.partition("#")[0], maxsplit=1) for line in text.splitlines())
    values = {line[1].strip().strip("\"'") for line in lines if len(line) == 2 and line[0].strip().lower() == key}
    try:
        hertz = {parse_hz(value) for value in values}
    except SfstreamError:
        hertz = set()
    if len(hertz) == 1 and min(hertz) >= LEAST_HZ:
        return hertz.pop()
    stated = f"gives {' and '.join(map(repr, sorted(values))):.80} as its {key}" if values else f"has no {key}"
    warn(f"{sidecar} {stated}; write one line of {key}= and the number of hertz, or give {flag}")
    return None
