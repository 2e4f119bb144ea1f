"""What a stage of the driver is, and fitting stages into a limit on the iterations."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from torchsim.solvers.driver._trials import Trial

STEPS = 20  # gradient steps in one iteration
_FINAL_RESERVE = 10

Ramp = tuple[float, float]


class Cut(NamedTuple):
    """At this share of a stage, each drop keeps its best trials only."""

    at: float
    keep: int
    margin: float = math.inf  # a trial that is behind by more than this share of its value goes too
    # The start is trusted if it is behind by less than this share, and only one trial stays.
    trust_margin: float | None = None


@dataclass(frozen=True, eq=False)
class Stage:
    """`step_sizes` are those of the precoder, phases and heights. Ramps are geometric."""

    method: Literal["adam", "lbfgs", "search", "gauss-newton"]
    iterations: int
    step_sizes: tuple[float, float, float] = (0.0, 0.0, 0.0)
    cooling: float = 0.5  # the last share of an Adam stage, in which the steps shrink to zero
    step_ramp: Ramp = (1.0, 1.0)  # a further factor on Adam's steps
    temperature: Ramp = (0.0, 0.0)  # of a search
    sweeps: int = 20  # over the atoms, in one iteration of a search
    level_penalty: Ramp = (0.0, 0.0)  # weights of the penalty on angles between states
    row_penalty: Ramp = (0.0, 0.0)  # and of that on broken lateral rows
    rounded: bool = False  # the atoms are in their states throughout
    precise: bool = False  # in float64
    trials: tuple[Trial, ...] = ()  # a new race begins with these; else the rows in hand go on
    cuts: tuple[Cut, ...] = ()
    rematch: bool = False  # the race's limits are those of the last, whose winner it must beat
    optional: bool = False  # left out for the drops whose start is trusted
    essential: bool = False  # keeps its share of a short run
    tolerance: float | None = None  # drops leave the stage once they change by less than this share

    @property
    def name(self) -> str:
        """For `Result.stages`."""
        if self.level_penalty[0]:
            return "rounding"
        if self.method == "adam":
            return "trial starts" if len(self.trials) > 1 else "Adam"
        return "L-BFGS" if self.method == "lbfgs" else "level search"

    @property
    def shaping(self) -> bool:
        return self.step_sizes[2] > 0

    def step_factor(self, progress: np.ndarray) -> np.ndarray:
        return np.minimum((1.02 - progress) / self.cooling, 1) * ramp(self.step_ramp, progress)

    def cut_after(self, index: int) -> Cut | None:
        due = [cut for cut in self.cuts if math.ceil(cut.at * self.iterations) == index + 1]
        return due[-1] if due else None


def within(stages: list[Stage], limit: int) -> list[tuple[Stage, int]]:
    """Each stage with the iterations it may use.

    A short run is a long one cut off, except that each essential stage keeps up to a quarter, and
    the last stage up to a fifth, to settle the point that Adam was still shaking. Under a third of
    the full length, the races have fewer trials.
    """
    scheduled, last = [stage for stage in stages if stage.tolerance is None], stages[-1]
    part_run = limit / max(sum(stage.iterations for stage in scheduled), 1)
    counts, left = {}, limit
    for stage in reversed([*scheduled, last]):
        wanted = math.ceil(limit / 4) if stage.essential else 0
        if stage is last:
            wanted = min(max(wanted, limit // 5), _FINAL_RESERVE)
        counts[stage] = min(wanted, stage.iterations, max(left - 1, 0))
        left -= counts[stage]
    for stage in scheduled:
        extra = min(stage.iterations - counts[stage], left)
        counts[stage], left = counts[stage] + extra, left - extra
    allowed = []
    for stage in stages:  # those that converge share what is left, as each drop needs it
        count = counts[stage] if stage.tolerance is None else counts[last] + left
        trials = stage.trials[: math.ceil(3 * part_run * len(stage.trials))]
        allowed.append((replace(stage, trials=trials), count))
    return [(stage, count) for stage, count in allowed if count]


def ramp(ends: Ramp, progress: np.ndarray | float) -> np.ndarray:
    return ends[0] * (ends[1] / ends[0] if ends[0] else 1.0) ** np.asarray(progress)
