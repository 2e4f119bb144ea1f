"""One stack's variables: an angle and a height for each atom, with the limits on them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels._constants import PROBE, TINY, TWO_PI
from torchsim.model.shapes._limits import Rows, ShapeLimits
from torchsim.model.shapes._projection import ColumnProjection, projector
from torchsim.problem._stack import Stack
from torchsim.solvers.driver._slots import Layout
from torchsim.solvers.driver._stepper import dot


class StackVariables:
    """All methods take a batch of points `x` [B, R, P], and change their tensors in place.

    Args:
        layout: The stack takes its rows from it: first the angles, then the heights.
        compiled: Whether the projection may use its CPU kernel.
    """

    def __init__(self, stack: Stack, layout: Layout, compiled: bool) -> None:
        self.stack = stack
        self.limits = stack.limits
        self.controls = stack.controls
        self.moves = any(stack.limits.moving)
        self.angle_slot = layout.by_layer(*stack.limits.upper.shape)
        self.height_slot = layout.by_layer(*stack.limits.upper.shape)
        self._compiled = compiled
        self._by_precision: dict[torch.dtype, _Limits] = {}

    def angles(self, x: Tensor) -> Tensor:
        """A view [B, L, N]."""
        return self.angle_slot.of(x)

    def heights(self, x: Tensor) -> Tensor:
        """A view [B, L, N]."""
        return self.height_slot.of(x)

    def put(self, x: Tensor, angles: Tensor, morph: Tensor) -> None:
        self.angles(x).copy_(angles.remainder(TWO_PI))
        self.heights(x).copy_(morph)

    def round(self, x: Tensor) -> None:
        """Put each atom into its nearest state, if it has states."""
        if self.stack.is_discrete:
            angles = self.angles(x)
            angles.copy_(self.controls.rounded(angles))

    def project(self, x: Tensor) -> None:
        """Onto all limits of the shape but the lateral rows, which have a cost instead."""
        heights = self.heights(x)
        heights.copy_(self._limits_for(x).project(heights))

    def meet_lateral_rows(self, x: Tensor) -> None:
        """The nearest shape that meets every limit. This takes far longer than `project`."""
        if not self.limits.closed_form:
            heights = self.heights(x)
            heights.copy_(projector(self.limits, heights)(heights))

    def shrink_into_lateral_rows(self, x: Tensor) -> None:
        """A quick way to a valid shape, though not the nearest one."""
        heights = self.heights(x)
        heights.copy_(self.limits.shrunk(heights))

    def keep_free_part(self, x: Tensor, gradient: Tensor) -> None:
        """Take from the gradient ∇ what pushes against the limits that bind.

        That leaves (project(y + ε∇) − y) / ε, for heights y and a short step ε∇.
        """
        heights = self.heights(x)
        by_height = self.heights(gradient)
        epsilon = PROBE / (dot(by_height, by_height) + TINY).sqrt()
        reached = self._limits_for(x).project(heights + epsilon * by_height)
        by_height.copy_((reached - heights) / epsilon)

    def level_cost(self, x: Tensor, gradient: Tensor, weight: Tensor) -> Tensor:
        """[B]: the cost of angles between states. Its derivative is taken off `gradient`."""
        cost, slope = self.controls.level_penalty(self.angles(x))
        self.angles(gradient).sub_(weight[:, None, None] * slope)
        return weight * cost

    def lateral_cost(self, x: Tensor, gradient: Tensor, weight: Tensor) -> Tensor:
        """[B]: weight/2 · Σ max(0, bound − (y_high − y_low))² over the lateral rows.

        Its derivative is taken off `gradient`.
        """
        limits = self._limits_for(x)
        y = self.heights(x).flatten(1)
        broken = (limits.bound - y[:, limits.high] + y[:, limits.low]).clamp(min=0)
        push = broken * weight[:, None].to(x.dtype)
        # Each atom gathers from its rows; `index_add` would sum in any order on a GPU.
        on_atoms = (push[:, limits.rows_of_atom] * limits.sign_in_row).sum(2)
        by_height = self.heights(gradient)
        by_height += on_atoms.view(by_height.shape)
        return 0.5 * weight * broken.square().sum(1)

    def follow_architecture(self, gradient: Tensor) -> None:
        """A layer that shifts as a whole gets its atoms' mean slope, and a rigid one zero."""
        by_height = self.heights(gradient)
        if self.limits.architecture == "dsim":
            by_height.copy_(by_height.mean(2, keepdim=True))
        if not all(self.limits.moving):
            by_height *= self._limits_for(gradient).moving

    def _limits_for(self, x: Tensor) -> "_Limits":
        if x.dtype not in self._by_precision:
            self._by_precision[x.dtype] = _Limits(self.limits, x, self._compiled)
        return self._by_precision[x.dtype]


class _Limits:
    """The limits of the shape on the device and in the precision of `like`."""

    def __init__(self, limits: ShapeLimits, like: Tensor, compiled: bool) -> None:
        projection = ColumnProjection(limits, like)
        # Whole layers are so few numbers that torch is quick too.
        by_kernel = compiled and like.dtype == torch.float32 and limits.architecture != "dsim"
        self.project = projection.compiled_values if by_kernel else projection.values
        self.moving = like.new_tensor(limits.moving)[:, None]
        rows = limits.lateral_rows
        self.high = like.new_tensor(rows.high, dtype=torch.long)
        self.low = like.new_tensor(rows.low, dtype=torch.long)
        self.bound = like.new_tensor(rows.bound)
        membership = _membership(rows, limits.upper.size)
        self.rows_of_atom = like.new_tensor(membership.rows, dtype=torch.long)
        self.sign_in_row = like.new_tensor(membership.signs)


class _Membership(NamedTuple):
    """Each [atoms, J], where J is the most rows that one atom stands in. Zeros fill up."""

    rows: np.ndarray
    signs: np.ndarray  # 1 where the atom is the row's high one, −1 where it is the low one


def _membership(rows: Rows, atoms: int) -> _Membership:
    count = len(rows.high)
    members = np.concatenate([rows.high, rows.low])  # item i belongs to row i mod count
    order = members.argsort(kind="stable")
    atom = members[order]
    place = np.arange(len(atom)) - np.searchsorted(atom, atom)  # among that atom's rows
    shape = atoms, place.max(initial=0) + 1
    found = _Membership(np.zeros(shape, np.int64), np.zeros(shape))
    found.rows[atom, place] = order % max(count, 1)
    found.signs[atom, place] = np.where(order < count, 1, -1)
    return found
