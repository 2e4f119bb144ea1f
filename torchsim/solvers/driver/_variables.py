"""A solver's variables: their layout, what is shared, and the limits on them."""

import itertools
import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels._constants import PROBE, TINY, TWO_PI
from torchsim.kernels._layout import padded_length
from torchsim.model.shapes._limits import Rows, ShapeLimits
from torchsim.model.shapes._projection import ColumnProjection
from torchsim.problem._groups import group_mean
from torchsim.solvers.driver._stepper import dot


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


class Block(NamedTuple):
    """Variables of a goal's own, which belong to the precoder."""

    shape: tuple[int, ...]
    step: float  # over the first of a stage's `step_sizes`
    resets: bool = False  # to zero, in a trial with other powers


class Variables:
    """A point is [B, R, P]: rows of P numbers, which fill whole vector registers.

    Each block begins a new row and is padded with zeros. The order is `"amplitudes"`, if there are
    any; a row of `"phases"` (the atoms' angles) and one of `"morph"` for each layer; and the other
    `blocks`. An `"attenuation"` is at least 0. A part is held by giving its rows no step size.

    Args:
        shared: The parts that have one value in each `group` of consecutive drops.
        compiled: Whether the projection may use its CPU kernel.
    """

    def __init__(
        self,
        setup: Any,
        blocks: Mapping[str, Block],
        shared: tuple[str, ...] = (),
        group: int = 1,
        compiled: bool = False,
    ) -> None:
        self.limits, self._controls, self.blocks = setup.limits, setup.stack.controls, blocks
        self.shared, self.group, self._compiled = shared, group, compiled
        layers, atoms = self.limits.upper.shape
        self.length = length = padded_length(
            max(atoms, setup.geometry.antennas, setup.channel.users)
        )
        sizes = {"amplitudes": [], "phases": [atoms] * layers, "morph": [atoms] * layers}
        for name, block in blocks.items():
            count = math.prod(block.shape)
            sizes[name] = [min(length, count - first) for first in range(0, count, length)]
        self.row_sizes = [size for rows in sizes.values() for size in rows]
        self._row_names = [name for name, rows in sizes.items() for _ in rows]
        edges = pairwise(itertools.accumulate(map(len, sizes.values()), initial=0))
        self.rows = {name: slice(*edge) for name, edge in zip(sizes, edges, strict=True)}
        self._layouts = {}
        for name, rows in self.rows.items():
            shape = blocks[name].shape if name in blocks else (layers, atoms)
            packed = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
            self._layouts[name] = (
                shape,
                packed if name in blocks else [length, 1],
                rows.start * length,
            )
        self._bounds_power = "attenuation" in blocks and blocks["attenuation"].step > 0
        self._constants: dict[torch.dtype, _Constants] = {}

    def _for(self, x: Tensor) -> "_Constants":
        if x.dtype not in self._constants:
            tied = [("precoder" if n in self.blocks else n) in self.shared for n in self._row_names]
            self._constants[x.dtype] = _Constants(self.limits, x, tied, self._compiled)
        return self._constants[x.dtype]

    def view(self, x: Tensor, name: str) -> Tensor:
        """One block of `x`: [B, L, N] for the phases and the heights, else [B, *its shape]."""
        shape, strides, offset = self._layouts[name]
        return x.as_strided(
            (x.shape[0], *shape), (x.stride(0), *strides), x.storage_offset() + offset
        )

    def point(self, angles: Tensor, morph: Tensor) -> Tensor:
        """With zeros in the other blocks."""
        x = angles.new_zeros(len(angles), len(self.row_sizes), self.length)
        self.view(x, "phases").copy_(angles.remainder(TWO_PI))
        self.view(x, "morph").copy_(morph)
        return x

    def row_steps(self, step_sizes: tuple[float, float, float]) -> np.ndarray:
        """[R], from those of the precoder, the phases and the heights."""
        steps = {name: block.step * step_sizes[0] for name, block in self.blocks.items()}
        steps |= {"phases": step_sizes[1], "morph": step_sizes[2]}
        return np.array([steps[name] for name in self._row_names])

    def project(self, x: Tensor, shaping: bool) -> None:
        """Onto all limits but the lateral rows, in place."""
        if shaping:
            heights = self.view(x, "morph")
            heights.copy_(self._for(x).project(heights))
        if self._bounds_power:
            self.view(x, "attenuation").clamp_(min=0)

    def free_part(self, x: Tensor, gradient: Tensor, shaping: bool) -> None:
        """Take from the gradient what pushes against the limits that bind."""
        if shaping:
            heights, by_height = self.view(x, "morph"), self.view(gradient, "morph")
            probe = PROBE / (dot(by_height, by_height) + TINY).sqrt()
            by_height.copy_((self._for(x).project(heights + probe * by_height) - heights) / probe)
        if self._bounds_power:
            slope = self.view(gradient, "attenuation")
            slope *= (self.view(x, "attenuation") > 0) | (slope > 0)

    def penalised(
        self, value: Tensor, x: Tensor, gradient: Tensor, weights: Tensor, shaping: bool
    ) -> Tensor:
        """`value` less the cost of angles between states and of broken lateral rows.

        `weights` [B, 2] are those of the two. The costs' derivatives are taken off `gradient`. A
        layer that shifts gets its atoms' mean, and a rigid one zero.
        """
        if self._controls.count is not None and (not weights.is_cpu or weights[:, 0].any()):
            cost, slope = self._controls.level_penalty(self.view(x, "phases"))
            value = value - weights[:, 0] * cost
            self.view(gradient, "phases").sub_(weights[:, :1, None] * slope)
        if not shaping:
            return value
        own, by_height = self._for(x), self.view(gradient, "morph")
        if not self.limits.closed_form:
            flat = self.view(x, "morph").flatten(1)
            broken = (own.bound - flat[:, own.high] + flat[:, own.low]).clamp(min=0)
            value = value - 0.5 * weights[:, 1] * broken.square().sum(1)
            push = broken * weights[:, 1:].to(x.dtype)
            # Each atom gathers from its rows; `index_add` would sum in any order on a GPU.
            by_height += (push[:, own.rows_of] * own.signs).sum(2).view(by_height.shape)
        if self.limits.architecture == "dsim":
            by_height.copy_(by_height.mean(2, keepdim=True))
        if not all(self.limits.moving):
            by_height *= own.moving
        return value

    def tie(self, gradient: Tensor) -> Tensor:
        """The gradient with each shared row replaced by its group's mean, so that it stays one."""
        if self.group == 1:
            return gradient
        return torch.where(self._for(gradient).tied, group_mean(gradient, self.group), gradient)


class _Constants:
    """The limits on the device and in the precision of `like`."""

    def __init__(self, limits: ShapeLimits, like: Tensor, tied: list[bool], compiled: bool) -> None:
        projection, rows = ColumnProjection(limits, like), limits.lateral_rows
        # Whole layers are so few numbers that torch is quick too.
        by_kernel = compiled and like.dtype == torch.float32 and limits.architecture != "dsim"
        self.project = projection.compiled_values if by_kernel else projection.values
        rows_of, signs = _rows_of_atoms(rows, limits.upper.size)
        self.high, self.low, self.rows_of = (
            like.new_tensor(index, dtype=torch.long) for index in (rows.high, rows.low, rows_of)
        )
        self.bound, self.signs = like.new_tensor(rows.bound), like.new_tensor(signs)
        self.moving = like.new_tensor(limits.moving)[:, None]
        self.tied = like.new_tensor(tied, dtype=torch.bool)[:, None]
