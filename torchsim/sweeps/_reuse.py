"""Which stored tasks may be reused.

A task's key covers its settings and the fingerprints of the user's code. But that code may also
read files, the environment or the command line. So it is run again as well.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing

from torchsim.sweeps._executors import Finished
from torchsim.sweeps._measure import ORIGIN, Measurement, differing
from torchsim.sweeps._solve_task import still_holds
from torchsim.sweeps._tasks import Arrays, Task

Runner = Callable[[Sequence[Task]], Finished]


def outdated_tasks(tasks: Sequence[Task], found: Mapping[str, Arrays], run: Runner) -> list[Task]:
    """Those of one sweep's `tasks` whose stored arrays the user's present code contradicts."""
    tasks = [task for task in tasks if task.key in found]
    if any(isinstance(task.job, Measurement) for task in tasks):
        # A change that shows at one point may hide in the later drops of the others.
        return tasks if _measure_has_changed(tasks, found, run) else []
    return [task for task in tasks if not still_holds(task, found[task.key])]


def _measure_has_changed(tasks: Sequence[Task], found: Mapping[str, Arrays], run: Runner) -> bool:
    """A measure has no quick check, so the first task of each point and each run is repeated."""
    first_of_origin: dict[str, Task] = {}
    for task in tasks:
        first_of_origin.setdefault(found[task.key][ORIGIN][0], task)
    samples = list(first_of_origin.values())
    now = _repeated(samples, run)
    changed = {task.key: differing(found[task.key], now[task.key]) for task in samples}
    suspects = [task for task in samples if changed[task.key]]
    # A value that differs in every run, as a time does, is no sign of a change.
    again = _repeated(suspects, run)
    return any(changed[key] - differing(now[key], again[key]) for key in again)


def _repeated(tasks: Sequence[Task], run: Runner) -> dict[str, Arrays]:
    found = {}
    with closing(run(tasks)) as finished:
        for task, outcome in finished:
            if isinstance(outcome, str):
                # The stored tasks may be right or wrong, so they are neither used nor deleted.
                raise RuntimeError(f"measure: failed on drops that it had measured: {outcome}")
            found[task.key] = outcome
    return found
