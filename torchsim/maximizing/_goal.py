"""The goal of `maximize`, for the one driver.

    value = f / unit_f − cost(c / unit_c),

for a user's function f and constraints c. The units follow the run; see `_units`.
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
from torchsim.maximizing._units import UnitProbe
from torchsim.model.shapes._projection import valid_shape
from torchsim.problem._constraints import Constraints, Terms
from torchsim.solvers.driver._engine import Engine
from torchsim.solvers.driver._goal import Goal, Judgement, flat_rows
from torchsim.solvers.driver._incumbent import Offer
from torchsim.solvers.driver._stages import Stage
from torchsim.solvers.driver._state import State
from torchsim.solvers.driver._trials import Trial
from torchsim.solvers.driver._variables import Variables

_SIZE_IN_UNITS = 2.0  # a sum rate is about this many of its units
_FREE_SPREAD = 0.5  # of a random trial's free variables around their first values, in their scale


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
        self._probe = UnitProbe(function, inputs, self._free.sizes)
        found = self._probe(inputs, self._every_drop)
        self._first_units = Outputs._make(unit.where(_is_usable(unit), 1) for unit in found)
        self.constraints = Constraints([UserConstraints(self._first_units.constraints)])
        self.begin_at(first)

    def begin_at(self, start: Point) -> None:
        """For a run of the driver."""
        x = self._packed(start, self._every_drop)
        demand = self.constraints.demand()
        self.state = State.at(x, demand, scale=torch.ones_like(demand.least), extras=1)
        self.start = self._offer(start, self._every_drop)
        self.met_nan = torch.zeros_like(self._every_drop, dtype=torch.bool)
        self._units = self._first_units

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

    def _in_units(self, found: Outputs, drop: Tensor) -> Outputs:
        return Outputs._make(
            part / unit[drop] for part, unit in zip(found, self._units, strict=True)
        )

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
        value, measures = self._in_units(self._function(Inputs(true_g, free), drop), drop)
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
            for slot in self._free.slots.values():
                slot.of(x).add_(x.new_tensor(random.normal(0, _FREE_SPREAD, slot.shape)))

    def begin_iteration(self, state: State, stage: Stage, progress: float, engine: Engine) -> None:
        """Measure the units again. The last stage keeps them, so that it can converge."""
        if stage.method != "adam":
            return
        g = [
            engine.cascade(state, stack, stage.shaping)(
                stack.angles(state.x), stack.heights(state.x)
            ).g
            for stack in self.variables.stacks
        ]
        by_row = self._probe(self._step_inputs(g, state.x, state.drop), state.drop)
        self._units = Outputs._make(
            _geometric_mean(found, state, kept)
            for found, kept in zip(by_row, self._units, strict=True)
        )

    def update(self, state: State, stage: Stage, settling: bool) -> None:
        if stage.converges:
            self.met_nan[state.drop] = state.value.isnan()
        if self.constraints.count:
            super().update(state, stage, settling)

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


def _is_usable(unit: Tensor) -> Tensor:
    return (unit > 0) & unit.isfinite()


def _geometric_mean(by_row: Tensor, state: State, kept: Tensor) -> Tensor:
    """Over the trials of each drop, so that they compare. A drop without any has what is `kept`."""
    trials = int(state.trial.max()) + 1 if state.trial.is_cpu else state.size
    table = by_row.new_full((trials, *kept.shape), torch.nan)
    table[state.trial, state.drop] = by_row.where(_is_usable(by_row), torch.nan).log()
    mean = table.nanmean(0).exp()
    return torch.where(mean.isnan(), kept, mean)
