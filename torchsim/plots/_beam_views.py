"""Drawing each stream's power: by direction for distant users, and over a plane for near ones."""

import dataclasses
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
    drawn_problem,
    field_power,
    from_normal,
    path_angles,
    user_directions,
)
from torchsim.plots._figures import literal, panel_grid
from torchsim.problem._problem import Problem
from torchsim.problem._result import Result
from torchsim.problem._unsaved import UnsavedPropagation

_COLUMNS = 4
_MOST_USERS = 16
_FLOOR_DB = -30.0
_FIELD_CEILING_DB = 5.0  # the field near the stack can be far above that at a distant user
_FIELD_SAMPLES = 90
_MARKS: dict[str, Any] = {"color": "white", "edgecolors": "black", "clip_on": False, "zorder": 3}
_PROBE_MARKS = _MARKS | {"color": "#3ee6d6", "marker": "X", "s": 70, "label": "probes"}


def beams_height(result: Result) -> float:
    """In inches."""
    if isinstance(result.problem.stack.model, UnsavedPropagation):
        return 0.6
    rows = math.ceil(min(result.problem.users, _MOST_USERS) / _COLUMNS)
    return 0.4 + 3.0 * rows if result.problem.channel.positions is not None else 1.2 + 5.0 * rows


def draw_beams(figure: FigureBase, result: Result, drop: int) -> None:
    problem = result.problem
    if isinstance(model := problem.stack.model, UnsavedPropagation):
        text = f"No beams: the file holds only the name of the model {model.name}."
        figure.text(0.5, 0.5, literal(text), ha="center")
        return
    if (drawn := drawn_problem(problem)) is not problem:
        figure.supxlabel(f"The beams are computed as {drawn.stack.model.name}.", fontsize=9)
    draw = _draw_directions if problem.channel.positions is None else _draw_fields
    draw(figure, dataclasses.replace(result, problem=drawn), drop)


def _decibels(power: np.ndarray, reference: float) -> np.ndarray:
    return 10 * np.log10(np.maximum(power / (reference or 1), 1e-12))


def _panels(figure: FigureBase, result: Result, drop: int, title: str, **options: Any) -> list[Any]:
    users = result.problem.users
    name, idle = ("Stream", "not used") if _is_one_user(result) else ("User", "not served")
    figure.suptitle(title + f"; the first {_MOST_USERS} {name.lower()}s" * (users > _MOST_USERS))
    panels = panel_grid(figure, min(users, _MOST_USERS), _COLUMNS, **options)
    for user, axes in enumerate(panels):
        axes.set_title(f"{name} {user}: {result.rates[drop, user]:.2f} bit/s/Hz", fontsize=10)
        if not result.served[drop, user]:
            axes.set_facecolor("0.93")
            axes.text(0.5, 0.5, idle, transform=axes.transAxes, ha="center", va="center")
    return panels


def _is_one_user(result: Result) -> bool:
    return result.problem.criterion.structure.one_user


def _key(result: Result, users: str, probes: str = "crosses: probes") -> str:
    """The end of a title: what the marks mean."""
    marks = ["dots: the user's antennas" if _is_one_user(result) else users]
    marks += [probes] * (result.problem.probes is not None)
    over_band = ", as a mean over the band" if result.problem.stack.subcarriers > 1 else ""
    return f" ({'; '.join(marks)}){over_band}"


def _mark_users(
    axes: Any, result: Result, user: int, x: np.ndarray, y: np.ndarray, shown: Any = True
) -> None:
    """One user's streams belong to none of its antennas, so none gets the star."""
    own = (np.arange(len(x)) == user) & (not _is_one_user(result))
    axes.scatter(x[shown & ~own], y[shown & ~own], s=25, **_MARKS)
    axes.scatter(x[own], y[own], s=170, marker="*", **_MARKS)


