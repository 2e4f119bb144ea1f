"""Drawing what a real cell and a band add to a result: the states in use, and the spectrum."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator

from torchsim._support import _checks as check
from torchsim.model.atoms._table import AtomTable
from torchsim.plots._figures import COLOURS, literal, series_style, tidy
from torchsim.problem._result import Result

_MOST_TICKS = 16
_LONGEST_LABEL = 16
_MOST_CURVES = 8


def draw_states(figure: FigureBase, result: Result, drop: int) -> None:
    problem = result.problem
    table = result.problem.atom
    if not isinstance(table, AtomTable):
        raise check.expected(
            "result", "one with an AtomTable as its atom", problem.stack.atom_label
        )
    assert result.states is not None
    layers = result.states[drop].cpu().numpy()
    counts = np.stack([np.bincount(layer, minlength=len(table)) for layer in layers])
    total = counts.sum(0)
    s21 = table._at(problem.band)[0, 0].conj()
    used = total > 0
    grid = figure.add_gridspec(1, 2, width_ratios=(1, 2))
    figure.suptitle(f"The design uses {used.sum()} of the table's {len(table)} states")

    axes: Any = figure.add_subplot(grid[0], projection="polar")
    places = np.stack([np.angle(s21), np.abs(s21)])
    areas = 12 + 160 * total[used] / total.max()
    axes.scatter(*places[:, used], s=areas, color=COLOURS[0], alpha=0.8, label="used", zorder=3)
    axes.scatter(*places[:, ~used], s=20, marker="x", color=COLOURS[1], label="not used", zorder=3)
    axes.set(ylim=(0, 1.1 * max(1, places[1].max())), yticks=[0.5, 1])
    axes.set_thetagrids(range(0, 360, 90), ["0°", "90°", "180°", "−90°"])
    axes.set_title("S21 at the carrier; larger dots have more atoms", fontsize=10)
    axes.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(0.9, 0.1))

    axes = figure.add_subplot(grid[1])
    rows = np.arange(len(table))
    colours = colormaps["viridis"](np.linspace(0.1, 0.9, len(counts)))
    for layer, below in enumerate(counts.cumsum(0) - counts):
        axes.bar(rows, counts[layer], bottom=below, color=colours[layer], label=f"Layer {layer}")
    tidy(axes, "State" if table.controls is None else "Control value", "Atoms")
    ticks = rows[:: math.ceil(len(table) / _MOST_TICKS)]
    labels = [_short(row if table.controls is None else table.controls[row]) for row in ticks]
    axes.set_xticks(ticks, labels, rotation=90 * (max(map(len, labels)) > 5), fontsize=9)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_ylim(0, 1.05 * total.max())
    columns = math.ceil(len(counts) / 12)
    axes.legend(frameon=False, fontsize=8, ncols=columns, loc="upper left", bbox_to_anchor=(1, 1))


def _short(control: str | float) -> str:
    if not isinstance(control, str):
        return f"{control:.4g}"
    return literal(control if len(control) <= _LONGEST_LABEL else f"…{control[-_LONGEST_LABEL:]}")


def draw_spectrum(figure: FigureBase, result: Result, drop: int) -> None:
    problem = result.problem
    band = result.problem.stack.hardware.band
    if band.subcarriers == 1:
        raise check.expected("result", "one over a Band with several subcarriers", 1)
    rates = result.subcarrier_rates[drop].cpu().numpy()
    axes = figure.add_subplot()
    gigahertz = np.array(band.frequencies_hz) / 1e9
    total = rates.sum(1)
    one_user = problem.criterion.structure.one_user
    whole, part = ("Capacity", "Stream") if one_user else ("Sum rate", "User")
    marks: dict[str, Any] = {
        "markevery": math.ceil(band.subcarriers / _MOST_TICKS),
        "markersize": 4,
    }
    axes.plot(gigahertz, total, **series_style(0), **marks, linewidth=2.2, label=whole)
    for user, own in enumerate(rates.T[:_MOST_CURVES]):
        axes.plot(gigahertz, own, **series_style(user + 1), **marks, label=f"{part} {user}")
    tidy(axes, "Frequency (GHz)", "Rate (bit/s/Hz)")
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.set_ylim(0, 1.08 * total.max() or 1)
    axes.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    figure.suptitle(
        f"{whole}: mean {total.mean():.2f}, worst subcarrier {total.min():.2f} bit/s/Hz"
    )
