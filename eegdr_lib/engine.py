"""Independent tasks on Dask: local worker processes, or a cluster with a shared file system.

A task runs on one thread. That rules out oversubscription, and it makes floating-point results
the same for any number of workers.
"""

import atexit
import ctypes
import logging
import os
import queue
import signal
import sys
import threading
import time
import types
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any, TextIO, TypeVar

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from eegdr_lib.errors import InputError, RunFailed

Item = TypeVar("Item")
Result = TypeVar("Result")

JOBS = "EEGDR_JOBS"
SCHEDULER = "EEGDR_SCHEDULER"
PROGRESS = "EEGDR_PROGRESS"
FORCE = "EEGDR_FORCE"  # a file time in ns: whatever is older is computed again
LOCAL_CLUSTER = "EEGDR_LOCAL_CLUSTER"  # the workers that one `eegdr run` keeps for all its chapters
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
# malloc would hand back memory at once, and large temporaries then fault in page by page.
KEEP_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(96 << 20), "MALLOC_MMAP_THRESHOLD_": str(32 << 20)}
WORKER_PATIENCE = 30  # s
LARGE_COHORT = 20_000  # epochs, from which a stage takes far longer than starting a worker
_SWOLLEN = 600e6  # bytes in an idle worker
_here = threading.local()
_one_task = threading.Lock()
warnings.filterwarnings("ignore", "Sending large graph")  # a companion's task carries its data
warnings.filterwarnings("ignore", "IProgress not found")  # our bars are text, and need no widgets


def available_cores() -> int:
    """The cores that code may use here: one inside a task, else --jobs or all of them."""
    if getattr(_here, "in_task", False):
        return 1
    if os.environ.get(JOBS):
        return int(os.environ[JOBS])
    from dask.system import CPU_COUNT  # respects affinity and container quotas

    return CPU_COUNT


@cache
def _terminal(descriptor: str) -> TextIO:
    return os.fdopen(int(descriptor), "w", closefd=False)


def _stream() -> TextIO:
    """Under `eegdr run`, the terminal: past the notebook's captured output."""
    process, _, descriptor = os.environ.get(PROGRESS, "").partition(":")
    return _terminal(descriptor) if process == str(os.getpid()) else sys.stderr


def tell(message: str) -> None:
    wipe = "\r\x1b[K" if _stream().isatty() else ""  # a bar may be on this line
    print(f"{wipe}{message}\n", end="", file=_stream(), flush=True)


def tell_how_far(what: str, numbers: range, done: int, seconds: float) -> None:
    """Workers show no bars, so a long task tells its client now and then. It may yet end early."""
    if client := getattr(_here, "client", ""):
        from distributed import get_worker

        left = tqdm.format_interval(seconds * (numbers[-1] - done) / (done - numbers[0] + 1))
        get_worker().log_event(
            f"for {client}", f"  {what} {done} of {numbers[-1]}: at most {left} left"
        )


def progress(items: Iterable[Item], description: str, total: int | None = None) -> Iterable[Item]:
    """A bar with the time left, for what takes over a second. A log gets few lines of it."""
    in_notebook = _stream() is sys.stderr and "ipykernel" in sys.modules
    return tqdm(
        items,
        desc=f"  {description}",
        total=total,
        file=_stream(),
        leave=False,
        position=0,  # an inner bar takes the line of the outer, and needs no cursor codes
        delay=1,
        mininterval=0.5 if _stream().isatty() else 2 if in_notebook else 15,
        disable=bool(getattr(_here, "client", "")),
    )


def one_thread() -> AbstractContextManager:
    """For BLAS and OpenMP. A task has that already, and finding the libraries takes a while."""
    return nullcontext() if getattr(_here, "in_task", False) else threadpool_limits(1)


def return_free_memory() -> None:
    """glibc keeps what lies free between blocks in use: after a long task, most of its peak."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def run_alone(function: Callable[[Item], Result], item: Item) -> Result:
    """Call function(item) here, as a worker would: on one thread."""
    was_in_task = getattr(_here, "in_task", False)
    _here.in_task = True
    started = time.monotonic()
    try:
        with threadpool_limits(1):
            return function(item)
    finally:
        _here.in_task = was_in_task
        if time.monotonic() - started > 1:  # short tasks are quicker if they reuse the pages
            return_free_memory()


def _run_in_worker(
    function: Callable[[Item], Result], item: Item, client: str, force: str
) -> Result:
    _here.client = client
    with _one_task:  # torch's seed and BLAS's thread limit belong to the whole process
        os.environ[FORCE] = force
        return run_alone(function, item)


def _as_they_finish(client: Any, futures: list) -> Iterator[Any]:
    """Unlike Dask's own, it notices that nobody is there to do the work."""
    finished: queue.SimpleQueue = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    for _ in futures:
        idle = 0
        while True:
            try:
                yield finished.get(timeout=1)
                break
            except queue.Empty:
                idle = 0 if client.nthreads() else idle + 1
            absent = f"The Dask scheduler at {client.scheduler.address} has no workers"
            if idle == min(5, WORKER_PATIENCE - 1):
                tell(f"{absent}; waiting up to {WORKER_PATIENCE} s for one.")
            if idle >= WORKER_PATIENCE:
                raise InputError(f"{absent}. Start some with `dask worker`, and run again.")


