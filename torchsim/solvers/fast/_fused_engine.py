"""The short cut for the paper's system: whole iterations in one CPU kernel."""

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
from torchsim.solvers.driver._stack_variables import StackVariables
from torchsim.solvers.driver._state import State
from torchsim.solvers.fast._link_goal import LinkGoal

_SPARE_POINTS = 4  # that the kernel's steps work in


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


def _lateral_places(layers: StackVariables) -> np.ndarray:
    """[lateral rows, 4]: the row and the column in a point of the high atom, then of the low."""
    rows = layers.limits.lateral_rows
    places = []
    for atom in (rows.high, rows.low):
        layer, column = np.divmod(atom, layers.stack.geometry.atoms_per_layer)
        places += [layers.height_slot.rows.start + layer, column]
    return np.stack(places, 1).astype(np.uint32)


class FusedEngine(Engine):
    """An `Engine` for one thread. Its kernels release the GIL."""

    def __init__(self, goal: LinkGoal) -> None:
        super().__init__(goal, compiled=True)
        stack = goal.problem.stack
        limits = stack.limits
        length = goal.variables.length
        channel = goal.problem.scaled_channel._at(stack.hardware.band, 0)
        rates = goal.kernel_rates(goal.state)
        assert rates is not None
        self._layers = goal.layers
        self._physics = laid_out(limits, channel, stack.passive, length)
        self._rate_work = rates.work
        self._fused = Fused(
            levels=stack.controls.count or 0,
            whole_layers=stack.architecture == "dsim",
            moves=np.array(limits.moving),
            bounds=ColumnProjection(limits, goal.state.x).kernel_bounds(length),
            row_atoms=_lateral_places(goal.layers),
            row_bounds=limits.lateral_rows.bound.astype(np.float32),
            spare=aligned_zeros(_SPARE_POINTS, *goal.state.x.shape[1:]),
            shares=np.zeros(MEMORY),
        )

    def equipped(self, state: State) -> State:
        batch = first_batch(*self._physics, state.size)
        return state._replace(
            divisors=torch.from_numpy(batch.divisors), images=torch.from_numpy(batch.images)
        )

    def fix_shape(self, state: State) -> None:
        stack = self._layers.stack
        if stack.passive:
            heights = stack.limits.heights(self._layers.heights(state.x).double())
            state.divisors.copy_(passive_divisors(stack.geometry, heights))

    def _steps(self, state: State, method: int, shaping: bool, sizes: Tensor, out: Tensor) -> None:
        """One step for each row of `sizes` [steps, R]. Only `GRADIENT` writes into `out`."""
        arrays = _Arrays._make(getattr(state, name).numpy() for name in _Arrays._fields)
        run_steps(
            *self._physics,
            _batch(state),
            self._rate_work,
            self._fused,
            arrays,
            method,
            shaping,
            sizes.float().contiguous().numpy(),
            out.numpy(),
        )

    def gradient(self, state: State, shaping: bool = False) -> Tensor:
        gradients = torch.empty_like(state.x)
        unused_sizes = state.x[0]  # of the right type, so that Numba compiles one kernel for all
        self._steps(state, GRADIENT, shaping, unused_sizes, gradients)
        return gradients

    def adam(self, state: State, learning_rates: Tensor, shaping: bool) -> None:
        self._steps(state, ADAM, shaping, learning_rates, state.x)

    def lbfgs(self, state: State, scales: Tensor, steps: int, shaping: bool) -> None:
        self._steps(state, LBFGS, shaping, scales.expand(steps, -1), state.x)

    def has_search_kernel(self, state: State) -> bool:
        return True

    def _run_search_kernel(
        self, state: State, stack: StackVariables, search: StateSearch, rate_work: Any
    ) -> None:
        heights = state.x[:, stack.height_slot.rows].contiguous().numpy()
        run_sweeps(*self._physics, _batch(state), heights, search, rate_work)
