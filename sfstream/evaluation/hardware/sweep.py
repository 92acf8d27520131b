"""Recorded packets against SNR, beside simulated ones, and what their transmitter did."""

import math
import statistics
from collections.abc import Iterable, Sequence
from typing import Any

from sfstream.evaluation import plots
from sfstream.evaluation.files import markdown_table, write_csv
from sfstream.evaluation.hardware.advice import Advice, held_s, offset_ppm
from sfstream.evaluation.hardware.examination import Examined
from sfstream.evaluation.hardware.modes import RecordedMode
from sfstream.evaluation.link import Link
from sfstream.evaluation.measurements import Measurement, Reception, Threshold, describe
from sfstream.evaluation.runner import Results, Run, all_outcomes, measure
from sfstream.evaluation.statistics import UNKNOWN
from sfstream.evaluation.sweep import mode_text, rates_table, rows_by_snr, with_limits
from sfstream.support.errors import require

MOST_TRACES = 12


def _wanted(link: Link | None, snrs_db: Sequence[float] | None) -> list[Measurement]:
    if link is None:
        return []
    return [Reception(link, snr_db) for snr_db in snrs_db] if snrs_db else [Threshold(link)]


def _rates(mode: RecordedMode, snrs_db: Sequence[float] | None, results: Results) -> list[dict[str, Any]]:
    rows = rows_by_snr(mode.link, all_outcomes(results[each] for each in _wanted(mode.link, snrs_db)), mode.bit_s)
    for row in rows:
        row["mode"] = mode_text(mode.link)
        if snrs_db:
            simulated = results[Reception(mode.twin, row["snr_db"])].estimate if mode.twin else UNKNOWN
            row["simulated_reception"] = simulated.value / 100
    return rows


def _thresholds(modes: Sequence[RecordedMode], results: Results, run: Run, channel: str, can_plot: bool) -> str:
    rows, cells, points = [], [], []
    for mode in modes:
        name, search = mode_text(mode.link), Threshold(mode.link)
        recorded, simulated = results[search].estimate, results[Threshold(mode.twin)].estimate if mode.twin else UNKNOWN
        figures = {
            **with_limits("snr_db", recorded),
            "trials": run.trials,
            **with_limits("simulated_snr_db", simulated),
        }
        rows.append(figures | {"mode": name, "packets": len(mode.packets)})
        twin = describe(search, simulated) if mode.twin else "no such mode"
        cells.append([name, str(len(mode.packets)), describe(search, recorded), twin])
        both = (plots.Point(name, "recorded", recorded), plots.Point(name, "simulated", simulated))
        points += [point for point in both if not math.isnan(point.estimate.value)]
    write_csv(run.folder / "threshold.csv", rows)
    if can_plot and points:
        plots.side_by_side({Threshold.quantity: points}, run.folder / "threshold.png")
    heads = ["Mode", "Packets", "Recorded", f"Simulated, {channel} channel"]
    return f"SNR for 90% reception, dB:\n\n{markdown_table(heads, cells)}"


def _transmitter_row(link: Link, each: Examined) -> dict[str, Any]:
    packet = each.packet
    return {
        "mode": mode_text(link),
        "time_s": packet.time_s,
        "duration_s": packet.duration_s,
        "snr_db": packet.snr_db,
        "cfo_hz": packet.cfo_hz,
        "cfo_ppm": offset_ppm(each),
        "sfo_ppm": packet.sfo_ppm,
        "drift_hz_s": each.carrier.drift_hz_s,
        "drift_sd_hz_s": each.carrier.drift_sd_hz_s,
        "jumps": len(packet.jumps),
        "largest_jump_hz": max((abs(jump.size_hz) for jump in packet.jumps), default=0.0),
        "phase_held_s": each.carrier.held_s,
    }


def _range(values: Iterable[float], form: str) -> str:
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(format(each, form) for each in (ordered[0], ordered[-1])))


def _transmitter(modes: Sequence[RecordedMode], run: Run) -> str:
    cells, every = [], []
    for mode in modes:
        every += (rows := [_transmitter_row(mode.link, each) for each in mode.packets])
        forms = {"snr_db": "z.0f", "cfo_hz": "+z.0f", "cfo_ppm": "+z.1f"}
        jumps, held = sum(row["jumps"] for row in rows), held_s(mode.packets)
        doubt_hz_s = 2 * statistics.median(row["drift_sd_hz_s"] for row in rows)
        cells.append(
            [
                rows[0]["mode"],
                *(_range((row[name] for row in rows), form) for name, form in forms.items()),
                _range((row["drift_hz_s"] for row in rows), "+z.0f") + f" ±{doubt_hz_s:.0f}" * (doubt_hz_s >= 1),
                f"{jumps}, up to {max(row['largest_jump_hz'] for row in rows):.0f} Hz" if jumps else "none",
                f"all {max(row['duration_s'] for row in rows):.2g} s" if math.isinf(held) else f"{held:.2g} s",
            ]
        )
    write_csv(run.folder / "transmitter.csv", every)
    heads = ["Mode", "SNR, dB", "Offset, Hz", "Offset, ppm", "Drift, Hz/s", "Jumps", "Phase held for"]
    return f"What the transmitter did, as this receiver saw it:\n\n{markdown_table(heads, cells)}"


def sweep_recorded(
    modes: Sequence[RecordedMode], receiver: Link, snrs_db: Sequence[float] | None, run: Run
) -> tuple[str, Results]:
    """Measure at these SNRs, or else search for each mode's threshold. Writes the files, and returns what to print."""
    for mode in modes:
        require(
            max(snrs_db or [-math.inf]) <= mode.loudest_db,
            f"the recording is too faint for that --snr: it has a packet at {mode.loudest_db:.1f} dB",
        )
    advice = Advice([mode.packets for mode in modes])
    wanted = [each for mode in modes for link in (mode.link, mode.twin) for each in _wanted(link, snrs_db)]
    settings = {"command": "sweep --recording", "pipeline": receiver.pipeline}
    results = measure([*wanted, *advice.searches], run, settings, [receiver.pipeline, "default"])
    name, can_plot = "sweep" if snrs_db else "search", plots.available()
    rates, parts = [_rates(mode, snrs_db, results) for mode in modes], []
    write_csv(run.folder / f"{name}.csv", [row for rows in rates for row in rows])
    for number, (mode, rows) in enumerate(zip(modes, rates, strict=True), 1):
        title = f"{mode_text(mode.link)}, recorded, in added noise"
        parts.append(f"{title}\n\n{rates_table(rows)}")
        if can_plot:
            plots.against_snr(rows, title, run.folder / f"{name}{f'-{number}' * (number > 1)}.png")
    if not snrs_db:
        parts.append(_thresholds(modes, results, run, receiver.channel, can_plot))
    if can_plot:
        longest = sorted((each.carrier for mode in modes for each in mode.packets), key=lambda each: -each.seconds[-1])
        plots.phases([(each.seconds, each.roughness) for each in longest[:MOST_TRACES]], run.folder / "phase.png")
    return "\n\n".join([*parts, _transmitter(modes, run), advice.text(results, run.trials)]), results
