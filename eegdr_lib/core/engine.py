"""Independent tasks on Dask: local worker processes, or a cluster with a shared file system.

A task runs on one thread. That rules out oversubscription, and it makes floating-point results
the same for any number of workers.
"""

import ctypes
import math
import os
import queue
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from eegdr_lib.core.context import RunContext, run_context, this_thread, update_context
from eegdr_lib.core.errors import InputError, RunFailed
from eegdr_lib.core.progress import progress, tell
from eegdr_lib.core.workers import SCHEDULER, available_cores, connect, local_client

Item = TypeVar("Item")
Result = TypeVar("Result")

WORKER_PATIENCE = 30  # s, for a scheduler that has no queue behind it
WAIT = "EEGDR_WAIT"  # the user's patience instead, in s
_REMINDER_SECONDS = 600
_one_task = threading.Lock()
warnings.filterwarnings("ignore", "Sending large graph")  # a companion's task carries its data


@lru_cache(maxsize=1)
def _thread_pools(modules_imported: int) -> ThreadpoolController:
    """Finding the libraries takes a while, and only an import brings a new one."""
    return ThreadpoolController()


def _limit_threads() -> AbstractContextManager:
    return _thread_pools(len(sys.modules)).limit(limits=1)


def one_thread() -> AbstractContextManager:
    """For BLAS and OpenMP. A task has that already."""
    return nullcontext() if this_thread.in_task else _limit_threads()


def return_free_memory() -> None:
    """glibc keeps what lies free between blocks in use: after a long task, most of its peak."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def run_alone(function: Callable[[Item], Result], item: Item) -> Result:
    """Call function(item) here, as a worker would: on one thread."""
    was_in_task = this_thread.in_task
    this_thread.in_task = True
    started = time.monotonic()
    try:
        with _limit_threads():
            return function(item)
    finally:
        this_thread.in_task = was_in_task
        if time.monotonic() - started > 1:  # short tasks are quicker if they reuse the pages
            return_free_memory()


def _run_in_worker(
    function: Callable[[Item], Result], item: Item, client: str, context: RunContext
) -> Result:
    this_thread.client = client
    with _one_task:  # torch's seed and BLAS's thread limit belong to the whole process
        update_context(
            force_before=context.force_before, study=context.study, device=context.device
        )
        return run_alone(function, item)


def _patience(client: Any) -> float:
    """Seconds to wait for a worker. A manager such as dask-jobqueue's will bring one in time."""
    if given := os.environ.get(WAIT):
        if not (given.isdecimal() or given == "inf"):
            raise InputError(f"{WAIT} must be a whole number of seconds or inf, got {given!r}.")
        return float(given)
    manager = client.get_metadata(["cluster-manager-info"], default={}).get("type", "")
    has_queue = bool(manager) and not manager.startswith("distributed.")
    return math.inf if has_queue else WORKER_PATIENCE


def _keep_waiting(client: Any, seconds_alone: int) -> None:
    """Call it each second that there is no worker. It tells the user, and in the end gives up."""
    patience = _patience(client)
    no_workers = f"The Dask scheduler at {client.scheduler.address} has no workers"
    if seconds_alone >= patience:
        raise InputError(
            f"{no_workers}. Start some with `dask worker`, and run again. If they are in a queue, "
            f"set {WAIT} to the seconds to wait, or to inf."
        )
    if seconds_alone == min(5, patience - 1) or seconds_alone % _REMINDER_SECONDS == 0:
        how_long = "until one starts" if patience == math.inf else f"up to {patience:g} s for one"
        tell(f"{no_workers}; waiting {how_long}.")


def _as_they_finish(client: Any, futures: list) -> Iterator[Any]:
    """Unlike Dask's own, it notices that nobody is there to do the work."""
    finished: queue.SimpleQueue = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    for _ in futures:
        seconds_alone = 0
        while True:
            try:
                yield finished.get(timeout=1)
                break
            except queue.Empty:
                seconds_alone = 0 if client.nthreads() else seconds_alone + 1
            if seconds_alone:
                _keep_waiting(client, seconds_alone)


def run_tasks(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    description: str,
    if_killed: Callable[[Item], Result] | None = None,
    alongside: bool = False,
) -> Iterator[tuple[int, Result]]:
    """(index, function(items[index])) as the tasks finish. Workers begin before any is asked for.

    For an item that kills its worker each time, if_killed(item) stands in; without it, all stops.
    A lone task runs here, unless it is to run `alongside` others.
    """
    scheduler = os.environ.get(SCHEDULER, "")
    no_gain = available_cores() == 1 or (len(items) == 1 and not alongside)
    if not items or this_thread.in_task or (no_gain and not scheduler):
        return _one_by_one(function, items, description)
    client = connect(scheduler) if scheduler else local_client()
    context = run_context()

    def submit(index: int) -> Any:
        return client.submit(_run_in_worker, function, items[index], client.id, context, pure=False)

    def give_up(index: int) -> Result:
        if if_killed:
            return if_killed(items[index])
        name = items[index] if isinstance(items[index], str | Path) else f"task {index}"
        raise RunFailed(
            f"{description}: a worker died each time that it tried {name}. If memory ran out, "
            "fewer --jobs leave each more."
        )

    def results(pending: dict[Any, int]) -> Iterator[tuple[int, Result]]:
        return_free_memory()  # of this process, which now only waits
        killed = yield from _collect(client, pending, description)
        # When a worker dies, Dask also blames the tasks that waited on it. So each has another
        # turn, alone and with all the memory.
        for index in killed:
            killed_again = yield from _collect(client, {submit(index): index}, description)
            if killed_again:
                yield index, give_up(index)

    return results({submit(index): index for index in range(len(items))})


def _one_by_one(function: Callable, items: Sequence, description: str) -> Iterator[tuple[int, Any]]:
    for index, item in enumerate(progress(items, description)):
        yield index, run_alone(function, item)


def _collect(
    client: Any, pending: dict[Any, int], description: str
) -> Generator[tuple[int, Any], None, list[int]]:
    """Yields (index, result) for each future in `pending`. Returns those whose worker died."""
    from distributed import KilledWorker

    killed = []
    try:
        for future in progress(_as_they_finish(client, list(pending)), description, len(pending)):
            index = pending.pop(future)
            if isinstance(future.exception(), KilledWorker):
                killed.append(index)
            else:
                yield index, future.result()
            future.release()
    finally:
        client.cancel(list(pending))
    return killed


def run_all(
    function: Callable[[Item], Result], items: Sequence[Item], description: str
) -> list[Result]:
    """function(item) for each item, in their order."""
    done = dict(run_tasks(function, items, description))
    return [done[index] for index in range(len(items))]
