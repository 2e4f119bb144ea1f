"""The goal of `maximize`, for the one driver.

    value = f / unit_f − cost(c / unit_c),

for a user's function f and constraints c. `_probe` measures the units, and `_units` follows them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels._constants import TWO_PI
from torchsim.maximizing._constraints import UserConstraints
from torchsim.maximizing._free import FreeVariables, free_blocks
from torchsim.maximizing._function import Inputs, Outputs, StackFunction
from torchsim.maximizing._probe import UnitProbe
from torchsim.maximizing._units import Units, usable
from torchsim.model.shapes._projection import valid_shape
from torchsim.problem._constraints import Constraints, Terms
from torchsim.solvers.driver._engine import Engine
from torchsim.solvers.driver._goal import Goal, Judgement, flat_rows
from torchsim.solvers.driver._incumbent import Offer
from torchsim.solvers.driver._multipliers import still_pressing
from torchsim.solvers.driver._stages import Stage
from torchsim.solvers.driver._state import State
from torchsim.solvers.driver._trials import Trial
from torchsim.solvers.driver._variables import Variables

_SIZE_IN_UNITS = 2.0  # a sum rate is about this many of its units
_STANDSTILL = 0.1  # of the tolerance: after one iteration that gains less, no patience is needed


class Point(NamedTuple):
    """A design for B drops, in double precision."""

    angles: Sequence[Tensor]  # for each stack: [B, L, N]
    morph: Sequence[Tensor]  # the same
    free: Mapping[str, Tensor]


def variables_of(function: StackFunction, compiled: bool = False) -> Variables:
    return Variables(function.stacks, free_blocks(function.first_free), compiled=compiled)


class FunctionGoal(Goal):
    """Its readings are c / unit_c, and then f itself. Offers are judged in float64.

    Args:
        first: The start of the first run, which sets the free variables' scales and the units in
            which all restarts measure a shortfall.

    Attributes:
        probe: It tells how the functions change near a point.
        met_nan: [drops]: the last stage ended at a point where the function is not a number.
    """

    def __init__(self, function: StackFunction, first: Point, compiled: bool) -> None:
        self._function = function
        self.variables = variables_of(function, compiled)
        self._free = FreeVariables(first.free, self.variables)
        self._first_free = first.free
        self._every_drop = torch.arange(function.drops, device=function.device)

        # The steps see channels whose largest value is 1, so that float32 holds G.
        self.channels = []
        self._channel_sizes = []
        for channel in function.channels:
            size = channel.values.abs().flatten(1).amax(1, keepdim=True)
            size = torch.where(size > 0, size, 1)
            self.channels.append((channel.scaled(1 / size),))
            self._channel_sizes.append(size[..., None, None])

        inputs = self.inputs(first, self._every_drop)
        self.probe = UnitProbe(function, inputs, self._free.sizes)
        self._first_units = usable(self.probe.units(inputs, self._every_drop))
        self.constraints = Constraints([UserConstraints(self._first_units.constraints)])
        self.begin_at(first)

    def begin_at(self, start: Point) -> None:
        """For a run of the driver."""
        x = self._packed(start, self._every_drop)
        self._free.leave_zero(x)
        demand = self.constraints.demand()
        self.state = State.at(x, demand, scale=torch.ones_like(demand.least), extras=1)
        self.start = self._offer(start, self._every_drop)
        self.met_nan = torch.zeros_like(self._every_drop, dtype=torch.bool)
        self._stands_still = torch.zeros_like(self.met_nan)
        self._units = Units(self._first_units)
        self._most_trials = 1

    def _packed(self, point: Point, drop: Tensor) -> Tensor:
        x = self.variables.zeros(len(drop), like=point.angles[0])
        for stack, angles, morph in zip(
            self.variables.stacks, point.angles, point.morph, strict=True
        ):
            stack.put(x, angles, morph)
        self._free.put(x, drop, point.free)
        return x

    def unpacked(self, x: Tensor, drop: Any = slice(None)) -> Point:
        """The points `x` as they are."""
        stacks = self.variables.stacks
        return Point(
            angles=[stack.angles(x).double() for stack in stacks],
            morph=[stack.heights(x).double() for stack in stacks],
            free=self._free.values(x, drop),
        )

    def inputs(self, point: Point, drop: Tensor) -> Inputs:
        """In float64 throughout."""
        return Inputs(self._function.cascades(point.angles, point.morph, drop), point.free)

    def _step_inputs(self, g: Sequence[Tensor], x: Tensor, drop: Tensor) -> Inputs:
        """From the G of `channels`, as the steps have it."""
        true_g = [part * size[drop] for part, size in zip(g, self._channel_sizes, strict=True)]
        return Inputs(true_g, self._free.values(x, drop))

    def judge(self, state: State, g: Sequence[Tensor], x: Tensor, gradient: Tensor) -> Judgement:
        drop = state.drop
        inputs = self._step_inputs(g, x, drop).map(Tensor.requires_grad_)
        with torch.enable_grad():
            found = self._function(inputs, drop)

        # Autograd passes through the user's functions alone. It begins from the value's slopes by
        # f and by c, which are 1 / unit_f and push / unit_c.
        value_unit = self._units.value[drop]
        value = found.value / value_unit
        outputs = [found.value]
        by_outputs = [value_unit.reciprocal()]
        readings = found.value.detach()[:, None]
        if self.constraints.count:
            units = self._units.constraints[drop]
            measures = found.constraints / units
            cost, push = self.constraints.penalty(measures, Terms.of(state.terms))
            value = value - cost
            outputs.append(found.constraints)
            by_outputs.append(push / units)
            readings = torch.cat([measures, readings], 1)
        slopes = torch.autograd.grad(outputs, inputs.tensors(), by_outputs, materialize_grads=True)

        by_true_g = slopes[: len(g)]
        self._free.pull_back(
            x, drop, dict(zip(inputs.free, slopes[len(g) :], strict=True)), gradient
        )
        by_g = [
            (slope.conj() * size[drop]).nan_to_num(0, 0, 0)  # autograd's gradient is S*
            for slope, size in zip(by_true_g, self._channel_sizes, strict=True)
        ]
        return Judgement(value, readings, by_g)

    def values(self, state: State, g: Sequence[Tensor], rows: slice) -> Tensor:
        row = flat_rows(state, g[0], rows)
        drop = state.drop[row]
        free = {name: part[row] for name, part in self._free.values(state.x, state.drop).items()}
        sizes = self._channel_sizes
        true_g = [part.flatten(0, -4) * size[drop] for part, size in zip(g, sizes, strict=True)]
        found = self._function(Inputs(true_g, free), drop)
        value = found.value / self._units.value[drop]
        measures = found.constraints / self._units.constraints[drop]
        cost, _ = self.constraints.penalty(measures, Terms.of(state.terms[row]))
        return (value - cost).view(g[0].shape[:-3])

    def standing(self, state: State, penalised: bool) -> Tensor:
        """In the user's own scale, so that races under different units compare."""
        value = state.extras.squeeze(1).clone()
        if not penalised:
            return value
        cost, _ = self.constraints.penalty(state.measures, Terms.of(state.first_terms))
        return value - cost * self._units.value[state.drop]

    def size(self, state: State) -> Tensor:
        """A value may be near zero, or have any constant added, so its own size says nothing."""
        return _SIZE_IN_UNITS * self._units.value[state.drop]

    def temperature(self, state: State, engine: Any) -> Tensor:
        return 0.5 * self.atom_worth(state)  # ∂f / ∂ ln(power) is about half a unit

    def begin_trial(
        self, x: Tensor, drop: Tensor, trial: Trial, random: np.random.Generator
    ) -> None:
        self._free.put(x, drop, {name: part[drop] for name, part in self._first_free.items()})
        if trial.own == "random":
            self._free.scatter(x, random)
        self._free.leave_zero(x)

    def begin_iteration(self, state: State, stage: Stage, progress: float, engine: Engine) -> None:
        self._most_trials = max(self._most_trials, len(stage.trials))
        self._standing_before = self.standing(state, penalised=False)
        if stage.method == "adam":
            self._units.follow(state, self._measured_units(state, stage, engine), self._most_trials)
        elif stage.converges and self.constraints.count:
            self._units.tighten(state, self._measured_units(state, stage, engine).constraints)

    def _measured_units(self, state: State, stage: Stage, engine: Engine) -> Outputs:
        """At each row."""
        g = []
        for stack in self.variables.stacks:
            cascade = engine.cascade(state, stack, stage.shaping)
            g.append(cascade(stack.angles(state.x), stack.heights(state.x)).g)
        return self.probe.units(self._step_inputs(g, state.x, state.drop), state.drop)

    def update(self, state: State, stage: Stage, settling: bool) -> None:
        if self.constraints.count:
            super().update(state, stage, settling)
        if stage.tolerance is None:
            return
        self.met_nan[state.drop] = state.value.isnan()
        change = (self.standing(state, penalised=False) - self._standing_before).abs()
        is_small = change < _STANDSTILL * stage.tolerance * self.size(state)
        self._stands_still[state.drop] = is_small & ~still_pressing(state, self.levels(state))

    def finished(self, best: Offer, stage: Stage) -> Tensor:
        return self._stands_still.clone()

    def offers(
        self, state: State, stage: Stage, evaluate: Callable[[State], Any], stale: bool
    ) -> Iterator[Offer]:
        point = self.unpacked(state.x, state.drop)
        yield self._offer(made_valid(self._function, point), state.drop)

    def _offer(self, point: Point, drop: Tensor) -> Offer:
        found = self._function(self.inputs(point, drop), drop)
        shortfall = self.constraints.shortfalls(found.constraints, drop, with_room=False).sum(1)
        return Offer(drop, self._packed(point, drop), shortfall, found.value, found.value)


def made_valid(function: StackFunction, point: Point) -> Point:
    """With each atom in a state that it has, and each shape within its limits."""
    angles = []
    morph = []
    for stack, own_angles, own_morph in zip(
        function.stacks, point.angles, point.morph, strict=True
    ):
        angles.append(stack.controls.rounded(own_angles.remainder(TWO_PI)))
        moves = any(stack.limits.moving)
        morph.append(valid_shape(stack.limits, own_morph) if moves else torch.zeros_like(own_morph))
    return Point(angles, morph, point.free)
