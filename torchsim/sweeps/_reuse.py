"""Which stored tasks may be reused.

A task's key covers its settings and the fingerprints of the user's code. But that code may also
read files, the environment or modules that it imports as it runs. So it is run again as well.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

from torchsim.sweeps import _sweep_folder as stored
from torchsim.sweeps._executors import Finished
from torchsim.sweeps._measure import Measurement, differing
from torchsim.sweeps._solve_task import still_holds
from torchsim.sweeps._tasks import Arrays, Task

Runner = Callable[[Sequence[Task]], Finished]


def outdated_tasks(folder: Path, tasks: Sequence[Task], run: Runner) -> list[Task]:
    """The stored tasks that the user's present code contradicts."""
    outdated = []
    measurements = {}
    for task in tasks:
        if isinstance(task.job, Measurement):
            measurements[task.job.key] = task.job
        elif task.job.fingerprints:
            arrays = stored.load_task(folder, task.key)
            if arrays is not None and not still_holds(task, arrays):
                outdated.append(task)
    for job in _changed(folder, list(measurements.values()), run):
        # Also those beyond this call's drops, so that a point never has tasks of two functions.
        outdated += stored.tasks_of(folder, job)
    return outdated


def _changed(folder: Path, jobs: Sequence[Measurement], run: Runner) -> list[Measurement]:
    """A measure has no quick check, so the first stored task of each point is repeated."""
    samples = []
    before = {}
    for job in jobs:
        for task in stored.tasks_of(folder, job):
            arrays = stored.load_task(folder, task.key)
            if arrays is not None:
                samples.append(task)
                before[task.key] = arrays
                break
    now = _repeated(samples, run)
    suspects = [task for task in samples if differing(before[task.key], now[task.key])]
    # A value that differs in every run, as a time does, is no sign of a change.
    again = _repeated(suspects, run)
    return [
        task.job
        for task in suspects
        if differing(before[task.key], now[task.key]) - differing(now[task.key], again[task.key])
    ]


def _repeated(tasks: Sequence[Task], run: Runner) -> dict[str, Arrays]:
    found = {}
    with closing(run(tasks)) as finished:
        for task, outcome in finished:
            if isinstance(outcome, str):
                # The stored tasks may be right or wrong, so they are neither used nor deleted.
                raise RuntimeError(f"measure: failed on drops that it had measured: {outcome}")
            found[task.key] = outcome
    return found
