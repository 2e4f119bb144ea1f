"""The unknowns of a projection onto the valid shapes, and the limits on them."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchsim.model.shapes._limits import Rows, ShapeLimits


@dataclass(frozen=True, eq=False)
class FreeHeights:
    """One variable for each atom or layer that moves on its own.

    Attributes:
        size: The number of variables. As an index it stands for a height of zero.
        index: [L·N], each atom's variable.
        rows: Every limit, the range too, on the variables.
    """

    size: int
    index: np.ndarray
    rows: Rows

    @property
    def matrix(self) -> sparse.csc_matrix:
        """The limits are `matrix @ variables >= rows.bound`."""
        identity = sparse.eye(self.size + 1, self.size, format="csr")
        return (identity[self.rows.high] - identity[self.rows.low]).tocsc()

    def targets(self, morph: Tensor) -> Tensor:
        """[B, size]: the mean over each variable's atoms, of `morph` [B, L·N] on the CPU.

        All variables stand for equally many atoms, so the nearest shape is that nearest to these.
        """
        sums = morph.new_zeros(len(morph), self.size + 1)
        sums = sums.index_add(1, torch.from_numpy(self.index), morph)
        return sums[:, :-1] / int((self.index == 0).sum())

    def of_atoms(self, variables: Tensor) -> Tensor:
        """[B, L·N]: each atom's height, from `variables` [B, size] on the CPU."""
        return torch.nn.functional.pad(variables, (0, 1))[:, torch.from_numpy(self.index)]


def _variables(limits: ShapeLimits) -> tuple[int, np.ndarray]:
    """The `size` and the `index` of `FreeHeights`."""
    atoms = limits.geometry.atoms_per_layer
    moving = np.array(limits.moving)
    whole_layers = limits.architecture == "dsim" or limits.geometry.max_step == 0
    per_layer = 1 if whole_layers else atoms
    size = int(moving.sum()) * per_layer
    first_of_layer = (moving.cumsum()[:, None] - 1) * per_layer
    index = first_of_layer + np.arange(atoms) % per_layer
    return size, np.where(moving[:, None], index, size).ravel()


@functools.lru_cache(maxsize=16)
def free_heights(limits: ShapeLimits) -> FreeHeights:
    size, index = _variables(limits)
    zero = np.full_like(index, size)
    parts = [
        (index, zero, limits.lower.ravel()),  # y − 0 >= lower
        (zero, index, -limits.upper.ravel()),  # 0 − y >= −upper
    ]
    for rows in (limits.aligned_rows, limits.lateral_rows):
        parts.append((index[rows.high], index[rows.low], rows.bound))
    table = np.concatenate(parts, axis=1)
    # Atoms that share a variable give the same row many times, and rows with one variable twice.
    high, low, _ = table
    high, low, bound = np.unique(table[:, high != low], axis=1)
    return FreeHeights(size, index, Rows(high.astype(np.int64), low.astype(np.int64), bound.copy()))


class OverRows(torch.autograd.Function):
    """A function of one object and of tensors [B, ...] whose rows are independent.

    `torch.vmap` adds its axis to the rows.
    """

    @classmethod
    def vmap(
        cls, info: Any, in_dims: tuple[int | None, ...], owner: Any, *tensors: Tensor
    ) -> tuple[Any, int]:
        count = info.batch_size
        stacked = (
            tensor.expand(count, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
            for tensor, axis in zip(tensors, in_dims[1:], strict=True)
        )
        found = cls.apply(owner, *(tensor.flatten(0, 1) for tensor in stacked))
        if isinstance(found, Tensor):
            return found.unflatten(0, (count, -1)), 0
        return tuple(part.unflatten(0, (count, -1)) for part in found), 0
