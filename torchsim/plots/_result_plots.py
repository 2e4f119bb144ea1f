"""Four views of one drop of a result."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

from torchsim import _checks as check
from torchsim._files import PathLike
from torchsim._runtime import one_torch_thread, plain_tensors
from torchsim.model._geometry import Geometry
from torchsim.plots._beams import beam_pattern, user_directions
from torchsim.plots._figures import (
    COLOURS,
    RATE_LABEL,
    check_figure_path,
    new_figure,
    save_figure,
    tidy,
)
from torchsim.problem._result import Result

_WIDTH = 12.0
_LAYER_COLUMNS = 6
_BEAM_COLUMNS = 4
_MOST_BEAMS = 16
_BEAM_FLOOR_DB = -30.0

View = tuple[Callable[[FigureBase, Result, int], None], Callable[[Result], float]]


def plot_result(
    result: Result, path: PathLike | None = None, *, drop: int = 0, overwrite: bool = False
) -> Figure:
    """Draw the convergence, shapes, phases and beams of one drop, one under the other.

    Args:
        path: also save the figure, as PNG, PDF or SVG by the suffix.
        overwrite: replace the file if it exists.

    Example:
        >>> from torchsim import Geometry, Problem, optimize, sample_channels
        >>> result = optimize(Problem(Geometry(layers=2), sample_channels(1)), max_iterations=0)
        >>> len(plot_result(result).subfigs)
        4
    """
    return _plot([_CONVERGENCE, _SHAPES, _PHASES, _BEAMS], result, path, drop, overwrite)


def plot_convergence(
    result: Result, path: PathLike | None = None, *, drop: int = 0, overwrite: bool = False
) -> Figure:
    """The sum rate by iteration, of one drop and on average. See `plot_result`."""
    return _plot([_CONVERGENCE], result, path, drop, overwrite, width=5.5)


def plot_shapes(
    result: Result, path: PathLike | None = None, *, drop: int = 0, overwrite: bool = False
) -> Figure:
    """Each layer's surface in 3D. See `plot_result`."""
    return _plot([_SHAPES], result, path, drop, overwrite)


def plot_phases(
    result: Result, path: PathLike | None = None, *, drop: int = 0, overwrite: bool = False
) -> Figure:
    """Each layer's phase map. See `plot_result`."""
    return _plot([_PHASES], result, path, drop, overwrite)


def plot_beams(
    result: Result, path: PathLike | None = None, *, drop: int = 0, overwrite: bool = False
) -> Figure:
    """Each stream's power by direction, with the users marked. See `plot_result`."""
    return _plot([_BEAMS], result, path, drop, overwrite)


def _plot(
    views: list[View],
    result: Result,
    path: PathLike | None,
    drop: int,
    overwrite: bool,
    width: float = _WIDTH,
) -> Figure:
    check.instance("result", result, Result)
    drop = check.integer("drop", drop, 0, result.problem.drops - 1)
    check_figure_path(path, overwrite)
    heights = [height(result) for _, height in views]
    figure = new_figure(width, sum(heights))
    parts = figure.subfigures(len(views), 1, height_ratios=heights, squeeze=False)[:, 0]
    with plain_tensors(), one_torch_thread():
        for (draw, _), part in zip(views, parts, strict=True):
            draw(part, result, drop)
    return save_figure(figure, path, overwrite)


def _grid(figure: FigureBase, count: int, columns: int, **options: Any) -> list[Any]:
    shape = math.ceil(count / columns), min(count, columns)
    return [figure.add_subplot(*shape, index + 1, **options) for index in range(count)]


def _draw_convergence(figure: FigureBase, result: Result, drop: int) -> None:
    axes, history = figure.add_subplot(), result.history.cpu().numpy()
    axes.plot(history[drop], color=COLOURS[0], marker="o", markevery=[-1], label=f"Drop {drop}")
    if len(history) > 1:
        axes.plot(history.mean(0), "--", color=COLOURS[1], label=f"Mean of {len(history)} drops")
    tidy(axes, "Iteration", RATE_LABEL)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(frameon=False, loc="lower right")
    figure.suptitle(
        f"{result.problem.architecture.upper()}: {result.sum_rate[drop]:.2f} bit/s/Hz, "
        f"power gain {result.power_gain[drop]:.2f}"
    )


