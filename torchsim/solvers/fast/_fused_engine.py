"""The short cut for the plain case: whole iterations in one CPU kernel."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels._constants import MEMORY
from torchsim.kernels._fused import Fused
from torchsim.kernels._layout import aligned_zeros
from torchsim.kernels._search import run_sweeps
from torchsim.kernels._stack import Batch
from torchsim.kernels._steps import ADAM, GRADIENT, LBFGS, run_steps
from torchsim.model._propagation import StateSearch
from torchsim.model.diffraction._compiled import first_batch, laid_out
from torchsim.model.diffraction._gaps import passive_divisors
from torchsim.model.shapes._projection import ColumnProjection
from torchsim.solvers.driver._engine import Engine
from torchsim.solvers.driver._state import State
from torchsim.solvers.fast._link_goal import LinkGoal


class _Arrays(NamedTuple):
    """The parts of a `State` that the kernel uses."""

    x: np.ndarray
    value: np.ndarray
    readings: np.ndarray
    terms: np.ndarray
    penalty_weights: np.ndarray
    velocity: np.ndarray
    spread: np.ndarray
    pairs: np.ndarray
    curvatures: np.ndarray


def _batch(state: State) -> Batch:
    return Batch(state.drop.numpy(), state.divisors.numpy(), state.images.numpy())


class FusedEngine(Engine):
    """An `Engine` for one thread. Its kernels release the GIL."""

    def __init__(self, goal: LinkGoal) -> None:
        super().__init__(goal, compiled=True)
        problem, limits, length = goal.setup, goal.setup.limits, goal.variables.length
        layers, atoms = limits.upper.shape
        self._physics = laid_out(
            limits, goal.channels[0]._at(problem.stack.hardware.band, 0), problem.passive, length
        )
        self._rates, rows = goal.rate_work, limits.lateral_rows
        high, low = (side + (1 + layers) * atoms for side in (rows.high, rows.low))
        self._fused = Fused(
            levels=problem.stack.controls.count or 0,
            whole_layers=problem.architecture == "dsim",
            moves=np.array(limits.moving),
            bounds=ColumnProjection(limits, goal.state.x).kernel_bounds(length),
            row_atoms=np.stack([*np.divmod(high, atoms), *np.divmod(low, atoms)], 1).astype(
                np.uint32
            ),
            row_bounds=rows.bound.astype(np.float32),
            spare=aligned_zeros(4, *goal.state.x.shape[1:]),
            shares=np.zeros(MEMORY),
        )

    def equipped(self, state: State) -> State:
        _, divisors, images = map(torch.from_numpy, first_batch(*self._physics, state.size))
        return state._replace(divisors=divisors, images=images)

    def fix_shape(self, state: State) -> None:
        problem = self.goal.setup
        if problem.passive:
            heights = problem.limits.heights(self._variables.view(state.x, "morph").double())
            state.divisors.copy_(passive_divisors(problem.geometry, heights))

    def _steps(self, state: State, method: int, shaping: bool, sizes: Tensor, out: Tensor) -> None:
        arrays = _Arrays._make(getattr(state, name).numpy() for name in _Arrays._fields)
        parts = *self._physics, _batch(state), self._rates, self._fused, arrays
        run_steps(*parts, method, shaping, sizes.float().contiguous().numpy(), out.numpy())

    def gradient(self, state: State, shaping: bool = False) -> Tensor:
        gradients = torch.empty_like(state.x)
        self._steps(state, GRADIENT, shaping, state.x[0], gradients)
        return gradients

    def adam(self, state: State, rates: Tensor, shaping: bool) -> None:
        self._steps(state, ADAM, shaping, rates, state.x)

    def lbfgs(self, state: State, scales: Tensor, steps: int, shaping: bool) -> None:
        self._steps(state, LBFGS, shaping, scales.expand(steps, -1), state.x)

    def has_search_kernel(self, state: State) -> bool:
        return True

    def _search_in_kernel(self, state: State, search: StateSearch, rate_work: Any) -> None:
        heights = state.x[:, self._variables.rows["morph"]].contiguous().numpy()
        run_sweeps(*self._physics, _batch(state), heights, search, rate_work)
