"""What `sweep` returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.figure import Figure

from torchsim._support import _checks as check
from torchsim._support._text import aligned
from torchsim.plots._figures import save_figure
from torchsim.sweeps._curves import Axis, mean_curves
from torchsim.sweeps._paper_sweeps import paper_view
from torchsim.sweeps._sweep_data import MeasuredData, Row, SweepData
from torchsim.sweeps._sweep_plots import curves_figure, shapes_figure


@dataclass(frozen=True, repr=False)
class SweepReport:
    """What `sweep` did. Printing it gives the summaries and the notes.

    Attributes:
        folder: Where the tables and figures are.
        rows: By sweep name, the rows of `results.csv` as dictionaries.
        summary: The same for `summary.csv`.
        solved: How many tasks this call computed.
        reused: How many tasks were found in `folder`.
        failures: One line for each task that failed.
        kept: The folders to which the tables and figures were copied that another release, or
            another version of your own code, had made.
        notes: Warnings and hints, such as that a power gain is above 1.
    """

    folder: Path
    rows: dict[str, list[Row]]
    summary: dict[str, list[Row]]
    solved: int
    reused: int
    failures: tuple[str, ...]
    kept: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()
    _data: dict[str, SweepData] = field(default_factory=dict, compare=False)

    def figure(
        self,
        name: str | None = None,
        *,
        measure: str | None = None,
        title: str | None = None,
        log: bool | str = False,
    ) -> Figure:
        """Draw a sweep with the present `rcParams`, at their `figure.figsize`.

        It grows if the legend would take too much of it. `"shapes"` needs about 6 by 4.5 inches.

        Args:
            name: The sweep's name; not needed if there is only one.
            measure: The column of `results.csv` whose mean is drawn; by default that of the saved
                figure.
            title: Replaces the line that gives the drops and the solver; `""` for none.
            log: The logarithmic axes: `"y"` (or `True`), `"x"` or `"xy"`. Means of 0 are left out.

        Returns:
            A new Matplotlib figure. Its `savefig` writes PDFs without Type 3 fonts.
        """
        if name is None and len(self._data) == 1:
            (name,) = self._data
        data = self._data[check.choice("name", name, self._data)]
        if not data.points:
            raise ValueError(f"name: expected a sweep with results, but all of {name!r} failed")
        if measure is not None:
            check.choice("measure", measure, data.measures)
        if title is not None:
            check.instance("title", title, str)
        view = paper_view(data.settings) if measure is None else None
        log = _logarithmic_axes(log, data, measure, view)
        if view == "shapes":
            figure = shapes_figure(data, rcParams["figure.figsize"])
            if title:
                figure.suptitle(title)
        else:
            by_iteration = view == "convergence"
            figure = curves_figure(
                data, by_iteration=by_iteration, measure=measure, title=title, log=log
            )
        return save_figure(figure, None, overwrite=False)

    @property
    def totals(self) -> str:
        """The notes, and what was solved and where it is."""
        lines = [
            *self.notes,
            f"{self.solved} task(s) solved, {self.reused} reused, {len(self.failures)} failed; "
            f"tables and figures are in {self.folder}",
            *(f"Those made by other code are kept in {path}" for path in self.kept),
        ]
        return "\n".join(lines)

    def __repr__(self) -> str:
        lines = []
        for name, rows in self.summary.items():
            is_own = isinstance(self._data.get(name), MeasuredData)
            lines.append(
                f"{name}: means over the drops" + ("" if is_own else ", rates in bit/s/Hz")
            )
            columns = list(dict.fromkeys(column for row in rows for column in row))
            cells = [[_cell(row.get(column, "")) for column in columns] for row in rows]
            lines += aligned([columns, *cells])
        return "\n".join([*lines, self.totals])


def _cell(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _logarithmic_axes(log: Any, data: SweepData, measure: str | None, view: str | None) -> str:
    if log is False:
        return ""
    log = "y" if log is True else check.choice("log", log, ("x", "y", "xy"))
    if view == "shapes":
        raise check.expected("log", "False for the figure of the shapes", log)
    axis = Axis.of(data)
    if "x" in log and view is None and not (axis.has_scale and min(axis.places.values()) > 0):
        raise check.expected("log", f"numbers above 0 as {axis.key}", list(axis.places))
    measure = measure or data.main_measure
    means = [curve.mean for curve in mean_curves(data, measure)]
    if "y" in log and not any((np.isfinite(mean) & (mean > 0)).any() for mean in means):
        raise ValueError(f"log: expected a mean of {measure} above 0, got none")
    return log
