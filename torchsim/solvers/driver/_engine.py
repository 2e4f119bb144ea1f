"""The steps of the driver, for any goal, model, atom and device."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsim._support._tensors import has_values
from torchsim.kernels._constants import MEMORY
from torchsim.model._propagation import StateSearch
from torchsim.problem._groups import group_first, group_mean, grouped
from torchsim.solvers.driver._cascades import Cascades
from torchsim.solvers.driver._goal import Goal
from torchsim.solvers.driver._level_search import search_levels
from torchsim.solvers.driver._state import State
from torchsim.solvers.driver._stepper import PLAIN_RULE, AdamRule, Evaluation, adam, lbfgs

_KEPT_CASCADES = 3  # for the batch, its leading rows, and those with a fixed shape
_MOST_UNSCREENED_ATOMS = 64  # in a larger stack, the gradient tells well which move is worth trying


class Engine:
    """Every step leaves a state's `value` and `readings` current. Only `shaping` moves the shape.

    With `compiled`, the model, the projection and the search use CPU kernels where they can.
    """

    def __init__(self, goal: Goal, compiled: bool, rule: AdamRule = PLAIN_RULE) -> None:
        self.goal, self.compiled, self.adam_rule = goal, compiled, rule
        self._variables, self._group = goal.variables, goal.variables.group
        self._recent: deque[tuple[Tensor, torch.dtype, Cascades]] = deque(maxlen=_KEPT_CASCADES)

    def equipped(self, state: State) -> State:
        """A first state with the memory that this engine needs."""
        per_variable = self.adam_rule.per_variable
        return state._replace(spread=torch.zeros_like(state.x)) if per_variable else state

    def fix_shape(self, state: State) -> None:
        """Called when the shape has been changed from outside, and then stays."""

    def cascades(self, state: State, shaping: bool) -> Cascades:
        goal, heights = self.goal, self._variables.view(state.x, "morph")
        for drop, dtype, found in self._recent:
            same_rows = drop is state.drop and dtype == heights.dtype
            same_shape = found.fixed is not None and heights.is_cpu and found.fixed.equal(heights)
            if same_rows and (found.fixed is None if shaping else same_shape):
                return found
        fixed, shared = None if shaping else heights.clone(), self._variables.shared
        one_shape = "morph" in shared or (
            fixed is not None and has_values(fixed) and fixed.equal(group_first(fixed, self._group))
        )
        alike = self._group if one_shape and "phases" in shared else 1
        channels = [channel[state.drop] for channel in goal.channels]
        found = Cascades(goal.setup, channels, heights, fixed, alike, self.compiled)
        self._recent.append((state.drop, heights.dtype, found))
        return found

    def _landscape(self, state: State, shaping: bool) -> "_Groups":
        return _Groups(self.goal, state, self.cascades(state, shaping))

    def _by_group(self, rows: Tensor) -> Tensor:
        """A view of [B, R, ...] as [groups, R · drops of a group, ...]."""
        return rows.view(len(rows) // self._group, -1, *rows.shape[2:])

    def _keep(self, state: State, found: Evaluation) -> None:
        grouped(state.value, self._group)[:] = found.value[:, None] / self._group
        state.readings.copy_(found.extra.view(state.readings.shape))

    def gradient(self, state: State, shaping: bool = False) -> Tensor:
        """The gradient of the value, shaped like `x`."""
        found = self._landscape(state, shaping).evaluate(self._by_group(state.x))
        self._keep(state, found)
        return found.gradient.view(state.x.shape)

    def adam(self, state: State, rates: Tensor, shaping: bool) -> None:
        """Projected Adam steps with the learning rates [steps, R]."""
        x, velocity, spread = map(self._by_group, (state.x, state.velocity, state.spread))
        rates = rates.to(x).repeat(1, self._group)
        sizes = x.new_tensor(self._variables.row_sizes * self._group)
        landscape = self._landscape(state, shaping)
        self._keep(state, adam(landscape, x, velocity, spread, rates, sizes, self.adam_rule))

    def lbfgs(self, state: State, scales: Tensor, steps: int, shaping: bool) -> None:
        """Projected L-BFGS steps of at most `scales` [R], with one evaluation each."""
        x, scales = self._by_group(state.x), scales.to(state.x).repeat(self._group)
        # Only the stepper reads the pairs, so a group may lay them out in its own way.
        pairs = state.pairs.view(len(x), MEMORY, 2, *x.shape[1:])
        curvatures, landscape = state.curvatures[:: self._group], self._landscape(state, shaping)
        self._keep(state, lbfgs(landscape, x, pairs, curvatures, scales, steps))

    def has_search_kernel(self, state: State) -> bool:
        shared = "phases" in self._variables.shared
        usable = self.compiled and not shared and self.goal.kernel_terms(state) is not None
        return usable and self.cascades(state, False).has_search_kernel

    def search(self, state: State, slack: Tensor, scale: Tensor) -> None:
        """Sweeps over the atoms' states; a move may lose up to slack [sweeps, L, N] · scale [B]."""
        angles, controls = self._variables.view(state.x, "phases"), self.goal.setup.stack.controls
        if self.has_search_kernel(state):
            kernel_terms, levels = self.goal.kernel_terms(state), controls.levels(angles).flatten(1)
            assert kernel_terms is not None and controls.count is not None
            every_angle = controls.level_angles(torch.arange(controls.count), state.value)
            search = StateSearch(
                responses=controls.responses(every_angle[None, None])[0, 0, :, 0]
                .contiguous()
                .numpy(),
                moves=controls.moves(levels.shape[1]),
                screened=levels.shape[1] > _MOST_UNSCREENED_ATOMS,
                levels=levels.numpy(),
                share=kernel_terms[1].contiguous().numpy(),
                terms=state.terms.numpy(),
                slack=slack.flatten(1).double().numpy(),
                scale=scale.contiguous().numpy(),
            )
            self._search_in_kernel(state, search, kernel_terms[0])
            angles.copy_(controls.level_angles(levels, angles).view(angles.shape))
        else:
            judges = self.judges(state)
            for sweep in slack.to(state.x.device):
                angles.copy_(search_levels(angles, controls, *judges, scale[:, None, None] * sweep))
        self.gradient(state)

    def _search_in_kernel(self, state: State, search: StateSearch, rate_work: Any) -> None:
        self.cascades(state, False).search_states(search, rate_work)

    def judges(
        self, state: State
    ) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor, Tensor], Tensor]]:
        """`value_at` and `values_after` of `search_levels`."""
        goal, cascades = self.goal, self.cascades(state, False)
        sharing = self._group if "phases" in self._variables.shared else 1

        def value_at(angles: Tensor) -> Tensor:
            return group_mean(goal.values(state, cascades.values(angles), slice(None)), sharing)

        def values_after(angles: Tensor, trials: Tensor) -> Tensor:
            parts = [
                goal.values(state, g, rows) for rows, g in cascades.single_moves(angles, trials)
            ]
            return group_mean(torch.cat(parts, 3).movedim(3, 0), sharing).movedim(0, 1)

        return value_at, values_after


