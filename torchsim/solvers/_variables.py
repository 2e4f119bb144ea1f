"""The phases and heights as a solver's variables: what is shared, and the limits on them."""

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels._constants import PROBE, TINY
from torchsim.model.shapes._limits import Rows, ShapeLimits
from torchsim.model.shapes._projection import ColumnProjection
from torchsim.problem._groups import group_mean
from torchsim.solvers._stepper import dot


def _rows_of_atoms(rows: Rows, atoms: int) -> tuple[np.ndarray, np.ndarray]:
    """[atoms, J]: the rows in which each atom stands, and its sign there; zeros fill up."""
    members, count = np.concatenate([rows.high, rows.low]), len(rows.high)
    order = members.argsort(kind="stable")
    atom = members[order]
    place = np.arange(len(atom)) - np.searchsorted(atom, atom)
    shape = atoms, place.max(initial=0) + 1
    index, signs = np.zeros(shape, np.int64), np.zeros(shape)
    index[atom, place], signs[atom, place] = order % max(count, 1), np.where(order < count, 1, -1)
    return index, signs


class Variables:
    """A point is [B, 2L + 1, P]: a row for the precoder, then each layer's phases, then heights.

    Rows are padded with zeros. A part is held by giving its rows a step size of zero.

    Args:
        like: gives the device and the precision.
        shared: the parts that have one value in each `group` of consecutive drops.
    """

    def __init__(
        self,
        limits: ShapeLimits,
        bits: int | None,
        like: Tensor,
        shared: tuple[str, ...] = (),
        group: int = 1,
    ) -> None:
        self._limits, self._bits, self._group = limits, bits, group
        self._projection = ColumnProjection(limits, like).values
        rows, layers = limits.lateral_rows, limits.geometry.layers
        self._high, self._low = (
            like.new_tensor(i, dtype=torch.long) for i in (rows.high, rows.low)
        )
        self._bound = like.new_tensor(rows.bound)
        rows_of, signs = _rows_of_atoms(rows, limits.upper.size)
        self._rows_of, self._signs = (
            like.new_tensor(rows_of, dtype=torch.long),
            like.new_tensor(signs),
        )
        names = ["precoder"] + ["phases"] * layers + ["morph"] * layers
        self._tied = like.new_tensor([[name in shared] for name in names], dtype=torch.bool)

    def stack_rows(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Views of the phases and the heights, both [B, L, N]."""
        layers, atoms = self._limits.upper.shape
        return x[:, 1 : 1 + layers, :atoms], x[:, 1 + layers :, :atoms]

    def project(self, x: Tensor) -> Tensor:
        """Onto all limits but the lateral rows, in place."""
        heights = self.stack_rows(x)[1]
        heights.copy_(self._projection(heights))
        return x

    def free_part(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The gradient, less what pushes against the shape limits that bind, in place."""
        heights, by_height = self.stack_rows(x)[1], self.stack_rows(gradient)[1]
        probe = PROBE / (dot(by_height, by_height) + TINY).sqrt()
        by_height.copy_((self._projection(heights + probe * by_height) - heights) / probe)
        return gradient

    def penalise(self, x: Tensor, gradient: Tensor, pulls: Tensor, shaping: bool) -> Tensor:
        """The cost [B] of phases off their levels and of broken lateral rows, weighted by `pulls`.

        Its derivative is taken off `gradient`, and a layer that shifts gets its atoms' mean.
        """
        (phases, heights), (by_phase, by_height) = self.stack_rows(x), self.stack_rows(gradient)
        cost = torch.zeros_like(pulls[:, 0])
        if self._bits is not None:
            levels, pull = 2**self._bits, pulls[:, 0]
            cost += 2 * pull / levels**2 * (0.5 * levels * phases).sin().square().sum((1, 2))
            by_phase -= pull[:, None, None] / levels * (levels * phases).sin()
        if len(self._bound) and shaping:
            flat = heights.flatten(1)
            broken = (self._bound - flat[:, self._high] + flat[:, self._low]).clamp(min=0)
            cost += 0.5 * pulls[:, 1] * broken.square().sum(1)
            push = broken * pulls[:, 1:].to(x.dtype)
            # Each atom gathers from its rows; `index_add` would sum in any order on a GPU.
            by_height += (push[:, self._rows_of] * self._signs).sum(2).view(heights.shape)
        if self._limits.architecture == "dsim":
            by_height.copy_(by_height.mean(2, keepdim=True))
        return cost

    def tie(self, gradient: Tensor) -> Tensor:
        """The gradient with each shared row replaced by its group's mean, so that it stays one."""
        if self._group == 1:
            return gradient
        return torch.where(self._tied, group_mean(gradient, self._group), gradient)
