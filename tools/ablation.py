"""Prints a Markdown table of what each step of the default receiver gains, measured by switching it off."""

import os
from pathlib import Path
from typing import Annotated

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads

import typer

from sfstream.cli.sweep import print_effort, showing_progress
from sfstream.errors import SfstreamError
from sfstream.evaluation.files import markdown_table
from sfstream.evaluation.link import Link, Override
from sfstream.evaluation.measurements import Gap, Measurement, Threshold, describe
from sfstream.evaluation.runner import Run, all_outcomes, measure

LINKS = (Link(m=1, length=30), Link(m=5, length=3))
SWITCHES: dict[str, tuple[Override, ...]] = {
    "Phase in detection": (("window_accumulate", "coherent", False), ("detect", "coherent", False)),
    # The slopes allow for clock error and for drift, so both limits must go.
    "Sloped windows": (("window_accumulate", "max_ppm", 0.0), ("window_accumulate", "max_drift_hz_s", 0.0)),
    "Phase tracking": (("sync", "coherent", False), ("estimate_offsets", "coherent", False)),
    "Offsets from decoded symbols": (("estimate_offsets", "decisions", False),),
    "Coherent combining, for magnitudes": (("combine_quasi_sf", "metric", "magnitude"),),
    "The list, for one path": (("block_decode", "list_size", 1),),
    "List decoding, for the paper's search": (("block_decode", "decoder", "opportunistic"),),
    "List decoding, for per-symbol decisions": (("block_decode", "decoder", "per-symbol"),),
}


def rows() -> dict[str, list[Measurement]]:
    table: dict[str, list[Measurement]] = {"Nothing: SNR for 90% reception, dB": [Threshold(link) for link in LINKS]}
    return table | {step: [Gap(link.changed(*off), link) for link in LINKS] for step, off in SWITCHES.items()}


def main(
    folder: Annotated[Path, typer.Argument(metavar="DIRECTORY", help="Keeps the trials, so that a run resumes.")],
    trials: Annotated[int, typer.Option(help="Packets for each threshold.")] = 24,
    seed: int = 0,
    workers: Annotated[int | None, typer.Option(help="Local processes; 0 is this one.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Discard the directory's trials.")] = False,
) -> None:
    """Measure what each receiver step gains."""
    table = rows()
    with showing_progress() as progress:
        run = Run(folder, trials, seed, workers, afresh=force, progress=progress)
        results = measure((cell for cells in table.values() for cell in cells), run, {"command": "tools/ablation.py"})
    heads = ["Switched off, and its cost in dB", *(f"m = {link.m}, {link.length} bytes" for link in LINKS)]
    lines = [[step, *(describe(cell, results[cell].estimate) for cell in cells)] for step, cells in table.items()]
    outcomes = all_outcomes(results.values()).values()
    print(markdown_table(heads, lines))
    print(
        f"\nSimulated at SF12, 4/8 and 250 kHz on the `crystal` channel: {trials} packets a threshold, seed {seed}, "
        f"95% intervals in brackets. Wrong but verified: {sum(o.wrong_verified for o in outcomes)} of {len(outcomes)}.",
        flush=True,
    )
    print_effort(results, folder)


if __name__ == "__main__":
    try:
        typer.run(main)
    except (SfstreamError, OSError) as error:
        raise SystemExit(f"error: {error}") from None
