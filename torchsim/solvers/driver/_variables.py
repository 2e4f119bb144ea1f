"""All variables of a goal: angles and heights for each stack, and blocks of the goal's own."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels._layout import padded_length
from torchsim.problem._groups import group_mean
from torchsim.problem._stack import Stack
from torchsim.solvers.driver._slots import Layout
from torchsim.solvers.driver._stack_variables import StackVariables


class StepSizes(NamedTuple):
    """A part is held by giving it no step size."""

    own: float = 0.0  # for the goal's own variables, such as those of a precoder
    phases: float = 0.0  # radians
    heights: float = 0.0  # wavelengths, for the stack with the widest range


class Block(NamedTuple):
    """Real variables of a goal's own."""

    shape: tuple[int, ...]
    step: float  # a factor on `StepSizes.own`
    non_negative: bool = False
    leads: bool = False  # it lies before the stacks, where the fused kernel reads the amplitudes


class PenaltyWeights(NamedTuple):
    """Each [B]. The kernels take them as [B, 2]."""

    levels: Tensor  # of the cost of angles between states
    lateral_rows: Tensor  # of the cost of broken lateral rows


class Variables:
    """The layout of a point [B, R, P], what is shared in it, and the limits on it.

    Args:
        stacks: Each gets a block of angles and one of heights.
        blocks: The goal's own variables, by name.
        shared: The parts that have one value in each `group` of consecutive drops: "phases",
            "morph", or "precoder" for all `blocks`.
        compiled: Whether the projection may use its CPU kernel.

    Attributes:
        stacks: The variables of each stack.
        own: Where each of the `blocks` lies.
        length: P.
        row_sizes: The number of variables in each of the R rows.
    """

    def __init__(
        self,
        stacks: Sequence[Stack],
        blocks: Mapping[str, Block],
        shared: tuple[str, ...] = (),
        group: int = 1,
        compiled: bool = False,
    ) -> None:
        self.blocks = blocks
        self.shared = shared
        self.group = group
        self.length = padded_length(max(map(_widest_vector, stacks)))
        layout = Layout(self.length)
        self.own = {name: layout.packed(it.shape) for name, it in blocks.items() if it.leads}
        self.stacks = [StackVariables(stack, layout, compiled) for stack in stacks]
        self.own |= {name: layout.packed(it.shape) for name, it in blocks.items() if not it.leads}
        self.row_sizes = layout.row_sizes
        self.discrete = [each for each in self.stacks if each.stack.is_discrete]
        self.has_lateral_rows = not all(stack.limits.closed_form for stack in stacks)
        self.is_passive = any(stack.passive for stack in stacks)
        self._non_negative = [
            self.own[name] for name, block in blocks.items() if block.non_negative and block.step
        ]
        self._shared_rows: Tensor | None = None

    def zeros(self, drops: int, like: Tensor) -> Tensor:
        """A point for each drop, on the device and in the precision of `like`."""
        return like.new_zeros(drops, len(self.row_sizes), self.length)

    def row_steps(self, sizes: StepSizes, rounded: bool = False) -> np.ndarray:
        """The step size of each of the R rows. If `rounded`, atoms with states stay in them."""
        steps = np.zeros(len(self.row_sizes))
        for name, slot in self.own.items():
            steps[slot.rows] = self.blocks[name].step * sizes.own
        ranges = [each.limits.upper.max() for each in self.stacks]
        for each, morph_range in zip(self.stacks, ranges, strict=True):
            if not (rounded and each.stack.is_discrete):
                steps[each.angle_slot.rows] = sizes.phases
            if each.moves:
                steps[each.height_slot.rows] = sizes.heights * (morph_range / max(ranges))
        return steps

    def project(self, x: Tensor, shaping: bool) -> None:
        """Onto all limits but the lateral rows, in place."""
        for each in self._moving(shaping):
            each.project(x)
        for slot in self._non_negative:
            slot.of(x).clamp_(min=0)

    def keep_free_part(self, x: Tensor, gradient: Tensor, shaping: bool) -> None:
        """Take from the gradient what pushes against the limits that bind."""
        for each in self._moving(shaping):
            each.keep_free_part(x, gradient)
        for slot in self._non_negative:
            slope = slot.of(gradient)
            slope *= (slot.of(x) > 0) | (slope > 0)

    def penalised(
        self, value: Tensor, x: Tensor, gradient: Tensor, weights: PenaltyWeights, shaping: bool
    ) -> Tensor:
        """`value` less the costs of angles between states and of broken lateral rows.

        `gradient` becomes that of the result, within what each architecture can do.
        """
        # Only a CPU can look at the weights without waiting for them.
        if self.discrete and (not x.is_cpu or weights.levels.any()):
            for each in self.discrete:
                value = value - each.level_cost(x, gradient, weights.levels)
        for each in self._moving(shaping):
            if not each.limits.closed_form:
                value = value - each.lateral_cost(x, gradient, weights.lateral_rows)
            each.follow_architecture(gradient)
        return value

    def tie(self, gradient: Tensor) -> Tensor:
        """The gradient with each shared row replaced by its group's mean, so that it stays one."""
        if self.group == 1:
            return gradient
        if self._shared_rows is None:
            self._shared_rows = gradient.new_tensor(self._is_shared(), dtype=torch.bool)
        return torch.where(self._shared_rows[:, None], group_mean(gradient, self.group), gradient)

    def _is_shared(self) -> np.ndarray:
        """[R]."""
        is_shared = np.full(len(self.row_sizes), "precoder" in self.shared)
        for each in self.stacks:
            is_shared[each.angle_slot.rows] = "phases" in self.shared
            is_shared[each.height_slot.rows] = "morph" in self.shared
        return is_shared

    def _moving(self, shaping: bool) -> list[StackVariables]:
        return [each for each in self.stacks if shaping and each.moves]


def _widest_vector(stack: Stack) -> int:
    """The kernels keep a layer's atoms, the antennas and the users in rows of one length."""
    return max(stack.geometry.atoms_per_layer, stack.geometry.antennas, stack.channel.users)