def _draw_directions(figure: FigureBase, result: Result, drop: int) -> None:
    problem = result.problem[drop]
    design = result.design[drop]
    served = result.served[drop]
    azimuth, zenith = user_directions(problem)
    turn, tilt = from_normal(azimuth, zenith)
    probes = np.zeros((2, 0))
    if problem.probes is not None:
        probes = np.array(user_directions(problem, problem.probes))
    probe_turn, probe_tilt = from_normal(*probes)
    # The half-space in front, and as much behind it as shows every receiver.
    reach = max(90, 30 * math.ceil(np.degrees(max([*tilt, *probe_tilt])) / 30 - 1e-6))
    turns = np.linspace(0, 2 * math.pi, 91)
    tilts = np.linspace(0, reach, reach // 2 + 1)
    in_front = beam_pattern(problem, design, *path_angles(turns, np.radians(tilts)[:, None]))
    all_round = beam_pattern(problem, design)
    peak = max(in_front.max(), all_round.max())
    colours = ScalarMappable(Normalize(_FLOOR_DB, 0), "magma")
    shading = {"cmap": colours.cmap, "norm": colours.norm, "shading": "gouraud", "rasterized": True}
    upper, lower = figure.subfigures(2, 1, height_ratios=(3, 2), squeeze=False)[:, 0]

    where = "strongest path" if problem.channel.matrix is None else "best-fitting direction"
    key = _key(result, f"star: the user's {where}; dots: the other users'")
    edge = "outside the dashed one is behind the last layer" if reach > 90 else "the edge is at 90°"
    title = f"Beams around the normal{key}\nRings are 30° apart; {edge}"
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
            _mark_users(axes, result, user, turn, np.degrees(tilt))
            axes.scatter(probe_turn, np.degrees(probe_tilt), **_PROBE_MARKS)
    upper.colorbar(colours, ax=panels, label="Power (dB from peak)", pad=0.02)

    title = "Beams in all directions, by the channel's angles (a negative azimuth is in front)"
    panels = _panels(lower, result, drop, title)
    for user, axes in enumerate(panels):
        if served[user]:
            grid = np.degrees(AZIMUTHS), np.degrees(ZENITHS)
            axes.pcolormesh(*grid, _decibels(all_round[user], peak), **shading)
            _mark_users(axes, result, user, np.degrees(azimuth), np.degrees(zenith))
            axes.scatter(*np.degrees(probes), **_PROBE_MARKS)
        axes.set(xlim=(-180, 180), xticks=range(-180, 181, 90), xlabel="Azimuth (°)")
        axes.set(ylim=(180, 0), yticks=range(0, 181, 45))
        axes.set_ylabel("" if user % _COLUMNS else "Zenith (°)")
    lower.colorbar(colours, ax=panels, label="Power (dB from peak)", pad=0.02)


def _draw_fields(figure: FigureBase, result: Result, drop: int) -> None:
    problem = result.problem[drop]
    design = result.design[drop]
    assert problem.channel.positions is not None
    geometry = problem.geometry
    positions = problem.channel.positions[0].double().cpu().numpy()
    planes = Planes.through(positions)
    depth = positions[:, 1]
    probe_along, probe_y = _probes_in_plane(problem, planes, 1.3 * depth.max())
    farthest = max([*depth, *probe_y])
    widest = np.abs([*planes.along, *probe_along]).max()
    half_layer = max(geometry.atoms) * geometry.atom_spacing / 2
    half_width = 1.3 * max(widest, half_layer, farthest / 4)
    along = np.linspace(-half_width, half_width, _FIELD_SAMPLES)
    nearest = min(geometry.morph_range + 0.5, *depth, *probe_y)
    y = np.linspace(nearest, 1.4 * farthest, _FIELD_SAMPLES)
    strongest = field_power(problem, design, positions).max()
    colours = ScalarMappable(Normalize(_FLOOR_DB, _FIELD_CEILING_DB), "magma")
    through = "one antenna" if _is_one_user(result) else "its user"
    key = _key(result, "star; dots: other users in that plane", "crosses: probes, projected on it")
    title = f"Each stream's field in a plane through {through}{key}"
    panels = _panels(figure, result, drop, title)
    fields = dict[float, np.ndarray]()
    for user, axes in enumerate(panels):
        offset = planes.offset[user]
        if result.served[drop, user]:
            if offset not in fields:
                fields[offset] = field_power(problem, design, planes.points(offset, along, y))
            axes.pcolormesh(
                along, y, _decibels(fields[offset][user], strongest), cmap=colours.cmap,
                norm=colours.norm, shading="gouraud", rasterized=True,
            )  # fmt: skip
            _mark_users(axes, result, user, planes.along, depth, planes.offset == offset)
            axes.scatter(probe_along, probe_y, **_PROBE_MARKS)
        axes.set(
            xlim=along[[0, -1]], ylim=y[[0, -1]], xlabel=_across_label(planes, positions[user])
        )
        axes.set_ylabel("" if user % _COLUMNS else "y, from the last layer (λ)")
    label = "Power (dB from the strongest receiver's)"
    figure.colorbar(colours, ax=panels, label=label, pad=0.02, extend="max")


def _probes_in_plane(problem: Problem, planes: Planes, far: float) -> tuple[np.ndarray, np.ndarray]:
    """Their places across the stack and along y. A distant one is put `far` in its direction."""
    if problem.probes is None:
        return np.zeros(0), np.zeros(0)
    if problem.probes.positions is not None:
        x, y, z = problem.probes.positions[0].double().cpu().numpy().T
    else:
        turn, tilt = from_normal(*user_directions(problem, problem.probes))
        x, z = far * np.sin(tilt) * [np.cos(turn), np.sin(turn)]
        y = (far * np.cos(tilt)).clip(min=problem.geometry.morph_range + 0.5)
    return x * planes.across[0] + z * planes.across[1], y


def _across_label(planes: Planes, position: np.ndarray) -> str:
    x, z = planes.across
    if abs(z) < 1e-6:
        return f"x (λ), at z = {position[2]:.3g}"
    if abs(x) < 1e-6:
        return f"z (λ), at x = {position[0]:.3g}"
    return f"{x:.2f} x {'−' if z < 0 else '+'} {abs(z):.2f} z (λ)"
