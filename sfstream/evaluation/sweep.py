"""One link against SNR."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from sfstream.evaluation import plots
from sfstream.evaluation.files import markdown_table, write_csv
from sfstream.evaluation.link import Link
from sfstream.evaluation.measurements import Measurement, Reception, Threshold, bit_rate, describe
from sfstream.evaluation.runner import Results, Run, all_outcomes, measure
from sfstream.evaluation.statistics import Interval, wilson
from sfstream.evaluation.trial import Outcome, Trial


def with_limits(name: str, interval: Interval) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), interval, strict=True))


def summarise(link: Link, snr_db: float, outcomes: Sequence[Outcome], bit_s: float) -> dict[str, Any]:
    count = len(outcomes)
    reception = wilson(sum(outcome.received for outcome in outcomes), count)
    # Bit errors come in clumps, so the packet is the independent sample and not the bit.
    ber = wilson(sum(outcome.bit_errors for outcome in outcomes) / (8 * link.length), count)
    return {
        "snr_db": snr_db,
        "trials": count,
        **with_limits("detection", wilson(sum(outcome.detected for outcome in outcomes), count)),
        **with_limits("reception", reception),
        **with_limits("ber", ber),
        **with_limits("throughput_bit_s", reception.scaled(bit_s)),
        "unreported": sum(not outcome.reported for outcome in outcomes),
        "wrong_verified": sum(outcome.wrong_verified for outcome in outcomes),
    }


def rows_by_snr(link: Link, outcomes: dict[Trial, Outcome], bit_s: float) -> list[dict[str, Any]]:
    by_snr: dict[float, list[Outcome]] = {}
    for trial, outcome in outcomes.items():
        by_snr.setdefault(trial.snr_db, []).append(outcome)
    return [summarise(link, snr_db, by_snr[snr_db], bit_s) for snr_db in sorted(by_snr)]


def rates_table(rows: Sequence[dict[str, Any]]) -> str:
    heads = ("SNR, dB", "Trials", "Detected", "Received (95% interval)", "BER", "bit/s", "Wrong but verified")
    cells = (
        "{snr_db:g}",
        "{trials}",
        "{detection:.0%}",
        "{reception:.0%} ({reception_low:.0%} to {reception_high:.0%})",
        "{ber:.1e}",
        "{throughput_bit_s:.1f}",
        "{wrong_verified}",
    )
    if "simulated_reception" in rows[0]:
        return aligned_table((*heads, "Received, simulated"), (*cells, "{simulated_reception:.0%}"), rows)
    return aligned_table(heads, cells, rows)


def aligned_table(heads: Sequence[str], cells: Sequence[str], rows: Sequence[dict[str, Any]]) -> str:
    """`cells` are format strings, one for each column."""
    texts = [[cell.format(**row) for cell in cells] for row in rows]
    return markdown_table(heads, [[text.rjust(len(h)) for text, h in zip(row, heads, strict=True)] for row in texts])


def mode_text(link: Link) -> str:
    mode = f"SF{link.sf}{f'+{link.m}' * (link.protocol != 'lora')} 4/{link.cr}"
    packet = f"{link.protocol}{' (paper)' * link.paper}{' implicit' * link.implicit} {mode}, {link.length} bytes"
    gateways = f", {link.gateways} gateways" * (link.gateways > 1)
    return f"{packet}, {link.bandwidth_hz / 1e3:.4g} kHz{gateways}"


def title(link: Link) -> str:
    return f"{mode_text(link)}, simulated {link.channel} channel"


def sweep(link: Link, snrs_db: Sequence[float] | None, run: Run) -> tuple[str, Results]:
    """Measure at these SNRs, or else search for the threshold. Writes the files, and returns what to print."""
    search = Threshold(link)
    wanted: list[Measurement] = [Reception(link, snr_db) for snr_db in snrs_db] if snrs_db else [search]
    results = measure(wanted, run, {"command": "sweep", **asdict(link)}, [link.pipeline])
    rows = rows_by_snr(link, all_outcomes(results.values()), bit_rate(link))
    name, text = "sweep" if snrs_db else "search", f"{title(link)}\n\n{rates_table(rows)}"
    write_csv(run.folder / f"{name}.csv", rows)
    if not snrs_db:
        estimate = results[search].estimate
        write_csv(run.folder / "threshold.csv", [{**with_limits("snr_db", estimate), "trials": run.trials}])
        text += f"\n\nSNR for 90% reception, dB: {describe(search, estimate)}"
    if plots.available():
        plots.against_snr(rows, title(link), run.folder / f"{name}.png")
    return text, results
