"""The figures of sweeps. Sizes, fonts, widths and grids are left to `rcParams`."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.legend import Legend
from matplotlib.ticker import Formatter, MaxNLocator
from matplotlib.transforms import Bbox

from torchsim.model._geometry import Geometry
from torchsim.plots._figures import architecture_style, new_figure, tidy
from torchsim.plots._result_plots import draw_surfaces
from torchsim.sweeps._curve_styles import NAMED, Style, curve_styles, is_default, marker_size
from torchsim.sweeps._curves import Axis, Curve, history_curves, mean_curves
from torchsim.sweeps._figure_texts import as_text, axis_label, caption, shown
from torchsim.sweeps._sweep_data import MeasuredData, PointData, SweepData

AMPLIFYING_LABEL = "Power gain above 1"

# Scaled to a column of 3.5 inches, the usual text of 10 points has 8.
_SAVED_INCHES = (4.4, 3.8)
_SHAPES_INCHES = (11, 4.4)
_MOST_TICKS = 9  # more labels would touch in one column
_MOST_MARKERS = 12
_TICK_CHARACTERS = 40  # of all labels side by side, in one column
# Shares of the figure's height. Above the first, a legend gets smaller text. Above the second,
# the figure grows, so that the curves keep some room.
_ROOMY_LEGEND = 0.2
_HIGHEST_LEGEND = 0.4
_MOST_LEGEND_COLUMNS = 4
_COMPACT_LEGEND = {
    "frameon": False,
    "columnspacing": 1.0,
    "labelspacing": 0.3,
    "borderaxespad": 0.1,
    "handletextpad": 0.5,
    "handlelength": 2.6,  # a marker hides the dashes of a shorter one
}


def curves_figure(
    data: SweepData,
    *,
    by_iteration: bool = False,
    measure: str | None = None,
    title: str | None = None,
    log: str = "",
    size: tuple[float, float] | None = None,
) -> Figure:
    """`log` names the logarithmic axes: "x", "y" or both."""
    figure = new_figure(*(size or rcParams["figure.figsize"]))
    axes = figure.add_subplot()
    if by_iteration:
        draw_histories(axes, data, log)
    else:
        draw_rates(axes, data, measure, log)
    warning = [] if data.whole else ["INCOMPLETE"]
    if title is None:
        text = as_text("; ".join([caption(data), *warning]))
        axes.set_title(text, loc="left", fontsize="small", color="0.3", wrap=True)
    else:
        axes.set_title("; ".join(filter(None, [title, *warning])), wrap=True)
    _add_legend(figure, axes)
    return figure


def saved_size() -> tuple[float, float] | None:
    """For the files in a sweep's folder, unless the user has chosen a size."""
    return _SAVED_INCHES if is_default("figure.figsize") else None


def draw_rates(axes: Axes, data: SweepData, measure: str | None = None, log: str = "") -> None:
    """The mean of a column, by default the main one, against the first varied setting."""
    measure = measure or data.main_measure
    axis = Axis.of(data)
    # Schemes or architectures that are all that varies are points in their own colours.
    alone = data.varied == [axis.key] and axis.key in NAMED
    curves = mean_curves(data, measure, [axis.key] if alone else None)
    styles = curve_styles(data, curves)
    signed = any((data.columns(point).get(measure, np.zeros(1)) < 0).any() for point in data.points)
    if not axis.is_ordered and not alone:
        curves = _side_by_side(curves)
    curves = _on_scales(axes, curves, log)
    for curve, style in zip(curves, styles, strict=True):
        if axis.is_ordered:
            _draw_line(axes, curve, style, signed)
        else:
            style |= {"linestyle": "none", "label": "" if alone else style["label"]}
            axes.errorbar(curve.x, curve.mean, curve.interval, capsize=3, **style)
        if axis.key == "morph_range" and measure == "sum_rate":
            _draw_first_order(axes, data, curve, style)
    _mark_amplifying(axes, curves)
    _set_ticks(axes, axis)
    _name_axes(axes, axis_label(data, axis.key), axis_label(data, measure))


