"""The stages of a run. All numbers here were tuned on `sample_channels` seeds from 1000 up."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from torchsim.problem._problem import Problem

STEPS = 20  # gradient steps in one iteration
SWEEPS = 20  # per-atom sweeps in one iteration of a search
FINAL_ITERATIONS = 300  # the default limit of the last stage, which otherwise runs to convergence
_FINAL_RESERVE = 10
_HEIGHT_PACE = {"dsim": 0.05, "hsim": 0.07, "sfim": 0.12}  # wavelengths

Ramp = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Stage:
    """`pace` is the step of the amplitudes, phases and heights. Ramps are geometric."""

    method: Literal["adam", "lbfgs", "search"]
    iterations: int
    pace: tuple[float, float, float] = (0.0, 0.0, 0.0)
    cooling: Ramp = (1.0, 1.0)  # of Adam's pace, or the temperature of a search
    level_pull: Ramp = (0.0, 0.0)
    row_pull: Ramp = (0.0, 0.0)
    rounded: bool = False  # the phases are on their levels throughout
    scout: bool = False  # begins afresh; the best scout goes on
    shape: np.ndarray | None = None  # where a scout begins, if not at the start's shape
    scramble: bool = False  # a scout begins with random phases
    essential: bool = False  # keeps its share of a short run
    final: bool = False  # drops leave it as they converge

    @property
    def name(self) -> str:
        """For `Result.stages`."""
        if self.scout:
            return "trial starts"
        if self.method == "adam":
            return "rounding" if self.level_pull[0] else "Adam"
        return "L-BFGS" if self.method == "lbfgs" else "level search"


def _scout_shapes(problem: Problem) -> list[np.ndarray]:
    """Shapes in other basins than the flat one.

    Layers that alternately close up and open out, as a whole or in stripes, hold the narrowest
    gaps, which couple most strongly; no gradient path from the flat stack finds them all.
    """
    geometry, kinds = problem.geometry, problem.limits.kinds
    row, column = np.divmod(np.arange(geometry.atoms_per_layer), geometry.atoms[0])
    alternate = (-1.0) ** np.arange(geometry.layers, 0, -1)[:, None] * np.ones_like(row)
    if "shifting" in kinds:
        return [geometry.morph_range * sign * alternate for sign in (1, -1)]
    if "flexible" not in kinds or problem.passive:
        return []
    radius = (row - row.mean()) ** 2 + (column - column.mean()) ** 2
    bowl = np.abs(alternate) * (2 * radius / max(radius.max(), 1) - 1)
    stripes = [alternate * (-1.0) ** column, alternate * (-1.0) ** row]
    shapes = [bowl] if problem.architecture == "hsim" else stripes
    depth = geometry.morph_range
    if geometry.max_step is not None and problem.architecture == "sfim":
        return [min(depth, geometry.max_step / 2) * stripes[0], depth * alternate]
    return [depth * shape for shape in shapes]


def _climbing(problem: Problem, warm: bool, height: float) -> list[Stage]:
    flexible = problem.architecture == "sfim" and not problem.passive and height > 0
    pace = (0.012, 0.3 if flexible else 0.6, height)
    if problem.precoding == "diagonal":
        # Until the stack has nulled the interference, free powers would starve all but one user.
        pace = (0.0, pace[1] / 2, height / 2)
    scout = Stage("adam", 4, pace, (1.0, 0.7), row_pull=(30, 100), scout=True)
    scouts = [scout, *(replace(scout, shape=shape) for shape in _scout_shapes(problem))]
    if "flexible" in problem.limits.kinds and not problem.passive:
        # Where the gaps stay wide, a shape that changes slowly enough for the phases ends higher.
        scouts.append(replace(scout, pace=(*pace[:2], pace[2] / 5)))
    onward = 20
    if height == 0 or problem.architecture == "hsim":
        # Steps are cheap here, and the optima lie so close that only long scouts tell them apart.
        scouts += [replace(scout, scramble=True)] * (2 if height else 4)
        scouts, onward = [replace(each, iterations=12) for each in scouts], 12
    if warm:  # full steps would first throw away what the start has
        gentle = (pace[0], pace[1] / 2, pace[2] / 2)
        scouts[0] = replace(scouts[0], pace=gentle, cooling=(0.3, 1.0))
        if problem.architecture == "hsim":  # its best shape depends on the drop, so look afresh
            flat = np.zeros(problem.limits.upper.shape)
            scouts[1:] = [s if s.shape is not None else replace(s, shape=flat) for s in scouts[1:]]
        else:
            pace = gentle
    return [*scouts, Stage("adam", onward, pace, (1.0, 0.1), row_pull=(100, 1000))]


def plan(problem: Problem, warm: bool, effort: float, hot_search: bool) -> list[Stage]:
    """The stages in order. The last runs until each drop has converged."""
    limits, height = problem.limits, 0.0
    if any(limits.moving):
        height = 0.015 if problem.passive else _HEIGHT_PACE[problem.architecture]
        height = min(height, problem.geometry.morph_range / 2)
    # Where the shape in hand is only nearly valid or nearly scored, it is fixed before the end.
    inexact = height > 0 and (problem.passive or not limits.closed_form)
    stages, rounded = _climbing(problem, warm, height), problem.bits is not None
    polish = Stage("lbfgs", 3, (0.3, 0.0 if rounded else 1.0, 0.3 * (height > 0)), rounded=rounded)
    polish = replace(polish, row_pull=(3000, 3000))
    if problem.bits is not None:
        fineness = 4 / 2**problem.bits
        pace = (0.012, 0.3 * min(fineness, 1.0), 0.6 * height)
        anneal = Stage("adam", 10, pace, (1.0, 0.3), (0.2, 10.0), (1000, 1000), essential=True)
        search = Stage("search", 5, cooling=(0.22 * fineness**2, 0.035 * fineness**2), rounded=True)
        stages += [anneal, search] if hot_search else [anneal]
        if height > 0 and hot_search:
            compensate = Stage("adam", 4, (0.012, 0.0, 0.4 * height), (1.0, 0.3), rounded=True)
            compensate = replace(compensate, row_pull=(1000, 1000))
            stages += [compensate, replace(search, iterations=2, cooling=(search.cooling[1],) * 2)]
    if inexact:
        stages += [polish] if rounded or not limits.closed_form else []
        polish = replace(polish, pace=(*polish.pace[:2], 0.0))
    scaled = [replace(s, iterations=max(1, round(s.iterations * effort))) for s in stages]
    essential = inexact or rounded or problem.min_rate is not None
    return [*scaled, replace(polish, iterations=FINAL_ITERATIONS, essential=essential, final=True)]


def within(stages: list[Stage], limit: int) -> list[tuple[Stage, int]]:
    """Each stage with the iterations it may use.

    A short run is a long one cut off, except that each essential stage keeps up to a quarter, and
    the last stage up to a fifth, to settle the point that Adam was still shaking.
    """
    stages = [replace(stage, iterations=limit) if stage.final else stage for stage in stages]
    reserved, left = [], limit
    for stage in reversed(stages):
        most = _FINAL_RESERVE if stage.final else stage.iterations
        part = -(-limit // 4) if stage.essential else limit // 5 * stage.final
        share = min(most, part, max(left - 1, 0))
        reserved.append(share)
        left -= share
    allowed = []
    for stage, share in zip(stages, reversed(reserved), strict=True):
        extra = min(stage.iterations - share, left)
        left -= extra
        allowed.append((stage, share + extra))
    return [(stage, count) for stage, count in allowed if count]


def ramp(ends: Ramp, progress: np.ndarray | float) -> np.ndarray:
    return ends[0] * (ends[1] / ends[0] if ends[0] else 1.0) ** np.asarray(progress)
