"""The stages of a fit. The numbers were tuned on random targets with seeds from 1000 up."""

from dataclasses import dataclass, replace
from typing import Literal

from torchsim.fitting._problem import FitProblem
from torchsim.model.diffraction._model import Diffraction

STEPS = 20  # gradient steps in one iteration
DEFAULT_ITERATIONS = 300
_MOST_JACOBIAN_ENTRIES = 2**23  # a Gauss-Newton step then takes about a second
_SCHEDULED_SHARE = 0.7  # of a short run; the rest is for the stages that converge
_JACOBIAN_COPIES, _POINT_COPIES = 8, 80

Ramp = tuple[float, float]


@dataclass(frozen=True)
class Stage:
    """Ramps are geometric. A stage without `iterations` runs until an item has converged."""

    method: Literal["adam", "lbfgs", "gauss-newton", "search"]
    iterations: int | None = None
    phase_step: float = 0.0  # radians
    height_step: float = 0.0  # wavelengths
    cooling: Ramp = (1.0, 1.0)  # of Adam's steps, or the temperature of a search
    reward: Ramp = (0.0, 0.0)  # for the power that arrives in the target's pattern
    constrained: bool = True  # whether `min_efficiency` applies
    rounding: bool = False  # each iteration fixes more phases at their levels
    tolerance_db: float = 0.02  # over three iterations
    precise: bool = False  # in float64


def _jacobian_entries(problem: FitProblem) -> int:
    return 2 * problem.target[0].numel() * problem.limits.upper.size


def working_bytes(problem: FitProblem) -> int:
    """An estimate of the peak memory for one item."""
    entries = _jacobian_entries(problem)
    needs_moves = problem.bits is not None or entries <= _MOST_JACOBIAN_ENTRIES
    numbers = _JACOBIAN_COPIES * entries * needs_moves + _POINT_COPIES * problem.limits.upper.size
    return 8 * numbers + problem.model.bytes_per_drop(problem.limits, problem.channel)


def _stages(problem: FitProblem, warm: bool) -> list[Stage]:
    geometry, chain = problem.geometry, isinstance(problem.model, Diffraction)
    phase_step, height_step = (0.8, 0.08) if chain else (0.4, 0.04)
    height_step = min(height_step, geometry.morph_range / 2) * any(problem.limits.moving)
    # A small error is easy to reach by letting almost no power through, and hard to leave. So the
    # stack first learns to carry power, and then gives up as little of it as it must.
    carry = Stage("adam", 12, phase_step, height_step, (1.0, 0.4), (1.0, 0.3), constrained=False)
    trade = Stage("adam", 10, phase_step, height_step, (0.4, 0.05), (0.3, 0.01))
    stages = [] if warm else [carry, trade]
    lbfgs = Stage("lbfgs", None, 1.0, 0.3 * (height_step > 0))
    phases_only = Stage("gauss-newton", None, 1.0, precise=True)
    if _jacobian_entries(problem) > _MOST_JACOBIAN_ENTRIES:
        phases_only = replace(lbfgs, height_step=0.0, precise=True)
    if problem.bits is None:
        # Gauss-Newton finds an exact fit in a few steps. Where there is none, L-BFGS is faster.
        return [*stages, replace(phases_only, tolerance_db=0.5), lbfgs, phases_only]
    stages += [
        replace(phases_only, iterations=20, rounding=True),
        Stage("search", 8, cooling=(0.3, 0.03)),
        Stage("search", cooling=(0.0, 0.0)),
    ]
    return stages + [replace(lbfgs, phase_step=0.0, precise=True)] * (height_step > 0)


def schedule(problem: FitProblem, warm: bool, effort: float, limit: int) -> list[Stage]:
    """The stages in order; those of a set length grow with `effort`, within `limit` iterations."""
    stages = _stages(problem, warm)
    scheduled = sum(stage.iterations or 0 for stage in stages)
    share = min(effort, _SCHEDULED_SHARE * limit / max(scheduled, 1))
    return [
        replace(stage, iterations=stage.iterations and max(1, int(share * stage.iterations)))
        for stage in stages
    ]


def ramp(ends: Ramp, progress: float) -> float:
    return ends[0] * (ends[1] / ends[0]) ** progress if ends[0] else 0.0