def draw_histories(axes: Axes, data: SweepData, log: str = "") -> None:
    curves = _on_scales(axes, history_curves(data), log)
    in_rates = data.objectives == {"sum-rate"}
    for curve, style in zip(curves, curve_styles(data, curves), strict=True):
        _draw_line(axes, curve, style, signed=not in_rates)
    _mark_amplifying(axes, curves)
    if "x" not in log:
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    _name_axes(axes, "Iteration", axis_label(data, "sum_rate" if in_rates else "objective_value"))


def _side_by_side(curves: Sequence[Curve]) -> list[Curve]:
    """The points at one place, spread over half the way to the next so that none hides another."""
    shifts = 0.5 * ((np.arange(len(curves)) + 0.5) / len(curves) - 0.5)
    return [replace(curve, x=curve.x + shift) for curve, shift in zip(curves, shifts, strict=True)]


def _on_scales(axes: Axes, curves: Sequence[Curve], log: str) -> list[Curve]:
    """Set the scales. Returns the curves without the means that a logarithmic one cannot show."""
    if "x" in log:
        axes.set_xscale("log", nonpositive="mask")
    if "y" not in log:
        return list(curves)
    positive = [np.where(curve.mean > 0, curve.mean, math.nan) for curve in curves]
    curves = [replace(curve, mean=mean) for curve, mean in zip(curves, positive, strict=True)]
    axes.set_yscale("log")
    # An interval can reach down to 0, so only the means set the lower end.
    means = np.concatenate(positive)
    tops = np.concatenate([curve.mean + np.nan_to_num(curve.interval) for curve in curves])
    drawn = np.isfinite(tops)
    axes.set_ylim(means[drawn].min() / 2, tops[drawn].max() * 2)
    return curves


def _draw_line(axes: Axes, curve: Curve, style: Style, signed: bool) -> None:
    markevery = math.ceil(len(curve.x) / _MOST_MARKERS)
    (line,) = axes.plot(curve.x, curve.mean, markevery=markevery, **style)
    draw_band(axes, curve.x, curve.mean, curve.interval, line.get_color(), signed)


def _draw_first_order(axes: Axes, data: SweepData, curve: Curve, style: Style) -> None:
    if isinstance(data, MeasuredData):
        return
    for predicted in mean_curves(data, "first_order"):
        if predicted.labels == curve.labels:
            name = ", ".join(filter(None, [style["label"], "first order"]))
            axes.plot(predicted.x, predicted.mean, ":", color=style["color"], label=name)


def draw_band(
    axes: Axes, x: Any, mean: np.ndarray, interval: np.ndarray, colour: Any, signed: bool = False
) -> None:
    """Shade the interval, down to 0 at most unless the quantity is `signed`."""
    low = mean - interval if signed else np.maximum(mean - interval, 0)
    if axes.get_yscale() == "log":  # else the band would fall straight down at the point before
        low = np.maximum(low, axes.get_ylim()[0])
    axes.fill_between(x, low, mean + interval, color=colour, alpha=0.15, linewidth=0)


def _mark_amplifying(axes: Axes, curves: Sequence[Curve]) -> None:
    """A ring around each such point: it shows in grey, and leaves the curve's own marker."""
    x = [place for curve in curves for place in curve.x[curve.amplifies]]
    y = [mean for curve in curves for mean in curve.mean[curve.amplifies]]
    if x:
        diameter = 2 * marker_size()
        ring = {"facecolors": "none", "edgecolors": rcParams["text.color"], "linewidths": 0.6}
        axes.scatter(x, y, diameter**2, marker="o", label=AMPLIFYING_LABEL, zorder=3, **ring)


