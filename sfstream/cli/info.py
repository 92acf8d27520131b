"""`sfstream info`."""

import json
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from sfstream.cli.options import CenterFreq, FileFormat, Ppm, Rate
from sfstream.support.escaping import escaped
from sfstream.support.units import format_hz

CLIPPING_MATTERS_ABOVE = 1e-3


def info(
    source: Annotated[str, typer.Argument(metavar="FILE", help="Any recording that replay opens; - is stdin.")],
    rate_hz: Rate = None,
    center_hz: CenterFreq = None,
    format: FileFormat = None,
    ppm: Ppm = 0.0,
    quick: Annotated[bool, typer.Option("--quick", help="Read no samples: no levels, no check for damage.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Describe a recording: format, rate, frequency, time, gaps, level and the radio's settings."""
    from sfstream.io.recordings.opening import open_recording
    from sfstream.io.recordings.summary import summarise

    recording = open_recording(source, rate_hz=rate_hz, center_hz=center_hz, format=format, ppm=ppm)
    facts = summarise(recording, scan=not quick)
    if as_json:
        print(json.dumps(facts))
        return
    for label, text in _rows(facts, scanned=not quick):
        # Settings come from the file, and must not steer the terminal.
        print(escaped(f"{label:<12} {text}"))


def _rows(facts: dict[str, Any], scanned: bool) -> Iterator[tuple[str, str]]:
    yield "Format", f"{facts['format']}, {facts['sample_type']} samples"
    yield "Sample rate", format_hz(facts["rate_hz"]).replace("Hz", "S/s")
    yield "Centre", format_hz(facts["center_hz"]) if facts["center_hz"] else "not stated"
    yield "Start", facts["start_time"] or "not stated"
    yield "Duration", f"{facts['duration_s']:.3f} s, {facts['samples']:,} samples"
    if facts["ports"] > 1:
        yield "Ports", str(facts["ports"])
    gaps = [f"{facts['gaps']}, losing {facts['lost_s']:.6g} s"] * bool(facts["gaps"])
    gaps += [f"{facts['resyncs']} of unknown length"] * bool(facts["resyncs"])
    yield "Gaps", "; ".join(gaps) or "none"
    if facts["level_dbfs"] is not None:
        yield "Level", f"{facts['level_dbfs']:.1f} dBFS, peak {facts['peak_dbfs']:.1f} dBFS"
    elif scanned:
        yield "Level", "silent"
    if (clipped := facts["clipped_fraction"]) is not None:
        advice = "; the gain was too high" * (clipped > CLIPPING_MATTERS_ABOVE)
        yield "Clipping", f"{100 * clipped:.3g}% of samples{advice}" if clipped else "none"
    for index, (name, value) in enumerate(facts["settings"].items()):
        yield "" if index else "Settings", f"{name}: {value}"
