"""Drives many measurements at once, and runs each distinct trial only once."""

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sfstream.evaluation.fingerprint import fingerprint
from sfstream.evaluation.journal import Journal, open_journal
from sfstream.evaluation.measurements import Measurement, Result, links_of
from sfstream.evaluation.trial import Outcome, Trial
from sfstream.evaluation.workers import InProcess, OnDask, choose_workers
from sfstream.support.errors import require

Results = dict[Measurement, Result]


@dataclass(frozen=True)
class Run:
    """How to measure. Only `trials` and `seed` bear on the figures."""

    folder: Path
    trials: int
    seed: int = 0
    workers: int | None = None
    scheduler: str | None = None
    afresh: bool = False
    progress: Callable[[float], None] = lambda share: None


class _Driver:
    def __init__(self, wanted: list[Measurement], run: Run, journal: Journal, workers: InProcess | OnDask) -> None:
        self._run, self._journal, self._workers = run, journal, workers
        self._steps = {each: each.steps(run.trials, run.seed) for each in wanted}
        self._asked = {each: next(steps) for each, steps in self._steps.items()}
        self._missing: dict[Measurement, set[Trial]] = {}
        self._waiting: dict[Trial, list[Measurement]] = {}
        self._answered, self._planned = 0, run.trials * sum(each.batches for each in wanted)
        self._results: Results = {}

    def _known(self, trials: list[Trial]) -> list[Outcome]:
        return [outcome for trial in trials if (outcome := self._journal.get(trial))]

    def _advance(self, measurement: Measurement) -> None:
        """As far as the journal allows; then queue the trials that it lacks."""
        asked = self._asked[measurement]
        while len(known := self._known(asked)) == len(asked):
            self._answered += len(known)
            try:
                asked = self._asked[measurement] = self._steps[measurement].send(known)
            except StopIteration as finished:
                self._results[measurement] = finished.value
                return
        missing = [trial for trial in asked if not self._journal.get(trial)]
        self._missing[measurement] = set(missing)
        self._workers.queue.extend(trial for trial in missing if trial not in self._waiting)
        for trial in missing:
            self._waiting.setdefault(trial, []).append(measurement)

    def _share_done(self) -> float:
        begun = sum(len(self._asked[each]) - len(missing) for each, missing in self._missing.items())
        return (self._answered + begun) / self._planned

    def finish(self) -> Results:
        for measurement in self._steps:
            self._advance(measurement)
        while self._waiting:
            self._run.progress(self._share_done())
            trial, outcome = self._workers.finish_one()
            self._journal.add(trial, outcome)
            for measurement in self._waiting.pop(trial):
                self._missing[measurement].remove(trial)
                if not self._missing[measurement]:
                    del self._missing[measurement]
                    self._advance(measurement)
        return {measurement: self._results[measurement] for measurement in self._steps}


def measure(
    measurements: Iterable[Measurement], run: Run, settings: dict[str, Any], pipelines: Iterable[str] = ("default",)
) -> Results:
    """The folder is refused if its trials were made with other `settings`, another seed, code or `pipelines`."""
    require(run.trials >= 1, f"--trials must be at least 1, not {run.trials}")
    require(run.seed >= 0, f"--seed must be 0 or more, not {run.seed}")
    wanted = list(dict.fromkeys(measurements))
    for link in dict.fromkeys(link for measurement in wanted for link in links_of(measurement)):
        link.check()
    workers = choose_workers(run.workers, run.scheduler)
    identity = settings | {"seed": run.seed, "code": fingerprint(*pipelines)}
    with open_journal(run.folder, identity, run.afresh) as journal, closing(workers):
        return _Driver(wanted, run, journal, workers).finish()


def all_outcomes(results: Iterable[Result]) -> dict[Trial, Outcome]:
    return {trial: outcome for result in results for trial, outcome in result.outcomes.items()}
