"""Drawing each stream's power: by direction for distant users, and over a plane for near ones."""

import math
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import FigureBase

from torchsim.plots._beams import (
    AZIMUTHS,
    ZENITHS,
    Planes,
    beam_pattern,
    field_power,
    from_normal,
    path_angles,
    user_directions,
)
from torchsim.plots._figures import literal, panel_grid
from torchsim.problem._result import Result
from torchsim.problem._unsaved import UnsavedPropagation

_COLUMNS = 4
_MOST_USERS = 16
_FLOOR_DB = -30.0
_FIELD_CEILING_DB = 5.0  # the field near the stack can be far above that at a distant user
_FIELD_SAMPLES = 90
_MARKS: dict[str, Any] = {"color": "white", "edgecolors": "black", "clip_on": False, "zorder": 3}


def beams_height(result: Result) -> float:
    """In inches."""
    rows = math.ceil(min(result.problem.users, _MOST_USERS) / _COLUMNS)
    return 0.4 + 3.0 * rows if result.problem.channel.positions is not None else 1.2 + 5.0 * rows


def draw_beams(figure: FigureBase, result: Result, drop: int) -> None:
    problem = result.problem
    if isinstance(model := problem._model, UnsavedPropagation):
        text = f"No beams: the file holds only the name of the model {model.name}."
        figure.text(0.5, 0.5, literal(text), ha="center")
    elif problem.channel.positions is not None:
        _draw_fields(figure, result, drop)
    else:
        _draw_directions(figure, result, drop)


def _decibels(power: np.ndarray, reference: float) -> np.ndarray:
    return 10 * np.log10(np.maximum(power / (reference or 1), 1e-12))


def _panels(figure: FigureBase, result: Result, drop: int, title: str, **options: Any) -> list[Any]:
    users = result.problem.users
    figure.suptitle(title + f"; the first {_MOST_USERS} users" * (users > _MOST_USERS))
    panels = panel_grid(figure, min(users, _MOST_USERS), _COLUMNS, **options)
    for user, axes in enumerate(panels):
        axes.set_title(f"User {user}: {result.rates[drop, user]:.2f} bit/s/Hz", fontsize=10)
        if not result.served[drop, user]:
            axes.set_facecolor("0.93")
            axes.text(0.5, 0.5, "not served", transform=axes.transAxes, ha="center", va="center")
    return panels


def _mark_users(axes: Any, user: int, x: np.ndarray, y: np.ndarray, others: Any = True) -> None:
    others = (np.arange(len(x)) != user) & others
    axes.scatter(x[others], y[others], s=25, **_MARKS)
    axes.scatter(x[user], y[user], s=170, marker="*", **_MARKS)


