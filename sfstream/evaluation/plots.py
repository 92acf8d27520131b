"""Pictures of the results. matplotlib is optional."""

import io
import logging
import math
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfstream.evaluation.files import write_whole
from sfstream.evaluation.statistics import Interval

PANELS = {
    "detection": "detection rate",
    "reception": "packet reception rate",
    "ber": "bit error rate",
    "throughput_bit_s": "throughput, bit/s",
}
MARKERS = "osD^v"

logger = logging.getLogger(__name__)


class Point(NamedTuple):
    row: str
    series: str
    estimate: Interval


def available() -> bool:
    if not (found := find_spec("matplotlib") is not None):
        logger.warning("no plots were drawn; pip install 'sfstream[plot]' and run the same command again")
    return found


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def _save(figure: Any, path: Path) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=90, metadata={"Software": None})
    write_whole(path, picture.getvalue())


def against_snr(rows: Sequence[Mapping[str, Any]], title: str, path: Path) -> None:
    figure, snrs_db = _figure(9, 6), [row["snr_db"] for row in rows]
    figure.suptitle(title, fontsize="medium")
    for axes, (name, label) in zip(figure.subplots(2, 2).flat, PANELS.items(), strict=True):
        values, lows, highs = (np.array([row[name + end] for row in rows]) for end in ("", "_low", "_high"))
        axes.errorbar(snrs_db, values, (values - lows, highs - values), fmt="o-", capsize=2, elinewidth=0.7)
        axes.set(xlabel="SNR, dB", ylabel=label)
        axes.grid(alpha=0.3)
        if name == "ber":
            axes.set_yscale("symlog", linthresh=1e-4)  # a logarithm would hide the points without errors
            axes.set_ylim(0, 1)
    _save(figure, path)


def side_by_side(panels: Mapping[str, Sequence[Point]], path: Path) -> None:
    """One panel for each quantity: rows down the side, and a marker with its interval for each series."""
    rows = list(dict.fromkeys(point.row for points in panels.values() for point in points))
    figure = _figure(5 + 3 * len(panels), 1.5 + 0.45 * len(rows))
    names = list(dict.fromkeys(point.series for points in panels.values() for point in points))
    for axes, (quantity, points) in zip(
        figure.subplots(1, len(panels), sharey=True, squeeze=False).flat, panels.items(), strict=True
    ):
        finite = [number for point in points for number in point.estimate if math.isfinite(number)] or [0.0]
        margin = 0.05 * (max(finite) - min(finite)) + 0.2
        left, right = min(finite) - margin, max(finite) + margin
        labelled = set()
        for row, series, estimate in points:
            place = names.index(series)
            height, color = rows.index(row) + 0.16 * (place - (len(names) - 1) / 2), f"C{place}"
            value, low, high = np.clip(estimate, left, right)
            label = None if series in labelled else series
            labelled.add(series)
            marker = "x" if math.isinf(estimate.value) else MARKERS[place % len(MARKERS)]
            axes.plot([low, high], [height, height], color=color, linewidth=1)
            axes.plot(value, height, marker, color=color, label=label, clip_on=False)
        axes.set(xlabel=quantity, xlim=(left, right), ylim=(len(rows) - 0.5, -0.5))
        axes.set_yticks(range(len(rows)), rows)
        axes.grid(axis="x", alpha=0.3)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, fontsize="small", frameon=False)
    _save(figure, path)


def phases(traces: Sequence[tuple[np.ndarray, np.ndarray]], path: Path) -> None:
    """Each packet's seconds and radians."""
    figure = _figure(9, 4)
    axes = figure.subplots()
    for seconds, radians in traces:
        axes.plot(seconds, radians, linewidth=0.8)
    reach = max(np.pi, *map(abs, axes.get_ylim()))
    axes.set(xlabel="time within the packet, s", ylabel="radians", ylim=(-reach, reach))
    axes.set_title("The transmitter's phase, less its offset, drift and jumps", fontsize="medium")
    axes.grid(alpha=0.3)
    _save(figure, path)
