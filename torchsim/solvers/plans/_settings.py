"""What a plan must know about a goal, and what follows from that for every stage."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

from torchsim.model.shapes._limits import ARCHITECTURES
from torchsim.problem._stack import Stack
from torchsim.solvers.driver._trials import trial_shapes

LOOSE_TOLERANCE = 15  # a factor where steps are slow, as the last 0.2% would take half the time

# Factors on the effort where there are many more optima than usual.
_DIAGONAL_EFFORT = 6.0  # the stack must also cancel the interference
_SHIFTING_EFFORT = 2.5  # each layer ends at one of its two limits
_FAIR_EFFORT = 2.5  # the weakest user counts


class Pace(Enum):
    """How much searching a run can afford."""

    QUICK = auto()  # a step takes microseconds, as in the fused kernel
    SLOW = auto()
    REFINING = auto()  # the start is the finished design for a similar problem
    GENTLE = auto()  # it is that for stiffer layers, and only short steps can improve it
    POLISHING = auto()  # it is so near the goal that Adam would only shake it


_RACES = {Pace.QUICK: 3, Pace.SLOW: 2, Pace.REFINING: 1, Pace.GENTLE: 1, Pace.POLISHING: 0}


@dataclass(frozen=True)
class PlanSettings:
    """Several stacks get one plan, which suits the most demanding of them.

    Attributes:
        stacks: Those of the goal.
        effort: As in `FastSolver`.
        tolerance: Of the last stage.
        pace: How much searching the run can afford.
        hold: A held shape is planned for as a rigid one, and held phases need no rounding.
        warm: The start is a learned or a given design.
        has_search_kernel: A hundred sweeps over the atoms are affordable.
        constrained: The goal has constraints.
        diagonal: The precoder sets only powers, so the stack must cancel the interference.
        fair: The value is that of the weakest user.
        shared: Drops share variables.
        hides: Some probes should hear as little as possible.
    """

    stacks: Sequence[Stack]
    effort: float = 1.0
    tolerance: float = 0.0
    pace: Pace = Pace.QUICK
    hold: tuple[str, ...] = ()
    warm: bool = False
    has_search_kernel: bool = False
    constrained: bool = False
    diagonal: bool = False
    fair: bool = False
    shared: bool = False
    hides: bool = False

    @property
    def races(self) -> int:
        """The most races; more than the usual effort adds one.

        So do states that a kernel can search: a table's uneven losses make more local optima.
        """
        has_quick_search = self.pace is Pace.SLOW and self.rounded and self.has_search_kernel
        extra = 1 if self.effort > 1 or has_quick_search else 0
        return min(_RACES[self.pace] + extra, _RACES[Pace.QUICK])

    @cached_property
    def total_effort(self) -> float:
        if self.cancels_interference:
            return self.effort * _DIAGONAL_EFFORT
        # A shared design has slower steps, and a shared DSIM shape gains nothing from more effort.
        if self.pace is not Pace.QUICK or self.phases_held or self.shared:
            return self.effort
        if self.architecture == "dsim":
            return self.effort * _SHIFTING_EFFORT
        if self.fair:
            return self.effort * _FAIR_EFFORT
        return self.effort

    def scaled(self, count: float) -> int:
        """Both the number of trials and their length grow with the root of the effort."""
        return max(1, round(count * math.sqrt(self.total_effort)))

    @property
    def phases_held(self) -> bool:
        return "phases" in self.hold

    @property
    def cancels_interference(self) -> bool:
        return self.diagonal and not self.phases_held

    @cached_property
    def moving_stacks(self) -> list[Stack]:
        if "morph" in self.hold:
            return []
        return [stack for stack in self.stacks if any(stack.limits.moving)]

    @property
    def moves(self) -> bool:
        return bool(self.moving_stacks)

    @property
    def only_own_variables(self) -> bool:
        """Nothing in the stacks changes, as when only a precoder is solved for."""
        return self.phases_held and not self.moves

    @property
    def architecture(self) -> str:
        """The most flexible one that moves."""
        names = (stack.architecture for stack in self.moving_stacks)
        return max(names, key=ARCHITECTURES.index, default="rsim")

    @property
    def longest_height_step(self) -> float:
        """Half the widest range, in wavelengths; 0 if nothing moves."""
        return max((stack.geometry.morph_range / 2 for stack in self.moving_stacks), default=0.0)

    @property
    def has_lateral_rows(self) -> bool:
        return not all(stack.limits.closed_form for stack in self.moving_stacks)

    @property
    def trial_shapes(self) -> int:
        """How many there are."""
        return max((len(trial_shapes(stack)) for stack in self.moving_stacks), default=0)

    @property
    def passive(self) -> bool:
        return any(stack.passive for stack in self.stacks)

    @property
    def resonant(self) -> bool:
        """See `Propagation.resonant`."""
        return any(stack.hardware.model.resonant for stack in self.stacks)

    @property
    def atoms(self) -> int:
        return sum(stack.limits.upper.size for stack in self.stacks)

    @property
    def rounded(self) -> bool:
        """Whether some atoms must end in their states."""
        return not self.phases_held and any(stack.is_discrete for stack in self.stacks)

    @property
    def coarseness(self) -> float:
        """The distance between states over that of 2 bits: 2 for 1 bit, and 0 without states."""
        if not self.rounded:
            return 0.0
        return max(stack.controls.spacing for stack in self.stacks) / (math.pi / 2)