def _draw_directions(figure: FigureBase, result: Result, drop: int) -> None:
    problem, design, served = result.problem[drop], result.design[drop], result.served[drop]
    azimuth, zenith = user_directions(problem)
    turn, tilt = from_normal(azimuth, zenith)
    # The half-space in front, and as much behind it as shows every user.
    reach = max(90, 30 * math.ceil(np.degrees(tilt.max()) / 30 - 1e-6))
    turns, tilts = np.linspace(0, 2 * math.pi, 91), np.linspace(0, reach, reach // 2 + 1)
    in_front = beam_pattern(problem, design, *path_angles(turns, np.radians(tilts)[:, None]))
    all_round = beam_pattern(problem, design)
    peak = max(in_front.max(), all_round.max())
    colours = ScalarMappable(Normalize(_FLOOR_DB, 0), "magma")
    shading = {"cmap": colours.cmap, "norm": colours.norm, "shading": "gouraud", "rasterized": True}
    upper, lower = figure.subfigures(2, 1, height_ratios=(3, 2), squeeze=False)[:, 0]

    where = "strongest path" if problem.channel.matrix is None else "best-fitting direction"
    title = (
        f"Beams around the normal (star: the user's {where}; dots: the other users')\n"
        "Rings are 30° apart; "
        + (
            "outside the dashed one is behind the last layer"
            if reach > 90
            else "the edge is at 90°"
        )
    )
    panels = _panels(upper, result, drop, title, projection="polar")
    for user, axes in enumerate(panels):
        axes.set_rgrids(range(30, reach + 1, 30), [""] * (reach // 30))
        axes.set_thetagrids(range(0, 360, 90), ["+x", "+z", "−x", "−z"], fontsize=8)
        axes.set_ylim(0, reach)
        axes.tick_params(axis="x", pad=-2)
        axes.grid(False)
        if served[user]:
            axes.pcolormesh(turns, tilts, _decibels(in_front[user], peak), **shading)
            axes.grid(color="0.8", linewidth=0.4, alpha=0.7)
            if reach > 90:
                axes.plot(turns, np.full_like(turns, 90), "--", color="0.85", linewidth=0.9)
            _mark_users(axes, user, turn, np.degrees(tilt))
    upper.colorbar(colours, ax=panels, label="Power (dB from peak)", pad=0.02)

    title = "Beams in all directions, by the channel's angles (a negative azimuth is in front)"
    panels = _panels(lower, result, drop, title)
    for user, axes in enumerate(panels):
        if served[user]:
            grid = np.degrees(AZIMUTHS), np.degrees(ZENITHS)
            axes.pcolormesh(*grid, _decibels(all_round[user], peak), **shading)
            _mark_users(axes, user, np.degrees(azimuth), np.degrees(zenith))
        axes.set(xlim=(-180, 180), xticks=range(-180, 181, 90), xlabel="Azimuth (°)")
        axes.set(ylim=(180, 0), yticks=range(0, 181, 45))
        axes.set_ylabel("" if user % _COLUMNS else "Zenith (°)")
    lower.colorbar(colours, ax=panels, label="Power (dB from peak)", pad=0.02)


def _draw_fields(figure: FigureBase, result: Result, drop: int) -> None:
    problem, design = result.problem[drop], result.design[drop]
    assert problem.channel.positions is not None
    geometry, positions = problem.geometry, problem.channel.positions[0].double().cpu().numpy()
    planes, depth = Planes.through(positions), positions[:, 1]
    half_layer = max(geometry.atoms) * geometry.atom_spacing / 2
    half_width = 1.3 * max(np.abs(planes.along).max(), half_layer, depth.max() / 4)
    along = np.linspace(-half_width, half_width, _FIELD_SAMPLES)
    nearest = min(geometry.morph_range + 0.5, depth.min())
    y = np.linspace(nearest, 1.4 * depth.max(), _FIELD_SAMPLES)
    strongest = field_power(problem, design, positions).diagonal().max()
    colours = ScalarMappable(Normalize(_FLOOR_DB, _FIELD_CEILING_DB), "magma")
    title = (
        "Each stream's field in a plane through its user (star; dots: other users in that plane)"
    )
    panels, fields = _panels(figure, result, drop, title), dict[float, np.ndarray]()
    for user, axes in enumerate(panels):
        offset = planes.offset[user]
        if result.served[drop, user]:
            if offset not in fields:
                fields[offset] = field_power(problem, design, planes.points(offset, along, y))
            axes.pcolormesh(
                along, y, _decibels(fields[offset][user], strongest), cmap=colours.cmap,
                norm=colours.norm, shading="gouraud", rasterized=True,
            )  # fmt: skip
            _mark_users(axes, user, planes.along, depth, planes.offset == offset)
        axes.set(
            xlim=along[[0, -1]], ylim=y[[0, -1]], xlabel=_across_label(planes, positions[user])
        )
        axes.set_ylabel("" if user % _COLUMNS else "y, from the last layer (λ)")
    label = "Power (dB from the strongest user's)"
    figure.colorbar(colours, ax=panels, label=label, pad=0.02, extend="max")


def _across_label(planes: Planes, position: np.ndarray) -> str:
    x, z = planes.across
    if abs(z) < 1e-6:
        return f"x (λ), at z = {position[2]:.3g}"
    if abs(x) < 1e-6:
        return f"z (λ), at x = {position[0]:.3g}"
    return f"{x:.2f} x {'−' if z < 0 else '+'} {abs(z):.2f} z (λ)"
