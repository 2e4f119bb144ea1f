"""The general engine: any propagation model, objective and device, and shared variables."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsim.kernels._constants import MEMORY
from torchsim.problem._groups import grouped
from torchsim.problem._problem import Problem
from torchsim.solvers._level_search import search_levels
from torchsim.solvers._stepper import PLAIN_RULE, Evaluation, adam, lbfgs
from torchsim.solvers._variables import Variables
from torchsim.solvers.fast._evaluator import Evaluator
from torchsim.solvers.fast._state import Engine, State, first_row_size, split


@dataclass(frozen=True)
class _Groups:
    """A `Landscape` whose items are groups: the rows of all a group's drops, and their sum."""

    per_drop: Callable[[Tensor], Evaluation]
    variables: Variables
    drop_shape: torch.Size
    shaping: bool

    def evaluate(self, x: Tensor) -> Evaluation:
        value, gradient, sinr = self.per_drop(x.view(self.drop_shape))
        gradient = self.variables.tie(gradient).view(x.shape)
        return Evaluation(value.view(len(x), -1).sum(1), gradient, sinr.reshape(len(x), -1))

    def project(self, x: Tensor) -> Tensor:
        if self.shaping:
            self.variables.project(x.view(self.drop_shape))
        return x

    def free_part(self, x: Tensor, gradient: Tensor) -> Tensor:
        if self.shaping:
            self.variables.free_part(x.view(self.drop_shape), gradient.view(self.drop_shape))
        return gradient


class TorchEngine:
    """An `Engine`. With a `kernel`, that gives each drop's gradient, and torch only the steps."""

    adam_rule = PLAIN_RULE

    def __init__(
        self, problem: Problem, hold: tuple[str, ...] = (), kernel: Engine | None = None
    ) -> None:
        self._problem, self._hold, self._kernel = problem, hold, kernel
        geometry, self._group = problem.geometry, problem._group
        like = torch.zeros(0, dtype=torch.float32, device=problem.device)
        self._variables = Variables(problem.limits, problem.bits, like, problem.shared, self._group)
        sizes = [first_row_size(problem)] + [geometry.atoms_per_layer] * (2 * geometry.layers)
        self._row_sizes = like.new_tensor(sizes * self._group)

    def _evaluator(self, state: State, shaping: bool) -> Evaluator:
        return Evaluator(self._problem, self._variables, state, shaping, self._hold)

    def _landscape(self, state: State, shaping: bool) -> _Groups:
        def by_kernel(x: Tensor) -> Evaluation:
            assert self._kernel is not None
            at = state._replace(x=x, sinr=state.sinr.clone(), value=state.value.clone())
            gradient = self._kernel.gradient(at, shaping)
            return Evaluation(at.value, gradient, at.sinr)

        per_drop = self._evaluator(state, shaping) if self._kernel is None else by_kernel
        return _Groups(per_drop, self._variables, state.x.shape, shaping)

    def _by_group(self, rows: Tensor) -> Tensor:
        """A view of [B, R, ...] as [groups, R · drops of a group, ...]."""
        return rows.view(len(rows) // self._group, -1, *rows.shape[2:])

    def _keep(self, state: State, found: Evaluation) -> None:
        grouped(state.value, self._group)[:] = found.value[:, None] / self._group
        state.sinr.copy_(found.extra.view(state.sinr.shape))

    def gradient(self, state: State, shaping: bool) -> Tensor:
        found = self._landscape(state, shaping).evaluate(self._by_group(state.x))
        self._keep(state, found)
        return found.gradient.view(state.x.shape)

    def adam(self, state: State, rates: Tensor, shaping: bool) -> None:
        x, velocity, spread = map(self._by_group, (state.x, state.velocity, state.spread))
        rates = rates.to(x.device).repeat(1, self._group)
        landscape = self._landscape(state, shaping)
        self._keep(
            state, adam(landscape, x, velocity, spread, rates, self._row_sizes, self.adam_rule)
        )

    def lbfgs(self, state: State, scales: Tensor, steps: int, shaping: bool) -> None:
        x, scales = self._by_group(state.x), scales.to(state.x.device).repeat(self._group)
        # Only the stepper reads the pairs, so a group may lay them out in its own way.
        pairs = state.pairs.view(len(x), MEMORY, 2, *x.shape[1:])
        curvatures, landscape = state.curvatures[:: self._group], self._landscape(state, shaping)
        self._keep(state, lbfgs(landscape, x, pairs, curvatures, scales, steps))

    def search(self, state: State, slack: Tensor, scale: Tensor) -> None:
        if self._kernel is not None and "phases" not in self._problem.shared:
            self._kernel.search(state, slack, scale)
            return
        assert self._problem.bits is not None
        evaluator, phases = self._evaluator(state, False), split(self._problem, state.x)[1]
        judges = evaluator.value_at, evaluator.values_after
        for sweep in slack.to(state.x.device):
            allowed = scale[:, None, None] * sweep
            phases.copy_(search_levels(phases, self._problem.bits, *judges, allowed))
        self.gradient(state, False)
