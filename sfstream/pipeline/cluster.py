"""A Dask client, of local processes or of somebody's cluster. Dask is optional, so it is imported late."""

import asyncio
import logging
import signal
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any

from sfstream.support.errors import SfstreamError, require

CONNECT_S = 10
INSTALL_DASK = "pip install 'sfstream[dask]'"
WORKER_ENVIRONMENT = {
    **dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    # Dask would have each freed array returned to the system, which slows the receiver.
    "MALLOC_TRIM_THRESHOLD_": str(2**28),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
}

logger = logging.getLogger(__name__)


def check_cluster(processes: int | None, scheduler: str | None) -> None:
    """Refuse what `dask_client` could not do, before any work is done."""
    require(processes is None or scheduler is None, "give either --workers or --scheduler, not both")
    require(scheduler != "", "--scheduler needs an address, such as tcp://127.0.0.1:8786")
    require(find_spec("distributed"), f"--workers and --scheduler need Dask: {INSTALL_DASK}")


@contextmanager
def _children_deaf_to_ctrl_c() -> Iterator[None]:
    """A terminal sends Ctrl-C to workers too, and each would print a traceback. Their parent ends them instead."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it later would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _local_cluster(processes: int, closing: ExitStack) -> Any:
    import dask
    from distributed import LocalCluster

    settings = {f"distributed.nanny.pre-spawn-environ.{name}": value for name, value in WORKER_ENVIRONMENT.items()}
    closing.enter_context(dask.config.set({**settings, "distributed.worker.profile.enabled": False}))
    with _children_deaf_to_ctrl_c():
        cluster = LocalCluster(
            n_workers=processes,
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address=None,
            # Even without a dashboard the scheduler serves HTTP, by default on every interface.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=closing.enter_context(tempfile.TemporaryDirectory(prefix="sfstream-")),
            memory_limit=None,
            silence_logs=logging.CRITICAL,
        )
        return closing.enter_context(cluster)


async def _knock(address: str) -> None:
    """A Client that fails to connect hangs and complains as it is collected, so try without one first."""
    from distributed import Security
    from distributed.comm import connect

    await (await connect(address, CONNECT_S, **Security().get_connection_args("client"))).close()


@contextmanager
def dask_client(processes: int, scheduler: str | None = None) -> Iterator[Any]:
    """Connected to `scheduler`, or else to that many new processes on loopback, which end with the block."""
    from distributed import Client

    with ExitStack() as closing:
        target = scheduler or _local_cluster(processes, closing)
        try:
            if scheduler:
                asyncio.run(_knock(scheduler))
            client = closing.enter_context(Client(target, timeout=CONNECT_S, set_as_default=False))
        except (OSError, ValueError, RuntimeError) as error:
            raise SfstreamError(f"cannot reach a Dask scheduler at {target}: {error}") from error
        if not client.nthreads():
            logger.warning("the scheduler has no workers yet; waiting for one")
        yield client
