"""One item of a fit: its course, the matrices, and the stack."""

import math

import numpy as np
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

from torchsim._support import _checks as check
from torchsim._support._files import PathLike
from torchsim.fitting._result import FitResult, percent
from torchsim.plots._figures import (
    COLOURS,
    check_figure_path,
    literal,
    new_figure,
    panel_grid,
    save_figure,
    tidy,
)
from torchsim.plots._result_plots import draw_phase_maps, draw_surfaces

_WIDTH = 12.0
_LAYER_COLUMNS = 6
_FAINTEST = 1e-3  # of the largest entry; the phase of a smaller one is left blank


def plot_fit(
    result: FitResult, path: PathLike | None = None, *, item: int = 0, overwrite: bool = False
) -> Figure:
    """Draw one item of a fit.

    From the top: the error and the efficiency by iteration; the target T beside the fitted matrix
    cG, and their difference; each layer's phases; and its shape, if any layer has moved.

    Args:
        result: From `fit` or `load_fit`.
        path: Also save the figure, as PNG, PDF or SVG by the suffix.
        item: Which target, counted from 0.
        overwrite: Replace the file if it exists.

    Returns:
        The matplotlib figure.
    """
    check.instance("result", result, FitResult)
    item = check.integer("item", item, 0, len(result.problem) - 1)
    check_figure_path(path, overwrite)
    geometry = result.problem.geometry
    phases, morph = (part[item].cpu().numpy() for part in (result.phases, result.morph))
    layers = 0.5 + 2.1 * math.ceil(geometry.layers / _LAYER_COLUMNS)
    heights = [3.0, 2.6, layers] + [layers] * bool(morph.any())
    figure = new_figure(_WIDTH, sum(heights))
    parts = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    _draw_course(parts[0], result, item)
    _draw_matrices(parts[1], result, item)
    draw_phase_maps(parts[2], geometry, phases)
    if morph.any():
        draw_surfaces(parts[3], geometry, morph, _LAYER_COLUMNS)
        parts[3].suptitle("Layer shapes")
    return save_figure(figure, path, overwrite)


def _draw_course(figure: FigureBase, result: FitResult, item: int) -> None:
    problem = result.problem
    used = slice(int(result.iterations[item]) + 1)
    curves = {"NMSE (dB)": result.history, "Efficiency (%)": 100 * result.efficiency_history}
    panels = panel_grid(figure, 2, 2)
    for axes, (label, values) in zip(panels, curves.items(), strict=True):
        axes.plot(values[item, used].cpu().numpy(), color=COLOURS[0], marker="o", markevery=[-1])
        tidy(axes, "Iteration (the best design so far)", label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if problem.min_efficiency is not None:
        least = 100 * problem.min_efficiency[item].item()
        panels[1].axhline(least, linestyle="--", color=COLOURS[1], label="min_efficiency")
        panels[1].legend(frameon=False)
    panels[1].set_ylim(bottom=0)
    terms = [
        f"NMSE {result.nmse_db[item]:.1f} dB",
        f"efficiency {percent(result.efficiency[item])}",
        *[f"power gain {result.power_gain[item]:.3g}"] * bool(result.power_gain[item].isfinite()),
        result.status[item],
    ]
    figure.suptitle(literal(f"{problem.label}: {', '.join(terms)}"), wrap=True)


def _draw_matrices(figure: FigureBase, result: FitResult, item: int) -> None:
    target = result.problem.target[item].cpu().numpy()
    fitted = (result.scale[item] * result.response[item]).cpu().numpy()
    largest = max(np.abs(target).max(), np.abs(fitted).max())

    def degrees(matrix: np.ndarray) -> np.ndarray:
        return np.where(np.abs(matrix) > _FAINTEST * largest, np.angle(matrix, deg=True), np.nan)

    sizes = {"cmap": "viridis", "vmin": 0, "vmax": largest}
    angles = {"cmap": "twilight", "vmin": -180, "vmax": 180}
    images = [
        ("Target, |T|", np.abs(target), sizes),
        ("Fitted, |cG|", np.abs(fitted), sizes),
        ("Phase of T (°)", degrees(target), angles),
        ("Phase of cG (°)", degrees(fitted), angles),
        ("Error, |cG − T|", np.abs(fitted - target), {"cmap": "magma", "vmin": 0}),
    ]
    panels = panel_grid(figure, len(images), len(images))
    for index, (axes, (title, values, shading)) in enumerate(zip(panels, images, strict=True)):
        image = axes.imshow(values, aspect="auto", **shading)
        axes.set_title(title, fontsize=10)
        axes.set(xlabel="Input", ylabel="" if index else "Output")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        if index not in (0, 2):  # these share the next panel's colours
            figure.colorbar(image, ax=axes, ticks=[-180, 0, 180] if shading is angles else None)
