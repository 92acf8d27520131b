"""Telling bursts from recordings, and opening recordings that need different options."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from sfstream.io.bursts.reader import is_burst_file
from sfstream.io.pairs import RAW_TYPES
from sfstream.io.recordings.opening import format_by_name, open_recording
from sfstream.io.recordings.recording import Recording
from sfstream.support.errors import require

BURST_SUFFIXES = (".bursts", ".msgpack")

T = TypeVar("T")


def holds_bursts(path: Path, format: str | None = None) -> bool:
    """A pipe cannot be looked into beforehand: it holds bursts unless its name or `format` gives a sample format."""
    if path.suffix.lower() in BURST_SUFFIXES:
        return True
    if str(path) == "-" or path.is_fifo():
        return format is None and format_by_name(path) is None
    return path.is_file() and is_burst_file(path)


def _shared_out(flag: str, values: Sequence[T], needed: Sequence[bool]) -> Sequence[T | None]:
    """One value for each recording. A single one goes to those that need it, or else to all."""
    if len(values) > 1:
        require(len(values) == len(needed), f"give {flag} once, or once for each of the {len(needed)} recordings")
        return values
    return [values[0] if values and (needs or not any(needed)) else None for needs in needed]


class Reading(NamedTuple):
    """How one recording is to be read."""

    path: Path
    rate_hz: float | None
    center_hz: float | None
    format: str | None
    ppm: float | None


def share_options(
    paths: Sequence[Path],
    rates_hz: Sequence[float] = (),
    centers_hz: Sequence[float] = (),
    format: str | None = None,
    ppms: Sequence[float] = (),
) -> list[Reading]:
    """One for each path that does not hold bursts."""
    seen: set[Path] = set()
    for path in paths:
        require(path.resolve() not in seen, f"{path} is named twice; the same noise twice would pass for a signal")
        seen.add(path.resolve())
    stored = [path for path in paths if not holds_bursts(path, format)]
    named = ["zarr" if path.is_dir() else format_by_name(path) for path in stored]
    bare = [name in (None, "npy", *RAW_TYPES) for name in named]
    options = zip(
        stored,
        _shared_out("--rate", rates_hz, bare),
        _shared_out("--center-freq", centers_hz, bare),
        _shared_out("--format", [format] if format else [], [name is None for name in named]),
        _shared_out("--ppm", ppms, [True] * len(stored)),
        strict=True,
    )
    return [Reading(*each) for each in options]


def open_inputs(
    paths: Sequence[Path], readings: Sequence[Reading] | None = None, swap_iq: bool = False
) -> list[Recording | Path]:
    """The recordings opened, and the paths of bursts as they are."""
    opened = {
        path: open_recording(path, rate_hz=rate_hz, center_hz=center_hz, format=name, ppm=ppm or 0.0, swap_iq=swap_iq)
        for path, rate_hz, center_hz, name, ppm in (share_options(paths) if readings is None else readings)
    }
    return [opened.get(path, path) for path in paths]
