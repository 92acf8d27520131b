"""Runs experiments, and writes each as CSV, a Markdown table and a plot."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from sfstream.evaluation import plots
from sfstream.evaluation.experiments import EXPERIMENTS, PIPELINES, Experiment, Row
from sfstream.evaluation.files import markdown_table, write_csv, write_whole
from sfstream.evaluation.measurements import Measurement, describe
from sfstream.evaluation.page import check_page, marked, update_page
from sfstream.evaluation.runner import Results, Run, all_outcomes, measure
from sfstream.evaluation.statistics import Interval
from sfstream.support.errors import require

PUBLISHED = "The paper, on hardware"


def _cells(experiment: Experiment) -> Iterator[tuple[Row, str, Measurement]]:
    for row in experiment.rows:
        yield from ((row, column, cell) for column, cell in zip(experiment.columns, row.cells, strict=True) if cell)


def _csv_rows(experiment: Experiment, results: Results) -> list[dict[str, Any]]:
    return [
        {
            "row": row.label.replace("`", ""),
            "column": column.replace("`", ""),
            "published": row.published,
            "quantity": cell.quantity,
            **results[cell].estimate._asdict(),
            "trials": len(results[cell].outcomes),
            "wrong_verified": sum(outcome.wrong_verified for outcome in results[cell].outcomes.values()),
        }
        for row, column, cell in _cells(experiment)
    ]


def _markdown(experiment: Experiment, results: Results, seed: int) -> str:
    table = [["", PUBLISHED, *experiment.columns]]
    for row in experiment.rows:
        figures = (describe(cell, results[cell].estimate) if cell else "" for cell in row.cells)
        table.append([row.label, str(row.published), *figures])
    if all(row.published == "" for row in experiment.rows):
        table = [[label, *figures] for label, _, *figures in table]
    own = [results[cell] for cell in experiment.measurements]
    wrong = sum(outcome.wrong_verified for outcome in all_outcomes(own).values())
    counts = f"Simulated: {len(own[0].outcomes)} packets a figure, seed {seed}, 95% intervals in brackets."
    if not experiment.measurements[0].link.detection_only:
        counts += f" Wrong but verified: {wrong} of {len(all_outcomes(own))}."
    return f"{experiment.caption}:\n\n{markdown_table(table[0], table[1:])}\n\n{counts}"


def _plot(experiment: Experiment, results: Results, path: Path) -> None:
    panels: dict[str, list[plots.Point]] = {}
    for row, column, cell in _cells(experiment):
        point = plots.Point(row.label.replace("`", ""), column.replace("`", ""), results[cell].estimate)
        points = panels.setdefault(cell.quantity, [])
        if cell is row.cells[0] and not isinstance(row.published, str):
            points.append(plots.Point(point.row, PUBLISHED, Interval(*[row.published] * 3)))
        points.append(point)
    plots.side_by_side(panels, path)


def run_experiments(names: Sequence[str], run: Run, page: Path | None = None) -> tuple[str, Results]:
    """Writes the files, and returns what to print. A page's plots go into a directory named after it."""
    for name in names:
        require(name in EXPERIMENTS, f"no experiment {name!r}; give all, or some of {', '.join(EXPERIMENTS)}")
    on_page = list(names) if page else []
    if page:
        if on_page == list(EXPERIMENTS):  # a page need not show them all
            on_page = marked(page, names) or on_page
        check_page(page, on_page)
        pictures = page.with_suffix("")
        require(pictures.is_dir() or not pictures.exists(), f"{pictures} must be a directory, for the page's plots")
    chosen = {name: EXPERIMENTS[name] for name in names}
    wanted = [cell for experiment in chosen.values() for cell in experiment.measurements]
    results = measure(wanted, run, {"command": "sweep --experiments"}, PIPELINES)
    tables = {name: _markdown(experiment, results, run.seed) for name, experiment in chosen.items()}
    sections, can_plot = {name: tables[name] for name in on_page}, plots.available()
    for name, experiment in chosen.items():
        write_csv(run.folder / f"{name}.csv", _csv_rows(experiment, results))
        write_whole(run.folder / f"{name}.md", f"{tables[name]}\n".encode())
        if can_plot:
            _plot(experiment, results, run.folder / f"{name}.png")
        if can_plot and name in on_page:
            pictures.mkdir(exist_ok=True)
            write_whole(pictures / f"{name}.png", (run.folder / f"{name}.png").read_bytes())
            sections[name] += f"\n\n![The table above as a plot]({quote(pictures.name)}/{name}.png)"
    if page:
        update_page(page, sections)
    return "\n\n".join(f"## {name}\n\n{table}" for name, table in tables.items()), results
