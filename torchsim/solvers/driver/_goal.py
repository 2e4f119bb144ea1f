"""What the driver climbs: the seam between it and `optimize`, `fit` or any other user."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchsim.model.channels._channel import Channel
from torchsim.solvers.driver._incumbent import Offer
from torchsim.solvers.driver._multipliers import update_multipliers
from torchsim.solvers.driver._stages import Stage
from torchsim.solvers.driver._state import State
from torchsim.solvers.driver._variables import Variables


class Goal(ABC):
    """A smooth value of G and of its own variables, with constraints, and an exact judge.

    Attributes:
        setup: The stack.
        channels: Whose G the goal reads, scaled so that float32 holds them.
        variables: The layout of a point.
        state: The first point of each drop.
        start: The same points as an `Offer`.
        hold: The parts that take no steps.
        free: [B, L, N], the atoms whose angles may change now; `None` for all.
    """

    setup: Any
    channels: tuple[Channel, ...]
    variables: Variables
    state: State
    start: Offer
    hold: tuple[str, ...] = ()
    free: Tensor | None = None

    @abstractmethod
    def judge(self, state: State, g: Tensor, x: Tensor, gradient: Tensor) -> tuple[Tensor, ...]:
        """For G [B, F, K, M] at `x`: the value, the readings, and S with d value = Re Σ S·dG.

        The derivatives by the goal's own variables go into `gradient`.
        """

    @abstractmethod
    def values(self, state: State, g: Tensor, rows: slice) -> Tensor:
        """[..., rows] for G [..., rows, F, K, M]: what a search over states maximises."""

    @abstractmethod
    def levels(self, state: State) -> Tensor:
        """[B, C]: the constrained measures, on the scale of `State.least`."""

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

    def size(self, state: State) -> Tensor:
        """[B]: what a change of the standing is measured against."""
        return self.standing(state, penalised=False).abs()

    def atom_worth(self, state: State) -> Tensor:
        """[B]: about what one atom adds to the value. Penalties scale with it."""
        return torch.full_like(state.value, 1 / self.setup.geometry.atoms_per_layer)

    @abstractmethod
    def temperature(self, state: State, engine: Any) -> Tensor:
        """[B]: the unit of a search's temperature."""

    def update(self, state: State, stage: Stage, settling: bool) -> None:
        """After an iteration. `settling` tells that the steps follow the multipliers closely."""
        update_multipliers(state, self.levels(state), settling)

    def begin_iteration(self, state: State, stage: Stage, progress: float, engine: Any) -> None:  # noqa: B027
        """Before the driver's steps. For a method that the driver lacks, this takes the steps."""

    def finished(self, best: Offer, stage: Stage) -> Tensor:
        """[B]: the drops that this stage cannot improve."""
        return torch.zeros_like(best.drop, dtype=torch.bool)

    def kernel_terms(self, state: State) -> tuple[Any, Tensor] | None:
        """If the kernels have the value in closed form: their `RateWork`, and the users' shares."""
        return None
