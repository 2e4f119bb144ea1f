"""`sweep`: plan the tasks, solve those that are not stored yet, and write tables and figures."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from joblib import cpu_count
from tqdm import tqdm

from torchsim._support import _checks as check
from torchsim._support._files import PathLike
from torchsim._support._runtime import progress_bar
from torchsim.plots._figures import save_figure
from torchsim.sweeps import _sweep_folder as stored
from torchsim.sweeps._curves import wide_rows
from torchsim.sweeps._executors import run_tasks
from torchsim.sweeps._jobs import Job
from torchsim.sweeps._labels import describe
from torchsim.sweeps._notes import result_notes, start_notes
from torchsim.sweeps._paper_sweeps import PAPER_SWEEPS, paper_sweep, paper_view
from torchsim.sweeps._plan import Plan
from torchsim.sweeps._replacing import check_replaceable, keep_tables, take_over
from torchsim.sweeps._report import SweepReport
from torchsim.sweeps._reuse import Runner, outdated_tasks
from torchsim.sweeps._sweep_data import MeasuredData, SweepData
from torchsim.sweeps._sweep_plots import curves_figure, saved_size, shapes_figure
from torchsim.sweeps._sweep_spec import Sweep
from torchsim.sweeps._tasks import Arrays, Task

_MOST_DROPS = 10**6


def sweep(
    what: Sweep | PathLike,
    /,
    *,
    out: PathLike,
    drops: int = 100,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> SweepReport:
    """Solve every point of a sweep on the same drops, and write its tables and figures.

    Each finished task is stored in `out` at once, and any later call reuses it. A task that fails
    is reported on stderr and in `failures`, and the other tasks continue.

    Args:
        what: A `Sweep`, the path of a `.toml` file, or a figure of the paper: `"convergence"`,
            `"shapes"`, `"morph-range"`, `"siso"`, `"layers"`, `"atoms"`, `"power"`, `"bits"`,
            or `"all"`.
        out: The output folder; it is created if it does not exist.
        drops: The number of drops at each point.
        workers: The number of local processes, by default one per core. It changes no result.
        scheduler: The address of a Dask scheduler, to run on its workers instead.
        progress: Show a bar; by default on a terminal.
        overwrite: Replace tables and figures that were made with other settings.
        **settings: Fixed settings that replace the sweep's own, such as `solver="ao-local"` or
            `passive=True`. With `"all"`, a sweep that varies one of them still varies it. A
            scheme keeps its own settings.

    Returns:
        The rows of the tables, the notes, and what was solved, reused or failed. Its `figure`
        method draws a sweep again.

    Example:
        >>> import tempfile
        >>> mine = Sweep("mine", {"power_dbm": [20, 30]}, {"layers": 2, "max_iterations": 0})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     report = sweep(mine, drops=3, out=folder, workers=1)
        >>> len(report.rows["mine"])
        6
    """
    drops = check.integer("drops", drops, 1, _MOST_DROPS)
    overwrite = check.flag("overwrite", overwrite)
    if progress is not None:
        check.flag("progress", progress)
    run = _runner(workers, scheduler)
    folder = Path(out).expanduser()

    plans = [Plan.of(spec, drops) for spec in resolve_sweeps(what, settings)]
    notes = {}
    for plan in plans:
        check_replaceable(folder / plan.spec.name, plan, overwrite)
        if scheduler is None:
            _check_devices(plan)
        notes[plan.spec.name] = start_notes(plan)
        for note in notes[plan.spec.name]:  # now, and not only after hours of work
            warnings.warn(note, stacklevel=2)
    stored.prepare(folder)

    # The tables are made of these arrays, because another run may change the stored tasks.
    finished: dict[str, Arrays] = {}
    kept = []
    for plan in plans:
        found = stored.load_tasks(folder, plan.tasks)
        outdated = outdated_tasks(list(plan.tasks.values()), found, run)
        if outdated:
            with stored.alone_in(folder):
                kept.append(keep_tables(folder / plan.spec.name))
        for task in outdated:
            stored.delete_task(folder, task)
            del found[task.key]
        finished |= found

    tasks = {key: task for plan in plans for key, task in plan.tasks.items()}
    missing = [task for key, task in tasks.items() if key not in finished]
    # Block by block through all points, so that the pace so far predicts the time left.
    missing.sort(key=lambda task: task.first_drop)
    solved, failures = _solve(missing, plans, folder, run, progress)
    finished |= solved

    written = {}
    for plan in plans:
        name = plan.spec.name
        written[name] = SweepData.of(plan.record(failures), finished)
        notes[name] += result_notes(plan, written[name])
        with stored.alone_in(folder):
            kept.append(take_over(folder / name, plan, written[name].settings, overwrite))
            _write(folder / name, written[name], notes[name])
    return SweepReport(
        folder=folder,
        rows={name: list(data.rows()) for name, data in written.items()},
        summary={name: list(data.summary()) for name, data in written.items()},
        solved=len(solved),
        reused=len(tasks) - len(missing),
        failures=tuple(failures.values()),
        kept=tuple(dict.fromkeys(filter(None, kept))),
        notes=tuple(f"{name}: {note}" for name in notes for note in notes[name]),
        _data=written,
    )


def resolve_sweeps(what: Sweep | PathLike, settings: Mapping[str, Any]) -> list[Sweep]:
    if isinstance(what, Sweep):
        specs = [what]
    elif str(what).lower().endswith(".toml"):
        specs = [Sweep.from_toml(what)]
    else:
        name = check.choice("sweep (or a .toml file)", what, (*PAPER_SWEEPS, "all"))
        specs = [paper_sweep(each) for each in PAPER_SWEEPS if name in (each, "all")]
    resolved = []
    for spec in specs:
        given = {k: v for k, v in settings.items() if len(specs) == 1 or k not in spec.vary}
        resolved.append(replace(spec, fixed={**spec.fixed, **given}))
    return resolved


def _runner(workers: int | None, scheduler: str | None) -> Runner:
    if scheduler is not None:
        check.instance("scheduler", scheduler, str)
        if workers is not None:
            raise ValueError("workers, scheduler: expected one of them, got both")
    workers = cpu_count() if workers is None else check.integer("workers", workers)
    return partial(run_tasks, workers=workers, scheduler=scheduler)


def _check_devices(plan: Plan) -> None:
    for point in plan.points:
        if isinstance(point.job, Job) and point.job.device is not None:
            check.usable_device(point.job.device)


def _solve(
    tasks: Sequence[Task], plans: Sequence[Plan], folder: Path, run: Runner, progress: bool | None
) -> tuple[dict[str, Arrays], dict[str, str]]:
    """Solve and store `tasks`. Returns their arrays, and a line for each that failed, by key."""
    places: dict[str, str] = {}
    for plan in plans:
        for point in plan.points:
            places.setdefault(point.job.key, describe(point.labels))
    solved = {}
    failures = {}
    with (
        progress_bar(sum(task.drops for task in tasks), progress) as advance,
        closing(run(tasks)) as finished,
    ):
        for task, outcome in finished:
            if isinstance(outcome, str):
                last = task.first_drop + task.drops - 1
                where = f"{places[task.job.key]}, drops {task.first_drop} to {last}"
                failures[task.key] = f"{where}: {outcome}"
                tqdm.write(f"Failed: {failures[task.key]}", file=sys.stderr)
            else:
                stored.save_task(folder, task, outcome)
                solved[task.key] = outcome
            advance(task.drops)
    return solved, failures


def _write(sweep_folder: Path, data: SweepData, notes: list[str]) -> None:
    """The tables, the figures, and last the settings, which then say that all is complete."""
    if data.points:
        view = paper_view(data.settings)
        by_iteration = view == "convergence"
        stored.write_csv(sweep_folder / "results.csv", data.rows())
        stored.write_csv(sweep_folder / "summary.csv", data.summary())
        stored.write_csv(sweep_folder / "curves.csv", wide_rows(data, by_iteration=by_iteration))
        if not isinstance(data, MeasuredData):
            stored.write_csv(sweep_folder / "history.csv", data.history_rows())
        if view == "shapes":
            stored.write_csv(sweep_folder / "shapes.csv", data.shape_rows())
            figure = shapes_figure(data)
        else:
            figure = curves_figure(data, by_iteration=by_iteration, size=saved_size())
        for name in stored.FIGURES:
            save_figure(figure, sweep_folder / name, overwrite=True, dpi=200)
    final = data.settings | {"complete": data.whole, "notes": notes}
    stored.write_settings(sweep_folder, final)
