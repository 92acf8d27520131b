"""Rewrites the planner's sensitivity table: measures some modes, and fits an additive model for the rest."""

import math
import os
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Annotated

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads

import numpy as np
import typer

from sfstream.cli.sweep import print_effort, showing_progress
from sfstream.evaluation.files import write_whole
from sfstream.evaluation.link import Link
from sfstream.evaluation.measurements import FEWEST_TRIALS, Threshold
from sfstream.evaluation.runner import Run, measure
from sfstream.evaluation.statistics import Interval
from sfstream.io.overwriting import check_target
from sfstream.phy.modem import CODING_RATES, SPREADING_FACTORS
from sfstream.planner.sensitivity import MEASURED_BYTES, TABLE_PATH, TABLE_VERSION, measured_length
from sfstream.planner.sensitivity import entry_name as name
from sfstream.protocols.sfusion import M_VALUES, Mode
from sfstream.support.errors import SfstreamError, require

MORE, WIDEST_DB = 3, 2.0  # times the trials, for a mode whose interval is wider
PURPOSE = {"command": "tools/sensitivity.py"}
# Every m at the default SF and coding rate; then every other SF and coding rate at least twice, mostly where
# packets are short and so cheap.
MEASURED = (
    *(Mode(12, m, 8) for m in M_VALUES),
    *(Mode(12, 1, cr) for cr in (5, 6, 7)),
    *(Mode(*mode) for mode in ((11, 0, 8), (11, 2, 5), (10, 2, 8), (10, 3, 6), (10, 4, 5), (9, 0, 7), (9, 3, 8))),
    *(Mode(*mode) for mode in ((9, 5, 5), (8, 1, 8), (8, 4, 7), (7, 0, 5), (7, 2, 6), (7, 5, 8))),
    *(Mode(12, m, 8, paper=True) for m in (1, 3, 5)),
    *(Mode(*mode, paper=True) for mode in ((10, 0, 5), (9, 2, 8), (8, 4, 6))),
)


def threshold(mode: Mode) -> Threshold:
    length = measured_length(mode)
    return Threshold(Link(sf=mode.sf, m=mode.m, cr=mode.cr, paper=mode.paper, length=length, channel="crystal"))


def terms(mode: Mode) -> list[bool]:
    return [
        *(mode.sf == sf for sf in SPREADING_FACTORS),
        *(mode.m == m for m in M_VALUES[1:]),
        *(mode.cr == cr for cr in CODING_RATES[1:]),
        mode.paper,
    ]


def table_text(measured: dict[Mode, Interval], trials: int, seed: int) -> str:
    for mode, estimate in measured.items():
        require(math.isfinite(estimate.value), f"{name(mode)} never reached 90%, so it has no sensitivity")
    design = np.array([terms(mode) for mode in measured], float)
    values_db = np.array([estimate.value for estimate in measured.values()])
    effects_db = np.linalg.lstsq(design, values_db)[0]
    misses_db = design @ effects_db - values_db
    error_db = math.sqrt((misses_db**2).sum() / (len(measured) - len(effects_db)))
    lines = [
        "# Written by tools/sensitivity.py from simulation; no radio was involved.",
        "# SNR in dB, within the bandwidth, at which 90% of packets arrive, for m = 0 to 5: default pipeline, 250 kHz,",
        f"# `crystal` channel, payloads of {MEASURED_BYTES} bytes or as many as fit.",
        f"# Measured at seed {seed} (95% intervals), with {trials} packets each, "
        f"or {MORE * trials} if those left one over {WIDEST_DB:g} dB wide:",
        *(f"#   {name(mode):20} {e.value:5.1f} ({e.low:.1f} to {e.high:.1f})" for mode, e in measured.items()),
        "# All others come from a least-squares fit to those, with one additive term each for SF, m, coding rate and",
        f"# packet format. Its residual standard error is {error_db:.2f} dB, and its largest miss "
        f"{np.abs(misses_db).max():.2f} dB.",
        f"version = {TABLE_VERSION}",
        "measured = [",
        *(f'    "{name(mode)}",' for mode in measured),
        "]",
    ]
    for paper in (False, True):
        lines += ["", "[paper]" if paper else "[sfusion]"]
        for sf, cr in product(SPREADING_FACTORS, CODING_RATES):
            modes = [Mode(sf, m, cr, paper) for m in M_VALUES]
            row = (measured[mode].value if mode in measured else terms(mode) @ effects_db for mode in modes)
            which = ", ".join(str(mode.m) for mode in modes if mode in measured)
            note = f"measured at m = {which}" if which else "fitted"
            lines.append(f'"{sf} 4/{cr}" = [{", ".join(f"{snr_db:.1f}" for snr_db in row)}]  # {note}')
    return "\n".join(lines) + "\n"


def main(
    folder: Annotated[Path, typer.Argument(metavar="DIRECTORY", help="Keeps the trials, so that a run resumes.")],
    output: Annotated[Path, typer.Option(help="The table to replace.")] = TABLE_PATH,
    trials: Annotated[int, typer.Option(min=FEWEST_TRIALS, help="Packets for each measured mode.")] = 64,
    seed: int = 0,
    workers: Annotated[int | None, typer.Option(help="Local processes; 0 is this one.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Discard the directory's trials.")] = False,
) -> None:
    """Measure the default pipeline's sensitivity, and rewrite the planner's table."""
    check_target(output, overwrite=True)
    with showing_progress() as progress:
        run = Run(folder, trials, seed, workers, afresh=force, progress=progress)
        results = measure(map(threshold, MEASURED), run, PURPOSE)
        vague = [each for each, result in results.items() if result.estimate.high - result.estimate.low > WIDEST_DB]
        results |= measure(vague, replace(run, trials=MORE * trials, afresh=False), PURPOSE)
    print_effort(results, folder)
    measured = {mode: results[threshold(mode)].estimate for mode in MEASURED}
    write_whole(output, table_text(measured, trials, seed).encode())
    print(f"Wrote {output}")


if __name__ == "__main__":
    try:
        typer.run(main)
    except (SfstreamError, OSError) as error:
        raise SystemExit(f"error: {error}") from None
