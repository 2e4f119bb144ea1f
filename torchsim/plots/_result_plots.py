"""The views of one drop of a result."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

from torchsim._support import _checks as check
from torchsim._support._files import PathLike
from torchsim._support._runtime import one_torch_thread, plain_tensors
from torchsim.model._geometry import Geometry
from torchsim.model.atoms._table import AtomTable
from torchsim.plots._beam_views import beams_height, draw_beams
from torchsim.plots._figures import (
    COLOURS,
    axis_label,
    check_figure_path,
    literal,
    new_figure,
    panel_grid,
    save_figure,
    tidy,
)
from torchsim.plots._hardware_views import draw_spectrum, draw_states
from torchsim.plots._overlay import overlaid_convergence
from torchsim.problem._result import Result

_WIDTH = 12.0
_LAYER_COLUMNS = 6
_NARROWEST_STAGE = 0.02  # of the axis, to have room for its name
_LETTER_INCHES = 0.075

View = tuple[Callable[[FigureBase, Result, int], None], Callable[[Result], float]]


def plot_result(
    result: Result, path: PathLike | None = None, *, drop: int = 0, overwrite: bool = False
) -> Figure:
    """Draw the convergence, shapes, phases and beams of one drop, one under the other.

    The states of a table and the spectrum of a band follow, where the problem has them.

    Args:
        result: A result of `optimize`, `evaluate` or `load_result`.
        path: If given, the figure is saved there. The suffix picks PNG, PDF or SVG.
        drop: The drop to show, counted from 0.
        overwrite: Replace the file if it exists.

    Returns:
        The matplotlib figure.

    Example:
        >>> from torchsim import Geometry, Problem, optimize, sample_channels
        >>> result = optimize(Problem(Geometry(layers=2), sample_channels(1)), max_iterations=0)
        >>> len(plot_result(result).subfigs)
        4
    """
    check.instance("result", result, Result)
    problem = result.problem
    stack = [_SHAPES, _PHASES] if problem.stack.model._has_stack else []
    views = [_CONVERGENCE, *stack, _BEAMS]
    views += [_STATES] * isinstance(problem.atom, AtomTable)
    views += [_SPECTRUM] * (problem.stack.subcarriers > 1)
    return _plot(views, result, path, drop, overwrite)


def plot_convergence(
    result: Result | Sequence[Result] | Mapping[str, Result],
    path: PathLike | None = None,
    *,
    drop: int = 0,
    overwrite: bool = False,
) -> Figure:
    """The objective by iteration, of one drop and on average, with the solver's stages.

    Args:
        result: A result of `optimize`, `evaluate` or `load_result`. Several results with the same
            objective are drawn in one panel, without the stages: a list, or a dict by label.
        path: If given, the figure is saved there. The suffix picks PNG, PDF or SVG.
        drop: The drop to show, counted from 0.
        overwrite: Replace the file if it exists.

    Returns:
        The matplotlib figure.
    """
    if not isinstance(result, list | tuple | Mapping):
        return _plot([_CONVERGENCE], result, path, drop, overwrite, width=5.5)  # type: ignore[arg-type]
    check_figure_path(path, overwrite)
    return save_figure(overlaid_convergence(result, drop), path, overwrite)


def plot_shapes(
    result: Result, path: PathLike | None = None, *, drop: int = 0, overwrite: bool = False
) -> Figure:
    """Each layer's surface in 3D.

    Args:
        result: A result of `optimize`, `evaluate` or `load_result`.
        path: If given, the figure is saved there. The suffix picks PNG, PDF or SVG.
        drop: The drop to show, counted from 0.
        overwrite: Replace the file if it exists.

    Returns:
        The matplotlib figure.
    """
    return _plot([_SHAPES], result, path, drop, overwrite)


def plot_phases(
    result: Result, path: PathLike | None = None, *, drop: int = 0, overwrite: bool = False
) -> Figure:
    """Each layer's phase map.

    Args:
        result: A result of `optimize`, `evaluate` or `load_result`.
        path: If given, the figure is saved there. The suffix picks PNG, PDF or SVG.
        drop: The drop to show, counted from 0.
        overwrite: Replace the file if it exists.

    Returns:
        The matplotlib figure.
    """
    return _plot([_PHASES], result, path, drop, overwrite)


def plot_beams(
    result: Result, path: PathLike | None = None, *, drop: int = 0, overwrite: bool = False
) -> Figure:
    """Each stream's power by direction, with the users and probes marked, for up to 16 users.

    For users at points, it shows each stream's field over a plane through its user instead.

    Args:
        result: A result of `optimize`, `evaluate` or `load_result`.
        path: If given, the figure is saved there. The suffix picks PNG, PDF or SVG.
        drop: The drop to show, counted from 0.
        overwrite: Replace the file if it exists.

    Returns:
        The matplotlib figure.
    """
    return _plot([_BEAMS], result, path, drop, overwrite)


def plot_states(
    result: Result, path: PathLike | None = None, *, drop: int = 0, overwrite: bool = False
) -> Figure:
    """The table's S21 at the carrier, and how many atoms of each layer use each state.

    Args:
        result: A result of `optimize`, `evaluate` or `load_result`, with an `AtomTable`.
        path: If given, the figure is saved there. The suffix picks PNG, PDF or SVG.
        drop: The drop to show, counted from 0.
        overwrite: Replace the file if it exists.

    Returns:
        The matplotlib figure.
    """
    return _plot([_STATES], result, path, drop, overwrite)


def plot_spectrum(
    result: Result, path: PathLike | None = None, *, drop: int = 0, overwrite: bool = False
) -> Figure:
    """The rates against frequency: their sum, and each user's.

    Args:
        result: A result of `optimize`, `evaluate` or `load_result`, with several subcarriers.
        path: If given, the figure is saved there. The suffix picks PNG, PDF or SVG.
        drop: The drop to show, counted from 0.
        overwrite: Replace the file if it exists.

    Returns:
        The matplotlib figure.
    """
    return _plot([_SPECTRUM], result, path, drop, overwrite, width=7.0)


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


def _draw_convergence(figure: FigureBase, result: Result, drop: int) -> None:
    axes = figure.add_subplot()
    history = result.history.cpu().numpy()
    axes.plot(history[drop], color=COLOURS[0], marker="o", markevery=[-1], label=f"Drop {drop}")
    if len(history) > 1:
        mean = f"Mean of {len(history)} drops"
        axes.plot(history.mean(0), "--s", color=COLOURS[1], markevery=[-1], label=mean)
    problem = result.problem
    objective = result.problem.criterion
    tidy(axes, "Iteration", axis_label(objective.label))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _mark_stages(axes, result)
    axes.legend(
        frameon=False, loc="upper right" if objective.structure.saves_power else "lower right"
    )
    terms = [f"sum rate {result.sum_rate[drop]:.2f} bit/s/Hz"] * (not objective.structure.one_user)
    if not objective.structure.is_sum_rate:
        terms.insert(0, f"{objective.label} {history[drop, -1]:.2f}")
    if result.power_gain[drop].isfinite():
        terms.append(f"power gain {result.power_gain[drop]:.2f}")
    figure.suptitle(literal(f"{problem.stack.label}: {', '.join(terms)}"), wrap=True)


def _mark_stages(axes: Axes, result: Result) -> None:
    """The curve shows the best design so far, so it is flat while a stage explores others."""
    end = result.history.shape[1] - 1
    stages = [stage for stage in result.stages if stage[1] < end]
    if len(stages) < 2:
        return
    ends = [first for _, first in stages[1:]] + [end]
    for index, ((name, first), last) in enumerate(zip(stages, ends, strict=True)):
        if index % 2:
            axes.axvspan(first, last, color="0.5", alpha=0.1, linewidth=0)
        share = (last - first) / end
        if share > _NARROWEST_STAGE:
            fits = share * axes.figure.bbox.width / axes.figure.dpi > _LETTER_INCHES * len(name)
            axes.text(
                (first + last) / 2, 1.02, literal(name), transform=axes.get_xaxis_transform(),
                rotation=0 if fits else 90, ha="center", va="bottom", fontsize=8, color="0.35",
            )  # fmt: skip
    axes.set_xlabel("Iteration (the best design so far; bands are the solver's stages)")


def draw_surfaces(figure: FigureBase, geometry: Geometry, morph: np.ndarray, columns: int) -> None:
    """One 3D panel for each layer of `morph` [L, N]."""
    x, z = geometry.atom_xz().numpy().T.reshape(2, *geometry.atoms[::-1])
    reach = float(max(geometry.morph_range, np.abs(morph).max())) or 0.5
    colours = ScalarMappable(Normalize(-reach, reach), "viridis")
    panels = panel_grid(figure, len(morph), columns, projection="3d", computed_zorder=False)
    for layer, (axes, y) in enumerate(zip(panels, morph.reshape(-1, *x.shape), strict=True)):
        shading = {"cmap": colours.cmap, "norm": colours.norm}
        if min(x.shape) > 1:
            axes.plot_surface(x, z, y, edgecolor="0.25", linewidth=0.2, alpha=0.85, **shading)
        axes.scatter(x, z, y, c=y.ravel(), s=min(9, 400 / y.size), depthshade=False, **shading)
        axes.set(zlim=(-reach, reach), zticks=[-reach, 0, reach], zticklabels=[])
        axes.set_title(f"Layer {layer}", fontsize=10, y=0.97)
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
    draw_phase_maps(figure, result.problem.geometry, result.phases[drop].cpu().numpy())


def draw_phase_maps(figure: FigureBase, geometry: Geometry, phases: np.ndarray) -> None:
    """One panel for each layer of `phases` [L, N]."""
    degrees = np.degrees(phases) % 360
    panels = panel_grid(figure, geometry.layers, _LAYER_COLUMNS)
    for layer, axes in enumerate(panels):
        grid = degrees[layer].reshape(geometry.atoms[::-1])
        image = axes.imshow(grid, cmap="twilight", vmin=0, vmax=360, origin="lower")
        axes.set_title(f"Layer {layer}", fontsize=10)
        axes.set(xlabel="Column (x)", ylabel="" if layer % _LAYER_COLUMNS else "Row (z)")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    ticks = range(0, 361, 90)
    figure.colorbar(image, ax=panels, label="Phase (°)", ticks=ticks, shrink=0.7, pad=0.02)
    figure.suptitle("Phases")


def _layer_rows(result: Result) -> int:
    return math.ceil(result.problem.geometry.layers / _LAYER_COLUMNS)


# Each view: how to draw it, and its height in inches.
_CONVERGENCE: View = _draw_convergence, lambda result: 3.4
_SHAPES: View = _draw_shapes, lambda result: 0.5 + 2.1 * _layer_rows(result)
_PHASES: View = _draw_phases, lambda result: 0.4 + 2.1 * _layer_rows(result)
_BEAMS: View = draw_beams, beams_height
_STATES: View = draw_states, lambda result: 3.8
_SPECTRUM: View = draw_spectrum, lambda result: 3.4
