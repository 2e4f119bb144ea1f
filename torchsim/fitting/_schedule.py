"""The stages of a fit. The numbers were tuned on random targets with seeds from 1000 up."""

from dataclasses import dataclass, replace

from torchsim.fitting._problem import FitProblem
from torchsim.solvers.driver._stages import Ramp, Stage
from torchsim.solvers.driver._trials import KEPT, Trial
from torchsim.solvers.driver._variables import StepSizes

DEFAULT_ITERATIONS = 300
_MOST_JACOBIAN_ENTRIES = 2**23  # a Gauss-Newton step then takes about a second
_SCHEDULED_SHARE = 0.7  # of a short run; the rest is for the stages that converge
_JACOBIAN_COPIES, _POINT_COPIES = 8, 80

_TOLERANCE, _FIRST_TOLERANCE = 0.0046, 0.12  # shares of the error: 0.02 dB and 0.5 dB
_SWEEPS = 3


@dataclass(frozen=True, eq=False)
class FitStage(Stage):
    """Each one begins from the point that the last one reached."""

    trials: tuple[Trial, ...] = (KEPT,)
    cooling: float = 0.02  # that is, none beyond the `step_ramp`
    reward: Ramp = (0.0, 0.0)  # for the power that arrives in the target's pattern
    constrained: bool = True  # whether `min_efficiency` applies
    fixes_atoms: bool = False  # each iteration fixes more atoms in their states


def _jacobian_entries(problem: FitProblem) -> int:
    return 2 * problem.target[0].numel() * problem.limits.upper.size


def working_bytes(problem: FitProblem) -> int:
    """An estimate of the peak memory for one item."""
    entries = _jacobian_entries(problem)
    needs_moves = problem.stack.controls.count is not None or entries <= _MOST_JACOBIAN_ENTRIES
    numbers = _JACOBIAN_COPIES * entries * needs_moves + _POINT_COPIES * problem.limits.upper.size
    return 8 * numbers + problem.stack.hardware.bytes_per_drop(
        problem.limits, problem.channel, dense=True
    )


def _stages(problem: FitProblem, warm: bool) -> list[FitStage]:
    phase, height = (0.8, 0.08) if problem.stack.hardware.model._is_chain else (0.4, 0.04)
    height = min(height, problem.geometry.morph_range / 2) * any(problem.limits.moving)
    # A small error is easy to reach by letting almost no power through, and hard to leave. So the
    # stack first learns to carry power, and then gives up as little of it as it must.
    adam = FitStage("adam", 10, StepSizes(0, phase, height), row_penalty=(100, 100))
    carry = replace(adam, iterations=12, step_ramp=(1, 0.4), reward=(1, 0.3), constrained=False)
    stages = [] if warm else [carry, replace(adam, step_ramp=(0.4, 0.05), reward=(0.3, 0.01))]
    sizes = StepSizes(phases=1.0, heights=0.3 if height else 0.0)
    lbfgs = FitStage(
        "lbfgs", DEFAULT_ITERATIONS, sizes, row_penalty=(1000, 1000), tolerance=_TOLERANCE
    )
    phases_only = replace(lbfgs, step_sizes=StepSizes(phases=1.0), precise=True)
    if _jacobian_entries(problem) <= _MOST_JACOBIAN_ENTRIES:
        phases_only = replace(phases_only, method="gauss-newton")
    if problem.stack.controls.count is None:
        # Gauss-Newton finds an exact fit in a few steps. Where there is none, L-BFGS is faster.
        return [*stages, replace(phases_only, tolerance=_FIRST_TOLERANCE), lbfgs, phases_only]
    search = FitStage("search", 8, temperature=(0.3, 0.03), sweeps=_SWEEPS, rounded=True)
    stages += [
        replace(phases_only, iterations=20, tolerance=None, fixes_atoms=True),
        search,
        replace(search, iterations=DEFAULT_ITERATIONS, temperature=(0, 0), tolerance=_TOLERANCE),
    ]
    bend = replace(lbfgs, step_sizes=StepSizes(heights=sizes.heights), rounded=True, precise=True)
    return [*stages, bend] if height else stages


def schedule(problem: FitProblem, warm: bool, effort: float, limit: int) -> list[Stage]:
    """The stages in order; those of a set length grow with `effort`, within `limit` iterations."""
    stages = _stages(problem, warm)
    scheduled = sum(stage.iterations for stage in stages if stage.tolerance is None)
    share = min(effort, _SCHEDULED_SHARE * limit / max(scheduled, 1))
    return [
        stage
        if stage.tolerance
        else replace(stage, iterations=max(1, int(share * stage.iterations)))
        for stage in stages
    ]
