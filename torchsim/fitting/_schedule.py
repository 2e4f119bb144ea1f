"""The stages of a fit. The numbers were tuned on random targets with seeds from 1000 up."""

from dataclasses import dataclass, replace

from torchsim.fitting._problem import FitProblem
from torchsim.solvers.driver._stages import Ramp, Stage
from torchsim.solvers.driver._trials import KEPT, Trial
from torchsim.solvers.driver._variables import StepSizes

DEFAULT_ITERATIONS = 300
_MOST_JACOBIAN_ENTRIES = 2**23  # a Gauss-Newton step then takes about a second
_SCHEDULED_SHARE = 0.7  # of a short run; the rest is for the stages that converge

# For the estimates of memory: the float64 numbers that are held for each of these.
_PER_JACOBIAN_ENTRY = 8
_PER_ATOM = 80
_PER_RESULT_ENTRY = 4
_FLOAT64_BYTES = 8

# A stage has converged when the error falls by less than this share.
_TOLERANCE = 0.0046  # 0.02 dB
_FIRST_TOLERANCE = 0.12  # 0.5 dB

# Adam's learning rates. The paper's model takes steps twice as long as the others.
_CHAIN_STEPS = StepSizes(phases=0.8, heights=0.08)
_OTHER_STEPS = StepSizes(phases=0.4, heights=0.04)
_LONGEST_STEPS = StepSizes(phases=1.0, heights=0.3)  # of L-BFGS


@dataclass(frozen=True, eq=False)
class FitStage(Stage):
    """Each one begins from the point that the last one reached."""

    trials: tuple[Trial, ...] = (KEPT,)
    cooling: float = 0.02  # that is, none beyond the `step_ramp`
    reward: Ramp = (0.0, 0.0)  # for the power that arrives in the target's pattern
    constrained: bool = True  # whether `min_efficiency` applies
    fixes_atoms: bool = False  # each iteration fixes more atoms in their states


def _jacobian_entries(problem: FitProblem) -> int:
    """2KM real residuals by LN angles."""
    return 2 * problem.target[0].numel() * problem.limits.upper.size


def _takes_gauss_newton(problem: FitProblem) -> bool:
    return _jacobian_entries(problem) <= _MOST_JACOBIAN_ENTRIES


def working_bytes(problem: FitProblem) -> int:
    """An estimate of the peak memory for one item."""
    numbers = _PER_ATOM * problem.limits.upper.size
    if _takes_gauss_newton(problem) or problem.stack.is_discrete:  # both move one atom at a time
        numbers += _PER_JACOBIAN_ENTRY * _jacobian_entries(problem)
    of_stack = problem.stack.hardware.bytes_per_drop(problem.limits, problem.channel, dense=True)
    return _FLOAT64_BYTES * numbers + of_stack


def kept_bytes(problem: FitProblem) -> int:
    """An estimate for one item's result: its design, its G and its history."""
    entries = problem.limits.upper.size + problem.target[0].numel() + DEFAULT_ITERATIONS
    return _FLOAT64_BYTES * _PER_RESULT_ENTRY * entries


def _shapes_move(problem: FitProblem) -> bool:
    return any(problem.limits.moving) and problem.geometry.morph_range > 0


def _adam_stages(problem: FitProblem) -> list[FitStage]:
    """The stack first learns to carry power, and then gives up as little of it as it must.

    A small error is easy to reach by letting almost no power through, and such a design is hard to
    leave.
    """
    sizes = _CHAIN_STEPS if problem.stack.has_papers_model else _OTHER_STEPS
    height = 0.0
    if _shapes_move(problem):
        height = min(sizes.heights, problem.geometry.morph_range / 2)
    sizes = sizes._replace(heights=height)
    carry = FitStage(
        "adam",
        iterations=12,
        step_sizes=sizes,
        step_ramp=(1, 0.4),
        row_penalty=(100, 100),
        reward=(1, 0.3),
        constrained=False,
    )
    match = replace(
        carry, iterations=10, step_ramp=(0.4, 0.05), reward=(0.3, 0.01), constrained=True
    )
    return [carry, match]


def _lbfgs_stage(sizes: StepSizes) -> FitStage:
    return FitStage(
        "lbfgs", DEFAULT_ITERATIONS, sizes, row_penalty=(1000, 1000), tolerance=_TOLERANCE
    )


def _phase_stage(problem: FitProblem) -> FitStage:
    """The phases alone, in float64."""
    stage = replace(_lbfgs_stage(StepSizes(phases=_LONGEST_STEPS.phases)), precise=True)
    if _takes_gauss_newton(problem):
        return replace(stage, method="gauss-newton")
    return stage


def _continuous_stages(problem: FitProblem) -> list[FitStage]:
    """Gauss-Newton finds an exact fit in a few steps. Where there is none, L-BFGS is faster."""
    sizes = _LONGEST_STEPS
    if not _shapes_move(problem):
        sizes = sizes._replace(heights=0.0)
    polish = _phase_stage(problem)
    try_for_exact = replace(polish, tolerance=_FIRST_TOLERANCE)
    return [try_for_exact, _lbfgs_stage(sizes), polish]


def _discrete_stages(problem: FitProblem) -> list[FitStage]:
    """The atoms are rounded in groups while the free ones make up for it, and then searched."""
    round_in_groups = replace(
        _phase_stage(problem), iterations=20, tolerance=None, fixes_atoms=True
    )
    anneal = FitStage("search", iterations=8, temperature=(0.3, 0.03), sweeps=3, rounded=True)
    descend = replace(
        anneal, iterations=DEFAULT_ITERATIONS, temperature=(0, 0), tolerance=_TOLERANCE
    )
    stages = [round_in_groups, anneal, descend]
    if _shapes_move(problem):
        bend = _lbfgs_stage(StepSizes(heights=_LONGEST_STEPS.heights))
        stages.append(replace(bend, rounded=True, precise=True))
    return stages


def schedule(problem: FitProblem, warm: bool, effort: float, limit: int) -> list[Stage]:
    """The stages in order; those of a set length grow with `effort`, within `limit` iterations.

    A `warm` start skips Adam, so that the design stays near it.
    """
    stages = []
    if not warm:
        stages += _adam_stages(problem)
    if problem.stack.is_discrete:
        stages += _discrete_stages(problem)
    else:
        stages += _continuous_stages(problem)
    scheduled = sum(stage.iterations for stage in stages if not stage.converges)
    factor = min(effort, _SCHEDULED_SHARE * limit / max(scheduled, 1))
    return [_stretched(stage, factor) for stage in stages]


def _stretched(stage: Stage, factor: float) -> Stage:
    if stage.converges:
        return stage
    return replace(stage, iterations=max(1, int(factor * stage.iterations)))
