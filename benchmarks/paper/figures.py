"""The figures of docs/reproduction.md that set several runs side by side."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from torchsim.plots._figures import RATE_LABEL, architecture_style, new_figure, tidy
from torchsim.sweeps._paper_sweeps import ARCHITECTURES
from torchsim.sweeps._sweep_data import PointData, SweepData, mean_and_interval
from torchsim.sweeps._sweep_plots import draw_band, draw_histories, draw_rates

RUN_TITLES = {"ao": "Our AO", "fast": "Our fast solver", "passive": "Our passive model"}

_MODEL_TITLES = ("The paper's model", "Passive: no gap can amplify")
_USUAL_RANGE = 0.5


def gain_over_rigid(point: PointData, rigid: PointData) -> str:
    return f"{point.sum_rate.mean() / rigid.sum_rate.mean() - 1:+.0%}"


def _legend_below(figure: Figure, axes: Axes, note: str) -> None:
    handles, names = axes.get_legend_handles_labels()
    figure.legend(
        handles, names, loc="outside lower center", ncols=4 + (len(names) == 5), frameon=False,
        fontsize=9, handlelength=3, title=note, title_fontsize=8,
    )  # fmt: skip


def runs_figure(runs: dict[str, SweepData], by_iteration: bool) -> Figure:
    """One of the paper's figures, with a panel for each run."""
    figure = new_figure(max(7.5, 3.6 * len(runs)), 4.2)
    panels = figure.subplots(1, len(runs), sharey=True, squeeze=False)[0]
    for axes, (run, data) in zip(panels, runs.items(), strict=True):
        (draw_histories if by_iteration else draw_rates)(axes, data)
        axes.set_title(f"{RUN_TITLES[run]}, {data.settings['drops']} drops", fontsize=10)
        axes.label_outer()
    _legend_below(figure, panels[0], "Means with 95% intervals")
    return figure


def _curve(axes: Axes, x: list, samples: list[np.ndarray], name: str) -> np.ndarray:
    mean, interval = np.transpose([mean_and_interval(sample) for sample in samples])
    style = architecture_style(name)
    axes.plot(x, mean, label=name.upper(), markersize=4.5, **style)
    draw_band(axes, x, mean, interval, style["color"])
    return mean


def _end_labels(axes: Axes, x: float, ends: dict[str, tuple[float, str]]) -> None:
    """Name each curve at its end, moved up where it would cover the one below."""
    spacing, height = 0.055 * np.ptp(axes.get_ylim()), -np.inf
    for name, (end, text) in sorted(ends.items(), key=lambda item: item[1]):
        height = max(end, height + spacing)
        colour = "0.4" if name == "rsim" else architecture_style(name)["color"]
        axes.annotate(
            text, (x, height), (6, 0), textcoords="offset points", va="center", color=colour,
            fontsize=9, annotation_clip=False,
        )  # fmt: skip


def flexibility_figure(paper: SweepData, passive: SweepData) -> Figure:
    """The rate by morphing range in both models, and the power gain that parts them."""
    figure = new_figure(11.5, 4.6)
    *panels, power = figure.subplots(1, 3, width_ratios=(1, 1, 0.8))
    panels[1].sharey(panels[0])
    ranges, gains, labelled = paper.values("morph_range"), [], []
    for axes, data, title in zip(panels, (paper, passive), _MODEL_TITLES, strict=True):
        curves = {n: data.select(architecture=n, bits="continuous") for n in ARCHITECTURES}
        ends = {}
        for name, points in curves.items():
            mean = _curve(axes, ranges, [point.sum_rate for point in points], name)
            gain = f" {gain_over_rigid(points[-1], curves['rsim'][-1])}" * (name != "rsim")
            ends[name] = mean[-1], name.upper() + gain
            if data is paper:
                _curve(power, ranges, [point.arrays["power_gain"] for point in points], name)
        labelled.append((axes, ends))
        usual = ranges.index(_USUAL_RANGE)
        gains.append(gain_over_rigid(curves["sfim"][usual], curves["rsim"][usual]))
        axes.set_title(f"{title} ({data.settings['drops']} drops)", fontsize=10)
        axes.axvline(_USUAL_RANGE, color="0.5", linewidth=0.8, linestyle=":")
        tidy(axes, "Morphing range (λ)", RATE_LABEL)
    panels[0].set_ylim(bottom=0)
    for axes, ends in labelled:
        _end_labels(axes, float(ranges[-1]), ends)
    power.axhline(1, color="black", linewidth=1, linestyle="--", label="Passive limit")
    power.set_yscale("log")
    power.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    power.yaxis.set_major_formatter("{x:g}")
    power.yaxis.set_minor_formatter("")
    power.set_title("Power gain in the paper's model", fontsize=10)
    tidy(power, "Morphing range (λ)", "Power out / power in")
    figure.suptitle(
        f"What morphing layers (SFIM) gain over rigid ones (RSIM) at a range of {_USUAL_RANGE}λ:\n"
        f"{gains[0]} in the paper's model, {gains[1]} when the stack cannot amplify"
    )
    note = f"Fast solver, continuous phases; means with 95% intervals; labels at {ranges[-1]}λ"
    _legend_below(figure, power, note)
    return figure