def _local_address() -> str:
    return os.environ.get(LOCAL_CLUSTER) or local_cluster(available_cores())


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
    remote = os.environ.get(SCHEDULER, "")
    nested = getattr(_here, "in_task", False)
    no_gain = available_cores() == 1 or (len(items) == 1 and not alongside)
    if not items or nested or (no_gain and not remote):
        return _one_by_one(function, items, description)
    client = connect(remote or _local_address())
    about = client.id, os.environ.get(FORCE, "")

    def submit(index: int) -> Any:
        return client.submit(_run_in_worker, function, items[index], *about, pure=False)

    pending = {submit(index): index for index in range(len(items))}
    return _gathered(client, pending, submit, items, description, if_killed)


def _one_by_one(function: Callable, items: Sequence, description: str) -> Iterator[tuple[int, Any]]:
    for index, item in enumerate(progress(items, description)):
        yield index, run_alone(function, item)


def _gathered(
    client: Any,
    pending: dict,
    submit: Callable,
    items: Sequence,
    description: str,
    if_killed: Callable | None,
) -> Iterator[tuple[int, Any]]:
    from distributed import KilledWorker

    return_free_memory()  # of this process, which now only waits
    # When a worker dies, Dask also blames the tasks that waited on it. So each has another turn,
    # alone and with all the memory.
    turns: list[int | None] = [None]
    for again in turns:
        pending = pending if again is None else {submit(again): again}
        try:
            finishing = _as_they_finish(client, list(pending))
            for future in progress(finishing, description, len(pending)):
                index = pending.pop(future)
                if not isinstance(future.exception(), KilledWorker):
                    yield index, future.result()
                elif again is None:
                    turns.append(index)
                elif if_killed:
                    yield index, if_killed(items[index])
                else:
                    name = items[index] if isinstance(items[index], str | Path) else f"task {index}"
                    raise RunFailed(
                        f"{description}: a worker died each time that it tried {name}. If memory "
                        "ran out, fewer --jobs leave each more."
                    )
                future.release()
        finally:
            client.cancel(list(pending))


def run_all(
    function: Callable[[Item], Result], items: Sequence[Item], description: str
) -> list[Result]:
    """function(item) for each item, in their order."""
    done = dict(run_tasks(function, items, description))
    return [done[index] for index in range(len(items))]


@cache
def connect(address: str) -> Any:
    from distributed import Client

    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from error
    atexit.register(client.close)
    client.subscribe_topic(f"for {client.id}", lambda event: tell(event[1]))
    return client


@contextmanager
def _quiet_spawning() -> Iterator[None]:
    """Workers started here neither run the user's script again, nor answer Ctrl-C themselves."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = types.ModuleType("__main__")
    in_main_thread = threading.current_thread() is threading.main_thread()
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN) if in_main_thread else None
    try:
        yield
    finally:
        sys.modules["__main__"] = main
        if handler is not None:
            signal.signal(signal.SIGINT, handler)


@cache
def local_cluster(workers: int) -> str:
    """The address of worker processes that live as long as this one."""
    import dask
    from distributed import LocalCluster

    dask.config.set({f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in KEEP_MEMORY.items()})

    dask.config.set({"distributed.scheduler.allowed-failures": 0})  # `run_tasks` tries again
    dask.config.set({"distributed.worker.profile.enabled": False})

    with _quiet_spawning():
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL + 1,  # a kernel that ends is no emergency
            env=ONE_THREAD,
        )
    atexit.register(cluster.close)
    return str(cluster.scheduler_address)


def _is_swollen() -> bool:
    import psutil

    return psutil.Process().memory_info().rss > _SWOLLEN


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def make_room(epochs: int, folder: Path) -> None:
    """For a large cohort, replace the idle local workers that earlier stages have left large.

    Libraries and compiled code cannot be unloaded, and come to nearly a gigabyte in each.
    """
    if epochs < LARGE_COHORT or os.environ.get(SCHEDULER) or available_cores() == 1:
        return
    from filelock import FileLock

    client = connect(_local_address())
    with FileLock(folder / ".workers.lock"):  # two chapters may start at once
        swollen, busy, holding = client.run(_is_swollen), client.processing(), client.has_what()
        if idle := [w for w in swollen if swollen[w] and not busy.get(w) and not holding.get(w)]:
            with _quiet_spawning():
                client.restart_workers(idle, timeout=120)
            client.run(_ignore_interrupts)
