"""Running tasks in this process, on the local cores or on a Dask cluster.

Each runner yields every task once, with its arrays or with the text of its failure. Only the
caller writes files, so workers need no shared disk.
"""

import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import closing

import psutil
from joblib.externals.loky import ProcessPoolExecutor

from torchsim.sweeps._measure import Measurement
from torchsim.sweeps._sending import Parcel
from torchsim.sweeps._solve_task import solve_task, still_holds
from torchsim.sweeps._tasks import Arrays, Task

Finished = Generator[tuple[Task, Arrays | str], None, None]

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_CONNECT_SECONDS = 15
_OTHER_CODE = "the worker has other code"


def run_tasks(tasks: Sequence[Task], workers: int, scheduler: str | None) -> Finished:
    workers = min(workers, len(tasks))
    if scheduler is not None and tasks:
        elsewhere = _on_cluster(tasks, scheduler)
    elif workers > 1 and not multiprocessing.current_process().daemon:  # may have no children
        elsewhere = _on_processes(deque(tasks), workers)
    else:
        yield from ((task, _attempt(task)) for task in tasks)
        return
    with closing(elsewhere):
        for task, outcome in elsewhere:
            if _had_other_code(task, outcome):
                warnings.warn(
                    "The workers' copy of your code or data differs from this process's, so their "
                    "tasks are solved here, one at a time. They import your modules anew.",
                    stacklevel=1,
                )
                outcome = _attempt(task)
            yield task, outcome


def _had_other_code(task: Task, outcome: Arrays | str) -> bool:
    """A worker imports the user's modules anew, without what the program changed in them."""
    if isinstance(outcome, str):
        return outcome == _OTHER_CODE
    return not isinstance(task.job, Measurement) and not still_holds(task, outcome)


def _failure(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())


def _attempt(task: Task) -> Arrays | str:
    try:
        if isinstance(task.job, Measurement):
            return task.job.run(task.first_drop, task.drops)
        return solve_task(task)
    except Exception as error:
        return _failure(error)


def _attempt_on_worker(task: Task) -> Arrays | str:
    # A measure has no scores by which the caller could check its numbers afterwards.
    if isinstance(task.job, Measurement) and not task.job.is_as_planned():
        return _OTHER_CODE
    return _attempt(task)


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == first_parent and psutil.pid_exists(parent):
            time.sleep(0.5)
        os._exit(1)

    first_parent = os.getppid()
    threading.Thread(target=watch, daemon=True).start()


def _on_processes(waiting: deque[Task], workers: int) -> Finished:
    while waiting:
        lost: list[Task] = []
        yield from _until_a_crash(waiting, workers, lost)
        if workers == 1:
            yield from ((task, "its process died, perhaps for lack of memory") for task in lost)
        else:
            # A crash takes down every running task; alone, only the one at fault crashes again.
            yield from _on_processes(deque(lost), 1)


def _until_a_crash(waiting: deque[Task], workers: int, lost: list[Task]) -> Finished:
    """Take tasks from `waiting`. If a process dies, those that were running go to `lost`."""
    pool = ProcessPoolExecutor(
        workers,
        initializer=_serve,
        initargs=(os.getpid(),),
        env=dict.fromkeys(_THREAD_VARIABLES, "1"),
    )
    running: dict[Future[Arrays | str], Task] = {}
    try:
        while running or waiting:
            while waiting and len(running) < workers:
                future = pool.submit(_attempt_on_worker, Parcel(waiting[0]))
                running[future] = waiting.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                error = future.exception()
                if isinstance(error, BrokenExecutor):
                    raise error
                outcome = future.result() if error is None else _failure(error)
                yield running.pop(future), outcome
    except BrokenExecutor:
        lost.extend(running.values())
    finally:
        pool.shutdown(kill_workers=bool(running))


def _on_cluster(tasks: Sequence[Task], address: str) -> Finished:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise ImportError(
            "scheduler: a cluster needs Dask; install it with pip install 'dask[distributed]'"
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"scheduler: expected a Dask scheduler at {address!r}: {error}") from None
    with client:
        # Dask hands the tasks of a worker that dies to the others.
        running = {
            client.submit(_attempt_on_worker, Parcel(task), pure=False): task for task in tasks
        }
        for future in as_completed(running, loop=client.loop):
            try:
                outcome = future.result()
            except (Exception, CancelledError) as error:
                outcome = _failure(error)
            yield running.pop(future), outcome
            future.release()
