"""Where jobs run: in this process, on this machine's cores, or on a Dask cluster."""

import importlib
import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from threadpoolctl import threadpool_limits

from soundpost.offline.spans import Findings, Job, run_job
from soundpost_common.errors import InputError

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Workers:
    """`submit` starts a job and gives a function that waits for it. `depth` says how many to keep under way."""

    submit: Callable[[Job], Callable[[], Findings]]
    depth: Callable[[], int]


def all_cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def open_workers(processes: int, scheduler: str | None) -> Iterator[Workers]:
    """The scheduler's workers if there is one, or else so many processes."""
    if scheduler is not None:
        with _cluster(scheduler) as workers:
            yield workers
    elif processes == 1:
        yield Workers(lambda job: partial(run_job, job), lambda: 1)
    else:
        pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), _prepare_process)
        try:
            yield Workers(lambda job: pool.submit(run_job, job).result, lambda: 2 * processes)
        except BrokenProcessPool:
            raise InputError(
                "A worker process was killed, perhaps for want of memory. Run the command again with fewer --workers. "
                'In a script, more than one worker needs the guard `if __name__ == "__main__":`.'
            ) from None
        finally:
            pool.shutdown(cancel_futures=True)


def _prepare_process() -> None:
    """Ctrl-C is the parent's to handle, and a worker must not outlive a parent that was killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threadpool_limits(1)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@contextmanager
def _cluster(address: str) -> Iterator[Workers]:
    try:
        distributed = importlib.import_module("distributed")
    except ImportError:
        raise InputError("--scheduler needs Dask. Install Soundpost with its extra: pip install '.[dask]'") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`."
        ) from None

    @contextmanager
    def connected() -> Iterator[None]:
        """Dask tells of a lost scheduler in many ways, by what its client was doing at that moment."""
        try:
            yield
        except Exception as error:
            if client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise InputError(
                f"The Dask scheduler at {address} was lost. Start it again, and run the same command to resume."
            ) from None

    @connected()
    def submit(job: Job) -> Callable[[], Findings]:
        wait: Callable[[], Findings] = client.submit(partial(run_job, job), pure=False).result
        return connected()(wait)

    @connected()
    def depth() -> int:
        return 2 * max(int(sum(client.nthreads().values())), 1)

    with client:
        if not client.nthreads():
            log.warning("the scheduler has no workers yet; start some with `dask worker %s`", address)
        yield Workers(submit, depth)
