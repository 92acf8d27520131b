"""Prints Markdown tables of what each step of the default receiver loses, and of what each of its features gains.

A step's loss is what the simulator's true values gain in its place. Every receiver meets the same packets in the same
noise, and each packet's own threshold is searched for, so differences are paired and their intervals are finite.
"""

import hashlib
import json
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Annotated, Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads

import numpy as np
import typer
from scipy import stats

from sfstream import (
    Operator,
    SfstreamError,
    load_pipeline,
    plan,
    receive,
    simulate,
    true_detect,
    true_offsets,
    true_sync,
)
from sfstream.evaluation.files import markdown_table
from sfstream.evaluation.fingerprint import fingerprint
from sfstream.evaluation.link import Link, Override
from sfstream.pipeline import Pipeline, Stage
from sfstream.support.errors import require

LINKS = (Link(m=1, length=30), Link(m=5, length=3))
STEP_DB = 0.5  # each packet's grid has its own random offset, so means are not rounded
MOST_STEPS = 32  # either side of the first guess
DEFAULT, PERFECT = "Default", "Offsets"
# Each row keeps the true values of those before it.
TRUTHS: dict[str, tuple[type[Operator], ...]] = {
    "Detection": (true_detect,),
    "Sync": (true_sync,),
    PERFECT: (true_sync, true_offsets),
}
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

Result = dict[str, Any]  # of one packet: its threshold for each receiver, and counts


def with_truth(pipeline: Pipeline, oracles: Sequence[type[Operator]]) -> Pipeline:
    """Each takes the place of the stages that lead from what it accepts to what it emits."""
    stages = list(pipeline.stages)
    for oracle in oracles:
        takers = [at for at, stage in enumerate(stages) if stage.operator.accepts is oracle.accepts]
        first = takers[0] if oracle.emits is oracle.accepts else takers[-1]  # `suppress` stays
        last = next(at for at in range(first, len(stages)) if stages[at].operator.emits is oracle.emits)
        stages[first : last + 1] = [Stage(oracle.__name__, oracle, {})]
    return replace(pipeline, stages=tuple(stages))


def receivers(link: Link) -> dict[str, Pipeline]:
    default = load_pipeline(link.pipeline)
    told = {step: with_truth(default, oracles) for step, oracles in TRUTHS.items()}
    return {DEFAULT: default} | told | {name: link.changed(*off).receiver() for name, off in SWITCHES.items()}


def lowest_step(is_received: Callable[[int], bool], guess: int) -> int:
    """A step that is received while the one below is not: stride out from the guess, then halve. Limits end it."""
    lost, received, step, stride = -MOST_STEPS - 1, MOST_STEPS, min(guess, MOST_STEPS - 1), 1
    while received - lost > 1:
        if is_received(step):
            received, step = step, step - stride
        else:
            lost, step = step, step + stride
        step, stride = step if lost < step < received else (lost + received) // 2, 2 * stride
    return received


def measure_packet(link: Link, seed: int, index: int) -> Result:
    rng = np.random.default_rng([seed, index])
    sent = plan(rng.bytes(link.length), link.protocol, sf=link.sf, m=link.m, cr=link.cr, bandwidth_hz=link.bandwidth_hz)
    origin_db, air_seed = link.first_guess_db + rng.uniform(0, STEP_DB), int(rng.integers(2**32))
    gap_s = (16 + rng.random()) * sent.sent.modem.chirp_s
    result: Result = {"thresholds_db": {}, "trials": 0, "wrong_verified": 0, "out_of_range": 0}
    guess = 0
    for name, pipeline in receivers(link).items():

        def is_received(step: int, pipeline: Pipeline = pipeline) -> bool:
            snr_db, rate_hz = origin_db + step * STEP_DB, 2 * link.bandwidth_hz
            air = simulate(sent, snr_db, impairments=link.channel, rate_hz=rate_hz, gap_s=gap_s, seed=air_seed)
            payloads = [packet.payload for packet in receive(air, air.channels, pipeline) if packet.verified]
            result["trials"] += 1
            result["wrong_verified"] += sum(payload != sent.payload for payload in payloads)
            return sent.payload in payloads

        step = lowest_step(is_received, guess)
        guess = step if name == DEFAULT else guess
        result["thresholds_db"][name] = origin_db + (step - 0.5) * STEP_DB
        result["out_of_range"] += abs(step) == MOST_STEPS
    return result


