"""What the driver climbs: the seam between it and `optimize`, `fit` and `maximize`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim.model.channels._channel import Channel
from torchsim.problem._constraints import Constraints
from torchsim.solvers.driver._incumbent import Offer
from torchsim.solvers.driver._multipliers import update_multipliers
from torchsim.solvers.driver._stages import Stage
from torchsim.solvers.driver._state import State
from torchsim.solvers.driver._trials import Trial
from torchsim.solvers.driver._variables import Variables


class Judgement(NamedTuple):
    """What a goal finds at B points."""

    value: Tensor  # [B] float64, less the cost of the constraints
    readings: Tensor  # as `State.readings`
    by_g: Sequence[Tensor]  # S for each stack, shaped like its G: d value = Σ Re Σ S·dG


class KernelRates(NamedTuple):
    """For a value that the search kernels have in closed form: a power sum of the rates."""

    work: Any  # their `RateWork`
    shares: Tensor  # [B, K]: the users' amplitudes


class Goal(ABC):
    """A smooth value of the stacks' G and its own variables, with constraints and an exact judge.

    Below, `g` has one G [B, F, K, M] for each stack.

    Attributes:
        variables: The stacks, and the layout of a point.
        channels: For each stack, the receivers whose G the goal reads. They are scaled so that
            float32 holds G.
        constraints: They read the first of the readings.
        state: The first point of each drop.
        start: The same points as an `Offer`.
        hold: The parts that take no steps.
        held_g: For all drops, if no stack can change at all.
    """

    variables: Variables
    channels: Sequence[tuple[Channel, ...]]
    constraints: Constraints
    state: State
    start: Offer
    hold: tuple[str, ...] = ()
    held_g: Sequence[Tensor] | None = None

    @abstractmethod
    def judge(self, state: State, g: Sequence[Tensor], x: Tensor, gradient: Tensor) -> Judgement:
        """At the points `x`. The derivatives by the goal's own variables go into `gradient`."""

    @abstractmethod
    def values(self, state: State, g: Sequence[Tensor], rows: slice) -> Tensor:
        """[..., rows] for each G [..., rows, F, K, M]: what a search over states maximises."""

    @abstractmethod
    def standing(self, state: State, penalised: bool) -> Tensor:
        """[B]: the value without multipliers, by which rows compare; one for a whole group."""

    @abstractmethod
    def offers(
        self, state: State, stage: Stage, evaluate: Callable[[State], Any], stale: bool
    ) -> Iterator[Offer]:
        """Scores for the valid points of `state`, and for any better ones that are easy to find.

        `evaluate` renews a state's readings, which `state` needs if it is `stale`.
        """

    @abstractmethod
    def temperature(self, state: State, engine: Any) -> Tensor:
        """[B]: the unit of a search's temperature."""

    def levels(self, state: State) -> Tensor:
        """[B, C]: the constrained measures, on the scale of `State.least`."""
        return self.constraints.levels(state.measures)

    def size(self, state: State) -> Tensor:
        """[B]: what a change of the standing is measured against."""
        return self.standing(state, penalised=False).abs()

    def atom_worth(self, state: State) -> Tensor:
        """[B]: about what one atom adds to the value. The costs of a stage scale with it."""
        return torch.full_like(state.value, 1 / self.atoms_per_layer)

    @property
    def atoms_per_layer(self) -> float:
        """As a mean over the stacks."""
        counts = [each.stack.geometry.atoms_per_layer for each in self.variables.stacks]
        return sum(counts) / len(counts)

    def update(self, state: State, stage: Stage, settling: bool) -> None:
        """After an iteration. `settling` tells that the steps follow the multipliers closely."""
        update_multipliers(state, self.levels(state), stiffen=settling)

    def begin_trial(  # noqa: B027
        self, x: Tensor, drop: Tensor, trial: Trial, random: np.random.Generator
    ) -> None:
        """Set the goal's own variables in the points `x` of these drops, as `trial.own` says."""

    def begin_iteration(self, state: State, stage: Stage, progress: float, engine: Any) -> None:  # noqa: B027
        """Before the driver's steps. For a method that the driver lacks, this takes the steps."""

    def freeze(self, gradient: Tensor) -> None:  # noqa: B027
        """Put zeros into `gradient` for single variables that must not change now."""

    def finished(self, best: Offer, stage: Stage) -> Tensor:
        """[B]: the drops that this stage cannot improve."""
        return torch.zeros_like(best.drop, dtype=torch.bool)

    def kernel_rates(self, state: State) -> KernelRates | None:
        """`None` unless the search kernels can compute the value of the goal's one stack."""
        return None

    def kernel_terms(self, state: State) -> Tensor:
        """The packed `Terms` for those kernels."""
        return state.terms


def flat_rows(state: State, g: Tensor, rows: slice) -> Tensor:
    """In `Goal.values`: for each item of `g.flatten(0, -4)`, the number of its row in `state`."""
    return torch.arange(state.size, device=g.device)[rows].repeat(g.shape[:-4].numel())
