"""The figures of sweeps."""

import itertools
import math
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchsim.model._geometry import Geometry
from torchsim.plots import _figures as figures
from torchsim.plots._figures import RATE_LABEL, architecture_style, literal, new_figure, tidy
from torchsim.plots._result_plots import draw_surfaces
from torchsim.problem.objectives._named import OBJECTIVES
from torchsim.sweeps._sweep_data import PointData, SweepData
from torchsim.sweeps._sweep_spec import Label

_DASHES = ("-", "--", "-.", ":")
_LEGEND_ROWS = 16
_MOST_TICKS = 12
_LONGEST_TEXT = 40
_NAMED = ("scheme", "architecture")  # the settings that decide a colour, the first before all
_AXIS_LABELS = {
    "angle_error": "Angle error (rad)",
    "atoms": "Atoms per layer",
    "bits": "Phase resolution (bits)",
    "gaps": "Gap (λ)",
    "init": "Start",
    "max_step": "Largest step between neighbours (λ)",
    "min_distance": "Minimum distance (λ)",
    "min_rate": "Minimum rate (bit/s/Hz)",
    "morph_range": "Morphing range (λ)",
    "noise_dbm": "Noise power (dBm)",
    "power_dbm": "Transmit power (dBm)",
    "scatter_loss_db": "Scattering loss (dB)",
}
# By the last word of any other setting's name.
_NAMED_UNITS = {"db": "dB", "dbm": "dBm", "hz": "Hz", "m": "m", "s": "s"}
_IMPLIED_UNITS = {"area": "λ²", "spacing": "λ", "thickness": "λ", "azimuth": "rad", "zenith": "rad"}


def _setting_label(key: str) -> str:
    *words, last = key.split("_")
    unit = (_NAMED_UNITS | _IMPLIED_UNITS).get(last)
    text = " ".join(words if last in _NAMED_UNITS else [*words, last]).capitalize()
    return _AXIS_LABELS.get(key, f"{text} ({unit})" if unit else text)