def measure(folder: Path, links: Sequence[Link], count: int, seed: int, workers: int | None) -> list[list[Result]]:
    """By link and packet. Each result is kept as it comes, under a key that names all that it depends on."""
    journal = folder / "ablation.jsonl"
    code = hashlib.sha256(Path(__file__).read_bytes() + fingerprint("default").encode()).hexdigest()[:16]
    jobs = {f"{link} {seed} {index} {code}": (link, seed, index) for index, link in product(range(count), links)}
    lines = journal.read_text().splitlines() if journal.exists() else []
    done = dict(json.loads(line) for line in lines if line.endswith("}]"))  # a kill can cut a line short
    missing = [key for key in jobs if key not in done]
    with journal.open("a") as file:
        for key, result in zip(missing, _results([jobs[key] for key in missing], workers), strict=True):
            done[key] = result
            print("\n" + json.dumps([key, result]), end="", file=file, flush=True)
            typer.echo(f"{sum(key in done for key in jobs)} of {len(jobs)} packets", err=True)
    return [[done[key] for key, job in jobs.items() if job[0] == link] for link in links]


def _results(jobs: Sequence[tuple[Link, int, int]], workers: int | None) -> Iterator[Result]:
    if workers == 0 or not jobs:
        yield from (measure_packet(*job) for job in jobs)
        return
    pool = ProcessPoolExecutor(workers)
    try:
        yield from pool.map(measure_packet, *zip(*jobs, strict=True))
    finally:
        pool.shutdown(cancel_futures=True)


def mean_and_interval(values_db: np.ndarray) -> str:
    """Student's 95% interval. Packets that all agree to the step still leave the step's own variance."""
    variance = max(float(np.var(values_db, ddof=1)), STEP_DB**2 / 12)
    mean, reach = values_db.mean(), stats.t.ppf(0.975, len(values_db) - 1) * math.sqrt(variance / len(values_db))
    return f"{mean:z.1f} ({mean - reach:z.1f} to {mean + reach:z.1f})"


def tables(links: Sequence[Link], results: Sequence[Sequence[Result]]) -> str:
    def row(label: str, receiver: str, less: str | None = None) -> list[str]:
        by_link = [[each["thresholds_db"] for each in packets] for packets in results]
        differences = ([each[receiver] - (each[less] if less else 0) for each in packets] for packets in by_link)
        return [label, *(mean_and_interval(np.array(each)) for each in differences)]

    heads = [f"m = {link.m}, {link.length} bytes" for link in links]
    losses = [
        row(f"Lost in {step.lower()}", before, step) for before, step in zip([DEFAULT, *TRUTHS], TRUTHS, strict=False)
    ]
    losses = [row("Mean threshold with all true values", PERFECT), *losses, row("Mean threshold as shipped", DEFAULT)]
    costs = [row(name, name, DEFAULT) for name in SWITCHES]
    titled = {"SNR, dB": losses, "Switched off, and its cost in dB": costs}
    return "\n\n".join(markdown_table([title, *heads], rows) for title, rows in titled.items())


def main(
    folder: Annotated[Path, typer.Argument(metavar="DIRECTORY", help="Keeps the results, so that a run resumes.")],
    trials: Annotated[int, typer.Option(help="Packets for each mode; each is received about 40 times.")] = 16,
    seed: int = 0,
    workers: Annotated[int | None, typer.Option(help="Local processes; 0 is this one.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Discard the directory's results.")] = False,
) -> None:
    """Measure what each receiver step loses, and what each feature gains."""
    require(trials >= 2, f"an interval needs at least 2 packets, not {trials}")
    require(seed >= 0 and (workers or 0) >= 0, "--seed and --workers must not be negative")
    folder.mkdir(parents=True, exist_ok=True)
    if force:
        (folder / "ablation.jsonl").unlink(missing_ok=True)
    results = measure(folder, LINKS, trials, seed, workers)
    total = {
        name: sum(each[name] for packets in results for each in packets)
        for name in ("trials", "wrong_verified", "out_of_range")
    }
    link = LINKS[0]
    print(tables(LINKS, results))
    print(
        f"\nSimulated at SF{link.sf}, 4/{link.cr} and {link.bandwidth_hz / 1e3:g} kHz on the `{link.channel}` channel: "
        f"{trials} packets a mode, seed {seed}, 95% intervals in brackets. A packet's threshold is the SNR at which it "
        f"begins to arrive, so about half arrive at the mean. "
        f"Wrong but verified: {total['wrong_verified']} of {total['trials']}."
    )
    if total["out_of_range"]:
        print(f"{total['out_of_range']} thresholds lay outside the search, and count as its limit.")


if __name__ == "__main__":
    try:
        typer.run(main)
    except (SfstreamError, OSError) as error:
        raise SystemExit(f"error: {error}") from None