@dataclass(frozen=True)
class _Groups:
    """A `Landscape` whose items are groups: the rows of all a group's drops, and their sum."""

    goal: Goal
    state: State
    cascades: Cascades

    def evaluate(self, x: Tensor) -> Evaluation:
        goal, variables, cascades, groups = self.goal, self.goal.variables, self.cascades, len(x)
        shape, x = x.shape, x.view(self.state.x.shape)
        gradient, shaping = torch.zeros_like(x), cascades.fixed is None
        angles = variables.view(x, "phases")
        if "phases" in goal.hold and not shaping:
            if cascades.constant is None:
                cascades.constant = cascades.values(angles)
            value, readings, _ = goal.judge(self.state, cascades.constant, x, gradient)
        else:
            g, pullback = cascades(angles, variables.view(x, "morph"))
            value, readings, by_g = goal.judge(self.state, g, x, gradient)
            by_angle, by_height = pullback(by_g.to(g.dtype))
            variables.view(gradient, "phases").copy_(
                by_angle if goal.free is None else by_angle * goal.free
            )
            if shaping:
                variables.view(gradient, "morph").copy_(by_height)
            value = variables.penalised(value, x, gradient, self.state.penalty_weights, shaping)
        gradient = variables.tie(gradient).view(shape)
        if variables.group > 1:
            value, readings = value.view(groups, -1).sum(1), readings.reshape(groups, -1)
        return Evaluation(value, gradient, readings)

    def project(self, x: Tensor) -> Tensor:
        self.goal.variables.project(x.view(self.state.x.shape), self.cascades.fixed is None)
        return x

    def free_part(self, x: Tensor, gradient: Tensor) -> Tensor:
        point, slope = (part.view(self.state.x.shape) for part in (x, gradient))
        self.goal.variables.free_part(point, slope, self.cascades.fixed is None)
        return gradient
