"""`sweep`: plan the tasks, solve those that are not stored yet, and write tables and figures."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from joblib import cpu_count
from tqdm import tqdm

from torchsim._support import _checks as check
from torchsim._support._files import PathLike
from torchsim._support._runtime import progress_bar
from torchsim._support._text import aligned
from torchsim.plots._figures import save_figure
from torchsim.sweeps import _sweep_folder as stored
from torchsim.sweeps._executors import run_tasks
from torchsim.sweeps._jobs import Task
from torchsim.sweeps._paper_sweeps import PAPER_SWEEPS, paper_sweep
from torchsim.sweeps._sweep_data import Row, SweepData
from torchsim.sweeps._sweep_plots import curves_figure, shapes_figure
from torchsim.sweeps._sweep_spec import Point, Sweep, describe

_MOST_DROPS = 10**6


@dataclass(frozen=True, repr=False)
class SweepReport:
    """What `sweep` did. Printing it gives the summaries.

    Attributes:
        folder: Where the tables and figures are.
        rows: By sweep name, the rows of `results.csv` as dictionaries.
        summary: The same for `summary.csv`.
        solved: How many tasks this call computed.
        reused: How many tasks were found in `folder`.
        failures: One line for each task that failed.
        kept: The folders to which the tables and figures were copied that another release, or
            another version of your own code, had made.
    """

    folder: Path
    rows: dict[str, list[Row]]
    summary: dict[str, list[Row]]
    solved: int
    reused: int
    failures: tuple[str, ...]
    kept: tuple[Path, ...] = ()

    @property
    def totals(self) -> str:
        return (
            f"{self.solved} task(s) solved, {self.reused} reused, {len(self.failures)} failed; "
            f"tables and figures are in {self.folder}"
        ) + "".join(f"\nThose made by other code are kept in {path}" for path in self.kept)

    def __repr__(self) -> str:
        lines = []
        for name, rows in self.summary.items():
            columns = list(dict.fromkeys(column for row in rows for column in row))
            table = [columns] + [[_cell(row.get(key, "")) for key in columns] for row in rows]
            lines += [f"{name}: means over the drops, rates in bit/s/Hz", *aligned(table)]
        return "\n".join([*lines, self.totals])


def _cell(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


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
        The rows of the tables, and what was solved, reused or failed.

    Example:
        >>> import tempfile
        >>> mine = Sweep("mine", {"power_dbm": [20, 30]}, {"layers": 2, "max_iterations": 0})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     report = sweep(mine, drops=3, out=folder, workers=1)
        >>> len(report.rows["mine"])
        6
    """
    drops = check.integer("drops", drops, 1, _MOST_DROPS)
    if scheduler is not None:
        check.instance("scheduler", scheduler, str)
        if workers is not None:
            raise ValueError("workers, scheduler: expected one of them, got both")
    workers = cpu_count() if workers is None else check.integer("workers", workers)
    if progress is not None:
        check.flag("progress", progress)
    plans = [(spec, spec.points()) for spec in resolve_sweeps(what, settings)]
    folder = Path(out).expanduser()
    for spec, points in plans:
        stored.check_replaceable(folder, spec, points, check.flag("overwrite", overwrite))
    all_points = [point for _, points in plans for point in points]
    tasks = {task.key: task for point in all_points for task in point.job.tasks(drops)}
    stored.prepare(folder)

    # Block by block through all points, so that the pace so far predicts the time left.
    missing = sorted(
        (task for task in tasks.values() if not stored.keep_if_valid(folder, task)),
        key=lambda task: task.first_drop,
    )
    failures = _solve(missing, all_points, folder, workers, scheduler, progress)
    kept = [stored.keep_other_code(folder / spec.name, points) for spec, points in plans]
    written = {spec.name: _write(folder, spec, points, drops, failures) for spec, points in plans}
    return SweepReport(
        folder=folder,
        rows={name: list(data.rows()) for name, data in written.items()},
        summary={name: list(data.summary()) for name, data in written.items()},
        solved=len(missing) - len(failures),
        reused=len(tasks) - len(missing),
        failures=tuple(failures.values()),
        kept=tuple(filter(None, kept)),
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


def _solve(
    tasks: Sequence[Task],
    points: Sequence[Point],
    folder: Path,
    workers: int,
    scheduler: str | None,
    progress: bool | None,
) -> dict[str, str]:
    """Solve and store `tasks`; returns a line for each that failed, by its key."""
    labels = {point.job.key: point.labels for point in reversed(points)}
    failures = {}
    with (
        progress_bar(sum(task.drops for task in tasks), progress) as advance,
        closing(run_tasks(tasks, workers, scheduler)) as finished,
    ):
        for task, outcome in finished:
            if isinstance(outcome, str):
                last = task.first_drop + task.drops - 1
                where = f"{describe(labels[task.job.key])}, drops {task.first_drop} to {last}"
                failures[task.key] = f"{where}: {outcome}"
                tqdm.write(f"Failed: {failures[task.key]}", file=sys.stderr)
            else:
                stored.save_task(folder, task, outcome)
            advance(task.drops)
    return failures


def _write(
    folder: Path, spec: Sweep, points: Sequence[Point], drops: int, failures: Mapping[str, str]
) -> SweepData:
    own = folder / spec.name
    own.mkdir(exist_ok=True)
    keys = dict.fromkeys(task.key for point in points for task in point.job.tasks(drops))
    failed = [failures[key] for key in keys if key in failures]
    # Old tables go first, so that they never lie beside new settings; `_tasks/` can remake them.
    for name in stored.OUTPUTS:
        (own / name).unlink(missing_ok=True)
    stored.write_settings(own, spec, points, drops, failed, complete=False)
    data = SweepData.load(folder, spec.name)
    if data.points:
        stored.write_csv(own / "results.csv", data.rows())
        stored.write_csv(own / "summary.csv", data.summary())
        stored.write_csv(own / "history.csv", data.history_rows())
        is_papers = spec.name in PAPER_SWEEPS and spec.vary == paper_sweep(spec.name).vary
        is_papers &= not spec.schemes
        if is_papers and spec.name == "shapes":
            stored.write_csv(own / "shapes.csv", data.shape_rows())
            figure = shapes_figure(data)
        else:
            figure = curves_figure(data, by_iteration=is_papers and spec.name == "convergence")
        for name in ("figure.png", "figure.pdf"):
            save_figure(figure, own / name, overwrite=True, dpi=200)
    stored.write_settings(own, spec, points, drops, failed, complete=data.whole)
    return data
