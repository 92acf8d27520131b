"""Where trials run: in this process, in local Dask processes, or on a Dask cluster."""

import asyncio
import logging
import os
import signal
import tempfile
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib.util import find_spec
from typing import Any

from sfstream.errors import SfstreamError, require
from sfstream.evaluation.fingerprint import fingerprint
from sfstream.evaluation.trial import Outcome, Trial, run_trial

CONNECT_S = 10
MOST_SUBMITTED = 1024
INSTALL_DASK = "pip install 'sfstream[dask]'"
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")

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


@contextmanager
def _ignoring_interrupts() -> Iterator[None]:
    """Processes started meanwhile inherit this, so a Ctrl-C draws no traceback from each of them."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


async def _knock(address: str) -> None:
    """A Client that fails to connect hangs and complains as it is collected, so try without one first."""
    from distributed import Security
    from distributed.comm import connect

    await (await connect(address, CONNECT_S, **Security().get_connection_args("client"))).close()


class OnDask:
    """Connects at the first trial, so that a run with nothing left to do starts no processes."""

    def __init__(self, processes: int | None, scheduler: str | None) -> None:
        self.queue: deque[Trial] = deque()
        self._processes, self._scheduler = processes, scheduler
        self._closing, self._code = ExitStack(), cache(fingerprint)
        self._submitted: dict[Any, Trial] = {}
        self._client: Any = None
        self._finished: Any = None

    def _local_cluster(self) -> Any:
        import dask
        from distributed import LocalCluster

        settings = {f"distributed.nanny.pre-spawn-environ.{name}": value for name, value in ONE_THREAD.items()}
        # Returning each freed array to the system, and sampling stacks, would both slow every trial.
        settings["distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_"] = str(2**28)
        settings["distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_"] = str(2**25)
        self._closing.enter_context(dask.config.set({**settings, "distributed.worker.profile.enabled": False}))
        cluster = LocalCluster(
            n_workers=self._processes or _usable_cores(),
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address=None,
            # Even without a dashboard the scheduler serves HTTP, by default on every interface.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=self._closing.enter_context(tempfile.TemporaryDirectory(prefix="sfstream-")),
            memory_limit=None,
            silence_logs=logging.CRITICAL,
        )
        return self._closing.enter_context(cluster)

    def _connect(self) -> None:
        from distributed import Client, as_completed

        with _ignoring_interrupts():
            target = self._scheduler or self._local_cluster()
        try:
            if self._scheduler:
                asyncio.run(_knock(self._scheduler))
            self._client = self._closing.enter_context(Client(target, timeout=CONNECT_S, set_as_default=False))
        except (OSError, ValueError, RuntimeError) as error:
            raise SfstreamError(f"cannot reach a Dask scheduler at {target}: {error}") from error
        if not self._client.nthreads():
            logger.warning("the scheduler has no workers yet; waiting for one")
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


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
