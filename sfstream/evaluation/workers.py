"""Where trials run: in this process, in local Dask processes, or on a Dask cluster."""

import logging
from collections import deque
from contextlib import ExitStack
from functools import cache
from importlib.util import find_spec
from typing import Any

from sfstream.evaluation.fingerprint import fingerprint
from sfstream.evaluation.trial import Outcome, Trial, run_trial
from sfstream.pipeline.cluster import INSTALL_DASK, dask_client
from sfstream.support.cores import usable_cores
from sfstream.support.errors import SfstreamError, require

MOST_SUBMITTED = 1024

logger = logging.getLogger(__name__)


class InProcess:
    def __init__(self) -> None:
        self.queue: deque[Trial] = deque()

    def finish_one(self) -> tuple[Trial, Outcome]:
        trial = self.queue.popleft()
        return trial, run_trial(trial)

    def close(self) -> None:
        pass


def _run_remotely(trial: Trial, code: str) -> Outcome | str:
    """A failure comes back as its message, or Dask would log a traceback."""
    try:
        require(fingerprint(trial.link.pipeline) == code, "a worker has another version of sfstream or of the pipeline")
        return run_trial(trial)
    except SfstreamError as error:
        return str(error)


class OnDask:
    """Connects at the first trial, so that a run with nothing left to do starts no processes."""

    def __init__(self, processes: int | None, scheduler: str | None) -> None:
        self.queue: deque[Trial] = deque()
        self._processes, self._scheduler = processes, scheduler
        self._closing, self._code = ExitStack(), cache(fingerprint)
        self._submitted: dict[Any, Trial] = {}
        self._client: Any = None
        self._finished: Any = None

    def _connect(self) -> None:
        from distributed import as_completed

        self._client = self._closing.enter_context(dask_client(self._processes or usable_cores(), self._scheduler))
        self._finished = as_completed(loop=self._client.loop)

    def finish_one(self) -> tuple[Trial, Outcome]:
        if self._client is None:
            self._connect()
        try:
            while self.queue and len(self._submitted) < MOST_SUBMITTED:
                trial = self.queue.popleft()
                future = self._client.submit(_run_remotely, trial, self._code(trial.link.pipeline), pure=False)
                self._submitted[future] = trial
                self._finished.add(future)
            future = next(self._finished)
            outcome = future.result()
        except Exception as error:
            message = f"Dask could not run a trial ({type(error).__name__}: {error}); the same command resumes"
            raise SfstreamError(message) from error
        if isinstance(outcome, str):
            raise SfstreamError(outcome)
        return self._submitted.pop(future), outcome

    def close(self) -> None:
        self._closing.close()


def choose_workers(processes: int | None, scheduler: str | None) -> InProcess | OnDask:
    """`processes` is 0 for this process, and None for one on each core."""
    require(processes is None or scheduler is None, "give either --workers or --scheduler, not both")
    require(processes is None or processes >= 0, f"--workers must be 0 or more, not {processes}")
    require(scheduler != "", "--scheduler needs an address, such as tcp://127.0.0.1:8786")
    if processes == 0:
        return InProcess()
    if find_spec("distributed"):
        return OnDask(processes, scheduler)
    require(processes is None and scheduler is None, f"--workers and --scheduler need Dask: {INSTALL_DASK}")
    logger.warning("running on one core; to use them all: %s", INSTALL_DASK)
    return InProcess()
