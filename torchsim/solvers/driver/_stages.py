"""What a stage of the driver is, and fitting stages into a limit on the iterations."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from torchsim.solvers.driver._trials import Trial
from torchsim.solvers.driver._variables import StepSizes

STEPS = 20  # gradient steps in one iteration
_FINAL_RESERVE = 10  # iterations: the most that a short run keeps for its last stage
_LAST_STEP = 0.02  # Adam's cooling ends this far past the stage, so its last step is not zero

Ramp = tuple[float, float]  # the first and the last value of a geometric change over a stage


class Cut(NamedTuple):
    """At the share `at` of a stage, each drop keeps its `keep` best trials only."""

    at: float
    keep: int
    margin: float = math.inf  # a trial that is behind by more than this share of its value goes too
    # The start is trusted if it gained less than this share, and no other trial stays beside it.
    trust_margin: float | None = None


@dataclass(frozen=True, eq=False)
class Stage:
    """Some iterations of one method.

    Attributes:
        method: The driver has the first three; a goal takes the steps of any other itself.
        iterations: Its length, or its limit if it has a `tolerance`.
        step_sizes: Adam's learning rates, or the longest steps of L-BFGS.
        cooling: The last share of an Adam stage, in which the steps shrink to zero.
        step_ramp: A further factor on Adam's steps.
        temperature: Of a search over the atoms' states.
        sweeps: Over the atoms, in one iteration of a search.
        level_penalty: The weight of the cost of angles between states.
        row_penalty: The weight of the cost of a shape that breaks `ShapeLimits.lateral_rows`.
        rounded: Atoms that have states are in them throughout, and take no gradient steps.
        precise: The work is in float64.
        trials: A new race begins with these; without any, the rows in hand go on.
        cuts: When the race drops trials.
        rematch: The race's winner must beat that of the last race. Else it replaces it.
        optional: It is left out for the drops whose start is trusted.
        essential: It keeps its share of a short run.
        tolerance: Drops leave the stage once they change by less than this share.
        revisits_best: A drop that converges under its best valid point goes on from that point.
    """

    method: Literal["adam", "lbfgs", "search", "gauss-newton"]
    iterations: int
    step_sizes: StepSizes = StepSizes()
    cooling: float = 0.5
    step_ramp: Ramp = (1.0, 1.0)
    temperature: Ramp = (0.0, 0.0)
    sweeps: int = 20
    level_penalty: Ramp = (0.0, 0.0)
    row_penalty: Ramp = (0.0, 0.0)
    rounded: bool = False
    precise: bool = False
    trials: tuple[Trial, ...] = ()
    cuts: tuple[Cut, ...] = ()
    rematch: bool = False
    optional: bool = False
    essential: bool = False
    tolerance: float | None = None
    revisits_best: bool = False

    @property
    def name(self) -> str:
        """For `Result.stages`."""
        if self.pulls_to_states:
            return "rounding"
        if self.method == "adam":
            return "trial starts" if len(self.trials) > 1 else "Adam"
        return "L-BFGS" if self.method == "lbfgs" else "level search"

    @property
    def shaping(self) -> bool:
        """Whether the shapes move."""
        return self.step_sizes.heights > 0

    @property
    def pulls_to_states(self) -> bool:
        return any(self.level_penalty)

    @property
    def converges(self) -> bool:
        """Whether it runs until each drop has converged, and not for a set length."""
        return self.tolerance is not None

    def step_factor(self, progress: np.ndarray) -> np.ndarray:
        """On Adam's steps, for the share `progress` of the stage."""
        cooled = np.minimum((1 + _LAST_STEP - progress) / self.cooling, 1)
        return cooled * ramp(self.step_ramp, progress)

    def cut_after(self, iteration: int) -> Cut | None:
        due = [cut for cut in self.cuts if math.ceil(cut.at * self.iterations) == iteration + 1]
        return due[-1] if due else None


class Allowance(NamedTuple):
    stage: Stage
    iterations: int  # that it may use


def within(stages: list[Stage], limit: int) -> list[Allowance]:
    """The stages that run within `limit` iterations.

    A short run is a long one cut off, except for what `_reserved` keeps for the later stages. Under
    a third of the full length, the races also have fewer trials.
    """
    scheduled = [stage for stage in stages if not stage.converges]
    last = stages[-1]
    counts = _reserved([*scheduled, last], limit)
    left = limit - sum(counts.values())
    for stage in scheduled:
        extra = min(stage.iterations - counts[stage], left)
        counts[stage] += extra
        left -= extra
    for_converging = counts[last] + left  # such stages share it, as each drop needs it
    share_of_full_run = limit / max(sum(stage.iterations for stage in scheduled), 1)
    allowed = []
    for stage in stages:
        iterations = for_converging if stage.converges else counts[stage]
        trials = stage.trials[: math.ceil(3 * share_of_full_run * len(stage.trials))]
        if iterations:
            allowed.append(Allowance(replace(stage, trials=trials), iterations))
    return allowed


def _reserved(stages: list[Stage], limit: int) -> dict[Stage, int]:
    """An essential stage keeps up to a quarter of the limit, and the last one up to a fifth.

    The last stage settles the point that Adam was still shaking. One iteration is left for the
    first stage.
    """
    counts = {}
    left = limit
    for stage in reversed(stages):
        wanted = math.ceil(limit / 4) if stage.essential else 0
        if stage is stages[-1]:
            wanted = min(max(wanted, limit // 5), _FINAL_RESERVE)
        counts[stage] = min(wanted, stage.iterations, max(left - 1, 0))
        left -= counts[stage]
    return counts


def ramp(ends: Ramp, progress: np.ndarray | float) -> np.ndarray:
    """first · (last / first)^progress, or 0 throughout if it begins at 0."""
    first, last = ends
    growth = last / first if first else 1.0
    return first * growth ** np.asarray(progress)