def draw_surfaces(figure: FigureBase, geometry: Geometry, morph: np.ndarray, columns: int) -> None:
    """One 3D panel for each layer of `morph` [L, N]."""
    x, z = geometry.atom_xz().numpy().T.reshape(2, *geometry.atoms[::-1])
    reach = float(max(geometry.morph_range, np.abs(morph).max())) or 0.5
    colours = ScalarMappable(Normalize(-reach, reach), "viridis")
    panels = _grid(figure, len(morph), columns, projection="3d", computed_zorder=False)
    for layer, (axes, y) in enumerate(zip(panels, morph.reshape(-1, *x.shape), strict=True)):
        shading = {"cmap": colours.cmap, "norm": colours.norm}
        if min(x.shape) > 1:
            axes.plot_surface(x, z, y, edgecolor="0.25", linewidth=0.2, alpha=0.85, **shading)
        axes.scatter(x, z, y, c=y.ravel(), s=min(9, 400 / y.size), depthshade=False, **shading)
        axes.set(zlim=(-reach, reach), zticks=[-reach, 0, reach], zticklabels=[])
        axes.set_title(f"Layer {layer + 1}", fontsize=10, y=0.97)
        axes.set_xlabel("x (λ)", labelpad=-8, fontsize=8)
        axes.set_ylabel("z (λ)", labelpad=-8, fontsize=8)
        axes.tick_params(labelsize=7, pad=-3)
        axes.locator_params(axis="x", nbins=3)
        axes.locator_params(axis="y", nbins=3)
        axes.set_box_aspect((1, 1, 0.5), zoom=0.92)
    figure.colorbar(colours, ax=panels, label="Displacement y (λ)", shrink=0.7, pad=0.02)


def _draw_shapes(figure: FigureBase, result: Result, drop: int) -> None:
    morph = result.morph[drop].cpu().numpy()
    draw_surfaces(figure, result.problem.geometry, morph, _LAYER_COLUMNS)
    figure.suptitle("Layer shapes")


def _draw_phases(figure: FigureBase, result: Result, drop: int) -> None:
    geometry = result.problem.geometry
    degrees = np.degrees(result.phases[drop].cpu().numpy()) % 360
    panels = _grid(figure, geometry.layers, _LAYER_COLUMNS)
    for layer, axes in enumerate(panels):
        grid = degrees[layer].reshape(geometry.atoms[::-1])
        image = axes.imshow(grid, cmap="twilight", vmin=0, vmax=360, origin="lower")
        axes.set_title(f"Layer {layer + 1}", fontsize=10)
        axes.set(xlabel="Column (x)", ylabel="" if layer % _LAYER_COLUMNS else "Row (z)")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    ticks = range(0, 361, 90)
    figure.colorbar(image, ax=panels, label="Phase (°)", ticks=ticks, shrink=0.7, pad=0.02)
    figure.suptitle("Phases")


def _draw_beams(figure: FigureBase, result: Result, drop: int) -> None:
    problem = result.problem[drop]
    power = beam_pattern(problem, result.design[drop])
    decibels = 10 * np.log10(np.maximum(power / (power.max() or 1), 1e-12))
    azimuth, zenith = np.degrees(user_directions(problem))
    panels = _grid(figure, min(problem.users, _MOST_BEAMS), _BEAM_COLUMNS)
    for user, axes in enumerate(panels):
        image = axes.imshow(
            decibels[user], "magma", extent=(-181, 181, 181, -1), aspect="auto", vmax=0,
            vmin=_BEAM_FLOOR_DB,
        )  # fmt: skip
        others = np.arange(problem.users) != user
        marks = {"color": "white", "edgecolors": "black", "clip_on": False, "zorder": 3}
        axes.scatter(azimuth[others], zenith[others], s=25, **marks)
        axes.scatter(azimuth[user], zenith[user], s=170, marker="*", **marks)
        axes.set_title(f"User {user}: {result.rates[drop, user]:.2f} bit/s/Hz", fontsize=10)
        axes.set(xticks=range(-180, 181, 90), yticks=range(0, 181, 45), xlabel="Azimuth (°)")
        axes.set_ylabel("" if user % _BEAM_COLUMNS else "Zenith (°)")
    figure.colorbar(image, ax=panels, label="Power (dB from peak)", pad=0.02)
    where = "strongest path" if problem.channel.matrix is None else "best-fitting direction"
    shown = f" of the first {_MOST_BEAMS} users" * (problem.users > _MOST_BEAMS)
    figure.suptitle(f"Beams{shown} (star: the user's {where}; dots: the other users')")


def _layer_rows(result: Result) -> int:
    return math.ceil(result.problem.geometry.layers / _LAYER_COLUMNS)


def _beam_rows(result: Result) -> int:
    return math.ceil(min(result.problem.users, _MOST_BEAMS) / _BEAM_COLUMNS)


# Each view: how to draw it, and its height in inches.
_CONVERGENCE: View = _draw_convergence, lambda result: 3.0
_SHAPES: View = _draw_shapes, lambda result: 0.5 + 2.1 * _layer_rows(result)
_PHASES: View = _draw_phases, lambda result: 0.4 + 2.1 * _layer_rows(result)
_BEAMS: View = _draw_beams, lambda result: 0.4 + 2.3 * _beam_rows(result)
