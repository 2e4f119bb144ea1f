"""The drops of a problem, one after another or shared among processes."""

import dataclasses
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import joblib
import torch
from threadpoolctl import threadpool_limits

from torchsim._support._runtime import one_torch_thread
from torchsim.model._design import Design
from torchsim.model._rates import root_watts
from torchsim.problem._problem import Problem
from torchsim.problem._result import Status
from torchsim.problem._score import score
from torchsim.solvers._protocol import Outcome, Run, join_outcomes, unchanged
from torchsim.solvers.ao._algorithm import alternate
from torchsim.solvers.ao._drop import Drop
from torchsim.solvers.ao._integer import check_integer_problem
from torchsim.solvers.ao._settings import DEFAULT_ITERATIONS, ConicSettings, Settings

_POLL_SECONDS = 0.05


class _Task(NamedTuple):
    """All that a worker needs for one drop."""

    drop_index: int
    settings: Settings
    drop: Drop
    start: Design  # on the CPU, for a budget of 1
    limit: int  # of the iterations


def solve_drops(settings: Settings, problem: Problem, start: Design, run: Run) -> Outcome:
    """`Solver.solve` for both variants. The work is done on the CPU, wherever the problem is."""
    if isinstance(settings, ConicSettings) and problem.bits is not None:
        check_integer_problem(settings, problem, problem.bits)
    amplitude = root_watts(problem.power_dbm)
    unit_start = Design(start.phases, start.morph, start.precoder / amplitude).to("cpu")

    tasks = _tasks(settings, problem, unit_start, run)
    workers = min(run.workers, problem.drops)
    done = _in_turn(tasks, run) if workers == 1 else _in_processes(tasks, workers, run)

    never_begun = set(range(problem.drops)) - set(done)
    if never_begun:
        sum_rate = score(problem, start).rates.sum(1).cpu()
        for index in never_begun:
            done[index] = unchanged(unit_start[index], sum_rate[[index]], Status.INTERRUPTED)
    outcome = join_outcomes([done[index] for index in range(problem.drops)])
    phases, morph, precoder = outcome.design.to(problem.device).parts
    return dataclasses.replace(
        outcome,
        design=Design(phases, morph, amplitude * precoder),
        iterations=outcome.iterations.to(problem.device),
        history=outcome.history.to(problem.device),
        failures=outcome.failures.to(problem.device),
    )


def _tasks(settings: Settings, problem: Problem, start: Design, run: Run) -> Iterator[_Task]:
    """One for each drop, until the run is stopped."""
    limit = run.max_iterations or DEFAULT_ITERATIONS
    for index in range(problem.drops):
        if run.stop.is_set():
            return
        design = Design(*(part[index].clone() for part in start.parts))
        yield _Task(index, settings, Drop.of(problem, index, run.hold), design, limit)


def _solve(
    task: _Task,
    stopped: Callable[[], bool],
    advance: Callable[[float], None] = lambda drops: None,
) -> tuple[int, Outcome]:
    with torch.inference_mode(), one_torch_thread():
        outcome = alternate(task.settings, task.drop, task.start, task.limit, stopped, advance)
    return task.drop_index, outcome


def _in_turn(tasks: Iterator[_Task], run: Run) -> dict[int, Outcome]:
    with threadpool_limits(1):
        return dict(_solve(task, run.stop.is_set, run.advance) for task in tasks)


@contextmanager
def _as_file(stop: threading.Event) -> Iterator[Path]:
    """A path that comes to exist once `stop` is set, which other processes can see."""
    finished = threading.Event()
    with tempfile.TemporaryDirectory(prefix="torchsim-") as folder:
        flag = Path(folder, "stop")

        def watch() -> None:
            while not finished.wait(_POLL_SECONDS):
                if stop.is_set():
                    flag.touch()
                    return

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield flag
        finally:
            finished.set()
            watcher.join()


def _in_processes(tasks: Iterator[_Task], workers: int, run: Run) -> dict[int, Outcome]:
    # A terminal sends Ctrl-C to the workers too; they must live to hand back their designs.
    backend = joblib.parallel_config(
        "loky",
        inner_max_num_threads=1,
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
    )
    done = {}
    with backend, _as_file(run.stop) as flag:
        pool = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)
        calls = (joblib.delayed(_solve)(task, flag.exists) for task in tasks)
        try:
            for index, outcome in pool(calls):
                done[index] = outcome
                run.advance(1)
        except BrokenExecutor:
            if not run.stop.is_set():  # else Ctrl-C reached a worker that was still starting
                raise
    return done
