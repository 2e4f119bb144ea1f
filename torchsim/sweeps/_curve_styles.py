"""The look of each curve. No two have the same marker and dashes, so they differ also in grey."""

import itertools
from collections.abc import Sequence
from typing import Any

from matplotlib import rcParams, rcParamsDefault

from torchsim.plots import _figures as figures
from torchsim.sweeps._curves import Curve, naming_keys
from torchsim.sweeps._figure_texts import as_text, legend_entry
from torchsim.sweeps._labels import Label
from torchsim.sweeps._sweep_data import MeasuredData, SweepData

Style = dict[str, Any]  # keywords of `Axes.plot`

NAMED = ("scheme", "architecture")  # the settings that decide a colour, the first before all
_DASHES = ("-", "--", "-.", ":")
_ALIKE_IN_GREY = figures.COLOURS[len(figures.ARCHITECTURE_ORDER) :]


def is_default(name: str) -> bool:
    """Whether the user has left this one of the `rcParams` alone."""
    params: Any = rcParams
    defaults: Any = rcParamsDefault
    return params[name] == defaults[name]


def marker_size() -> float:
    """In points. By default it shrinks with the text, as it must in a narrow figure."""
    if is_default("lines.markersize"):
        return 0.55 * rcParams["font.size"]
    return rcParams["lines.markersize"]


def curve_styles(data: SweepData, curves: Sequence[Curve]) -> list[Style]:
    styles = _colours_and_markers(data, curves)
    looks = [(style["color"], style["marker"]) for style in styles]
    spare_dashes = itertools.cycle([*_DASHES[1:], _DASHES[0]])
    for index, (curve, style) in enumerate(zip(curves, styles, strict=True)):
        # Curves of one colour differ in their dashes, and after four of them in their markers.
        rounds, dash = divmod(looks[:index].count(looks[index]), len(_DASHES))
        marker = (figures.MARKERS.index(style["marker"]) + rounds) % len(figures.MARKERS)
        style["marker"] = figures.MARKERS[marker]
        style["markersize"] = marker_size()
        style["linestyle"] = _DASHES[dash]
        if dash % 2:
            style["markerfacecolor"] = rcParams["axes.facecolor"]
        # The later colours are alike in grey. A curve that has one to itself gets dashes too.
        if looks.count(looks[index]) == 1 and style["color"] in _ALIKE_IN_GREY:
            style["linestyle"] = next(spare_dashes)
        entries = [legend_entry(data, key, curve.labels[key]) for key in naming_keys(data, curve)]
        style["label"] = as_text(", ".join(entries))
    return _with_users_cycle(styles)


def _colours_and_markers(data: SweepData, curves: Sequence[Curve]) -> list[Style]:
    """By the architecture if a curve has one, else by the first setting that names the curve."""
    styles = []
    seen: dict[Label | None, int] = {}
    for curve in curves:
        keys = naming_keys(data, curve)
        leading = next((key for key in (*NAMED, *keys) if key in keys), "")
        architecture = _architecture(data, curve.labels) if leading in NAMED else None
        if architecture in figures.ARCHITECTURE_ORDER:
            styles.append(figures.architecture_style(architecture))
            continue
        index = seen.setdefault(curve.labels.get(leading), len(seen))
        if leading in NAMED and _has_architectures(data):
            styles.append(figures.other_style(index))
        else:
            styles.append(figures.series_style(index))
    return styles


def _has_architectures(data: SweepData) -> bool:
    """Whether the first colours are reserved for them."""
    tables = (data.varied, data.settings["fixed"], *data.settings.get("schemes", {}).values())
    return not isinstance(data, MeasuredData) or any("architecture" in table for table in tables)


def _architecture(data: SweepData, labels: dict[str, Label]) -> Any:
    """The architecture that a curve stands for. A baseline or a method stands for none."""
    if "architecture" in data.varied and "architecture" not in labels:
        return None  # it is the horizontal axis
    scheme = data.settings.get("schemes", {}).get(labels.get("scheme"), {})
    is_baseline = (scheme | labels).get("baseline", "none") != "none"
    is_method = "solver" in scheme and "architecture" not in scheme
    if is_baseline or is_method:
        return None
    usual = None if isinstance(data, MeasuredData) else "sfim"
    return (data.settings["fixed"] | scheme | labels).get("architecture", usual)


def _with_users_cycle(styles: list[Style]) -> list[Style]:
    """An `axes.prop_cycle` that the user has set takes the place of our colours."""
    if is_default("axes.prop_cycle"):
        return styles
    cycle = itertools.cycle(rcParams["axes.prop_cycle"])
    return [style | entry for style, entry in zip(styles, cycle, strict=False)]