def _shown(key: str, value: Label) -> str:
    text = f"{value:.6g}" if isinstance(value, float) or key.endswith("_hz") else str(value)
    if len(text) > _LONGEST_TEXT and key != "scheme":
        text = text[: _LONGEST_TEXT // 2] + "…" + text[-_LONGEST_TEXT // 2 :]
    return literal(text.upper() if key == "architecture" else text)


def _legend_entry(key: str, value: Label) -> str:
    if key == "bits" and value != "continuous":
        return f"{value}-bit"
    if key == "init":
        return f"{_shown(key, value)} start"
    bare = key in (*_NAMED, "bits", "solver", "objective", "propagation", "scenario")
    return _shown(key, value) if bare else f"{key} = {_shown(key, value)}"


def _architecture(data: SweepData, labels: dict[str, Label]) -> str | None:
    """The architecture that a curve stands for. A baseline or a method stands for none."""
    if "architecture" in data.varied and "architecture" not in labels:
        return None  # it is the horizontal axis
    scheme = data.settings.get("schemes", {}).get(labels.get("scheme"), {})
    if (scheme | labels).get("baseline", "none") != "none" or (
        "solver" in scheme and "architecture" not in scheme
    ):
        return None
    return (data.settings["fixed"] | scheme | labels).get("architecture", "sfim").lower()


def _series(data: SweepData, keys: Sequence[str]) -> Iterator[tuple[list[PointData], dict]]:
    """Each curve's points and style: colour by architecture or the first setting, then dashes."""
    named = [key for key in keys if key == "scheme" or len(data.values(key)) > 1]
    leading = next((key for key in (*_NAMED, *named) if key in named), "")
    others: dict[Label | None, int] = {}
    drawn: Counter[tuple[str, str]] = Counter()
    for values in itertools.product(*map(data.values, keys)):
        labels = dict(zip(keys, values, strict=True))
        if leading in _NAMED and (architecture := _architecture(data, labels)):
            style = architecture_style(architecture)
        else:
            index = others.setdefault(labels.get(leading), len(others))
            style = (figures.other_style if leading in _NAMED else figures.series_style)(index)
        look = style["color"], style["marker"]
        rounds, dash = divmod(drawn[look], len(_DASHES))
        drawn[look] += 1
        style["marker"] = np.roll(figures.MARKERS, -rounds)[figures.MARKERS.index(look[1])]
        style |= {"linestyle": _DASHES[dash], "linewidth": 1.4, "markersize": 5}
        style["markerfacecolor"] = "white" if dash % 2 else style["color"]
        style["label"] = ", ".join(_legend_entry(key, labels[key]) for key in named)
        if points := data.select(**labels):
            yield points, style


def _positions(key: str, values: list[Label]) -> tuple[list[float], list[str], bool]:
    """Where the values go along the axis, their tick labels, and whether lines join them."""
    texts = [textwrap.fill(_shown(key, value), 18) for value in values]
    if key == "atoms":
        counts = [math.prod(map(int, str(value).split("x"))) for value in values]
        if len(set(counts)) == len(counts):
            return list(counts), list(map(str, counts)), True
    numbers = [value for value in values if not isinstance(value, str)]
    if len(numbers) == len(values):
        return list(numbers), texts, True
    return list(range(len(values))), texts, len(numbers) > 1


def _objective_label(data: SweepData) -> str:
    name, *others = data.objectives
    if others:
        return "Objective"
    return figures.axis_label(OBJECTIVES[name].label if name in OBJECTIVES else name)


def draw_rates(axes: Axes, data: SweepData) -> None:
    """The mean objective against the first varied setting; the sum rate if objectives differ."""
    in_rates = len(data.objectives) > 1 or data.objectives == {"sum-rate"}
    key, *others = data.varied
    places, ticks, joined = _positions(key, data.values(key))
    place = dict(zip(data.values(key), places, strict=True))
    alone = key in _NAMED and not others  # each is then one point in its own colour
    series = list(_series(data, [key] if alone else others))
    for index, (points, style) in enumerate(series):
        points = sorted(points, key=lambda point: place[point.labels[key]])
        x = np.array([place[point.labels[key]] for point in points], float)
        mean, interval = np.transpose(
            [
                p.mean_and_interval(p.sum_rate if in_rates else p.arrays["objective_value"])
                for p in points
            ]
        )
        if joined:
            axes.plot(x, mean, **style)
            draw_band(axes, x, mean, interval, style["color"], signed=not in_rates)
        else:
            x += 0.5 * ((index + 0.5) / len(series) - 0.5) if others else 0
            style["linestyle"] = "none"
            axes.errorbar(x, mean, interval, capsize=3, **style)
        predicted = [rate.mean() for p in points if (rate := data.first_order(p)) is not None]
        if key == "morph_range" and len(predicted) == len(x):
            name = ", ".join(filter(None, [style["label"], "first order"]))
            axes.plot(x, predicted, ":", color=style["color"], label=name)
    if len(places) <= _MOST_TICKS or not joined:
        axes.set_xticks(places, ticks)
    if not joined:
        axes.set_xlim(-0.5, len(places) - 0.5)
    if key == "users" and all(point.one_user for point in data.points):
        key = "receive_antennas"
    tidy(axes, _setting_label(key), RATE_LABEL if in_rates else _objective_label(data))


def draw_histories(axes: Axes, data: SweepData) -> None:
    columns = max(point.arrays["history"].shape[1] for point in data.points)
    signed = data.objectives != {"sum-rate"}
    for (point,), style in _series(data, data.varied):
        history = point.arrays["history"]
        history = np.pad(history, ((0, 0), (0, columns - history.shape[1])), "edge")
        mean, interval = point.mean_and_interval(history)
        axes.plot(mean, markevery=max(1, columns // 8), **style)
        draw_band(axes, np.arange(columns), mean, interval, style["color"], signed)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    tidy(axes, "Iteration", _objective_label(data))


def draw_band(
    axes: Axes, x: Any, mean: np.ndarray, interval: np.ndarray, colour: str, signed: bool = False
) -> None:
    """Shade the interval, down to 0 at most unless the quantity is `signed`."""
    low = mean - interval if signed else np.maximum(mean - interval, 0)
    axes.fill_between(x, low, mean + interval, color=colour, alpha=0.15, linewidth=0)


def _caption(data: SweepData) -> str:
    drops, fixed = data.settings["drops"], data.settings["fixed"]
    parts = [f"Mean of {drops} drops with 95% intervals" if drops > 1 else "One drop"]
    changing = set(data.varied).union(*data.settings.get("schemes", {}).values())
    fixed = {key: value for key, value in fixed.items() if key not in changing}
    if "solver" not in changing:
        parts.append(f"solver {_shown('solver', fixed.get('solver', 'fast'))}")
    if fixed.get("passive") == "true":
        parts.append("passive")
    if fixed.get("propagation", "diffraction") != "diffraction":
        parts.append(literal(fixed["propagation"]))
    if missed := sum(int((~point.arrays["feasible"]).sum()) for point in data.points):
        parts.append(f"{missed} design(s) not feasible")
    if not data.whole:
        parts.append("INCOMPLETE")
    return "; ".join(parts)


def curves_figure(data: SweepData, *, by_iteration: bool = False) -> Figure:
    figure = new_figure(4.6, 3.6)
    axes = figure.add_subplot()
    (draw_histories if by_iteration else draw_rates)(axes, data)
    axes.set_title(textwrap.fill(_caption(data), 62), fontsize=8, color="0.35", loc="left")
    handles, names = axes.get_legend_handles_labels()
    if names:
        legend = figure.legend(
            handles, names, loc="outside right center", frameon=False, fontsize=8, handlelength=3,
            ncols=math.ceil(len(names) / _LEGEND_ROWS),
        )  # fmt: skip
        figure.set_figwidth(4.6 + legend.get_window_extent().width / figure.dpi)
    return figure


def shapes_figure(data: SweepData) -> Figure:
    """The SFIM surfaces and the DSIM displacements of one drop."""
    figure = new_figure(11, 4.4)
    left, right = figure.subfigures(1, 2, width_ratios=(2.2, 1), squeeze=False)[0]
    for point in data.select(architecture="sfim"):
        names = ("atoms", "atom_spacing", "morph_range")
        geometry = Geometry(**{name: point.settings[name] for name in names})
        morph = point.arrays["morph"][0]
        draw_surfaces(left, geometry, morph, math.ceil(len(morph) / 2))
        left.suptitle(f"SFIM surfaces, drop {point.arrays['drop'][0]}")
    for point in data.select(architecture="dsim"):
        axes, shifts = right.add_subplot(), point.arrays["morph"][0, :, 0]
        layers = np.arange(len(shifts))
        axes.bar(layers, shifts, 0.6, color=architecture_style("dsim")["color"])
        axes.axhline(0, color="black", linewidth=0.8)
        for side in (-1, 1):
            axes.axhline(side * point.settings["morph_range"], color="0.4", linestyle=":")
        axes.set_xticks(layers)
        tidy(axes, "Layer", "Displacement y (λ)")
        right.suptitle(f"DSIM displacements, drop {point.arrays['drop'][0]}")
    return figure
