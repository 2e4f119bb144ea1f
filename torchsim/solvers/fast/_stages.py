"""What a stage of the fast solver is, and fitting stages into a limit on the iterations."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from torchsim.solvers.fast._trials import Trial

STEPS = 20  # gradient steps in one iteration
SWEEPS = 20  # per-atom sweeps in one iteration of a search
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
    """`step_sizes` are those of the amplitudes, phases and heights. Ramps are geometric."""

    method: Literal["adam", "lbfgs", "search"]
    iterations: int
    step_sizes: tuple[float, float, float] = (0.0, 0.0, 0.0)
    cooling: float = 0.5  # the last share of an Adam stage, in which the steps shrink to zero
    temperature: Ramp = (0.0, 0.0)  # of a search
    level_pull: Ramp = (0.0, 0.0)  # weights of the penalty on phases between levels
    row_pull: Ramp = (0.0, 0.0)  # and of that on broken lateral rows
    rounded: bool = False  # the phases are on their levels throughout
    trials: tuple[Trial, ...] = ()  # a new race begins with these; else the rows in hand go on
    cuts: tuple[Cut, ...] = ()
    optional: bool = False  # left out for the drops whose start is trusted
    essential: bool = False  # keeps its share of a short run
    final: bool = False  # drops leave it as they converge

    @property
    def name(self) -> str:
        """For `Result.stages`."""
        if self.level_pull[0]:
            return "rounding"
        if self.method == "adam":
            return "trial starts" if len(self.trials) > 1 else "Adam"
        return "L-BFGS" if self.method == "lbfgs" else "level search"

    @property
    def shaping(self) -> bool:
        return self.step_sizes[2] > 0

    def step_factor(self, progress: np.ndarray) -> np.ndarray:
        return np.minimum((1.02 - progress) / self.cooling, 1)

    def cut_after(self, index: int) -> Cut | None:
        due = [cut for cut in self.cuts if math.ceil(cut.at * self.iterations) == index + 1]
        return due[-1] if due else None


def within(stages: list[Stage], limit: int) -> list[tuple[Stage, int]]:
    """Each stage with the iterations it may use.

    A short run is a long one cut off, except that each essential stage keeps up to a quarter, and
    the last stage up to a fifth, to settle the point that Adam was still shaking. Under a third of
    the full length, the races have fewer trials.
    """
    part_run = limit / sum(stage.iterations for stage in stages if not stage.final)
    stages = [
        replace(stage, iterations=limit)
        if stage.final
        else replace(stage, trials=stage.trials[: math.ceil(3 * part_run * len(stage.trials))])
        for stage in stages
    ]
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