def _set_ticks(axes: Axes, axis: Axis) -> None:
    places = list(axis.places.values())
    if axis.has_scale:
        gaps = np.diff(sorted(places))
        have_room = len(places) == 1 or gaps.min() * (_MOST_TICKS - 1) >= 0.99 * gaps.sum()
        if have_room and axes.get_xscale() == "linear":
            axes.set_xticks(places, [Formatter.fix_minus(shown(axis.key, x)) for x in places])
        return
    texts = [shown(axis.key, value) for value in axis.places]
    width = max(_TICK_CHARACTERS // len(places), 4)
    slant: dict[str, Any] = {}
    if max(len(word) for text in texts for word in text.split() or [""]) > width:
        slant = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
        width = _TICK_CHARACTERS // 2
    axes.set_xticks(places, [as_text(textwrap.fill(text, width)) for text in texts], **slant)
    if not axis.is_ordered:
        axes.set_xlim(-0.5, len(places) - 0.5)


def _name_axes(axes: Axes, x_label: str, y_label: str) -> None:
    axes.set_xlabel(as_text(x_label))
    axes.set_ylabel(as_text(y_label), wrap=True)


def _add_legend(figure: Figure, axes: Axes) -> None:
    """Below the axes, where it hides no curve."""
    if not axes.get_legend_handles_labels()[1]:
        return
    width, height = figure.get_size_inches()
    legend = _widest_legend(figure, axes, _COMPACT_LEGEND)
    if _inches(legend).height > _ROOMY_LEGEND * height or _inches(legend).width > width:
        legend.remove()
        legend = _widest_legend(figure, axes, _COMPACT_LEGEND | {"fontsize": "small"})
    box = _inches(legend)
    excess = max(box.height - _HIGHEST_LEGEND * height, 0)
    figure.set_size_inches(max(width, box.width), height + excess)


def _widest_legend(figure: Figure, axes: Axes, ours: dict[str, Any]) -> Legend:
    """In as many columns as fit. `ours` are options for where the user has set none."""
    handles, names = axes.get_legend_handles_labels()
    options = {name: value for name, value in ours.items() if is_default(f"legend.{name}")}
    for columns in range(min(len(names), _MOST_LEGEND_COLUMNS), 0, -1):
        legend = figure.legend(handles, names, loc="outside lower center", ncols=columns, **options)
        if _inches(legend).width <= figure.get_figwidth() or columns == 1:
            break
        legend.remove()
    return legend


def _inches(legend: Legend) -> Bbox:
    return legend.get_window_extent().transformed(legend.figure.dpi_scale_trans.inverted())


def shapes_figure(data: SweepData, size: Sequence[float] = _SHAPES_INCHES) -> Figure:
    """The SFIM surfaces and the DSIM displacements of one drop."""
    width, height = size
    figure = new_figure(width, height)
    if width > 2 * height:
        panels = figure.subfigures(1, 2, width_ratios=(2.2, 1), squeeze=False)
    else:
        panels = figure.subfigures(2, 1, height_ratios=(1.6, 1), squeeze=False)
    surfaces, displacements = panels.flat
    for point in data.select(architecture="sfim"):
        _draw_sfim(surfaces, point)
    for point in data.select(architecture="dsim"):
        _draw_dsim(displacements, point)
    return figure


def _draw_sfim(panel: FigureBase, point: PointData) -> None:
    names = ("atoms", "atom_spacing", "morph_range")
    geometry = Geometry(**{name: point.settings[name] for name in names})
    morph = point.arrays["morph"][0]
    draw_surfaces(panel, geometry, morph, columns=math.ceil(len(morph) / 2))
    panel.suptitle(f"SFIM surfaces, drop {point.arrays['drop'][0]}")


def _draw_dsim(panel: FigureBase, point: PointData) -> None:
    shifts = point.arrays["morph"][0, :, 0]  # all atoms of a layer move together
    layers = np.arange(len(shifts))
    axes = panel.add_subplot()
    axes.bar(layers, shifts, 0.6, color=architecture_style("dsim")["color"])
    axes.axhline(0, color="black", linewidth=0.8)
    for side in (-1, 1):
        axes.axhline(side * point.settings["morph_range"], color="0.4", linestyle=":")
    axes.set_xticks(layers)
    tidy(axes, "Layer", as_text("Displacement y (λ)"))
    panel.suptitle(f"DSIM displacements, drop {point.arrays['drop'][0]}")
