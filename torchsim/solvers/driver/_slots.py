"""Where a block of variables lies in a point.

A batch of points is one tensor [B, R, P]: R rows of P numbers, which fill whole vector registers.
Each row has one step size. A block begins a new row, and zeros fill up its last one.
"""

import math
from typing import NamedTuple

from torch import Tensor


class Slot(NamedTuple):
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    rows: slice
    offset: int  # of its first number in a point

    def of(self, x: Tensor) -> Tensor:
        """The block of the points `x` as a view [B, *shape], so a change reaches `x`."""
        return x.as_strided(
            size=(len(x), *self.shape),
            stride=(x.stride(0), *self.strides),
            storage_offset=x.storage_offset() + self.offset,
        )


class Layout:
    """Hands out rows of `length` numbers, one block after another.

    Attributes:
        row_sizes: The number of variables in each row so far.
    """

    def __init__(self, length: int) -> None:
        self.length = length
        self.row_sizes: list[int] = []

    def packed(self, shape: tuple[int, ...]) -> Slot:
        """For a block whose numbers follow each other without a gap."""
        count = math.prod(shape)
        strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        sizes = [min(self.length, count - first) for first in range(0, count, self.length)]
        return self._taken(shape, strides, sizes)

    def by_layer(self, layers: int, atoms: int) -> Slot:
        """For a number at each atom, with one row for each layer."""
        return self._taken((layers, atoms), (self.length, 1), [atoms] * layers)

    def _taken(self, shape: tuple[int, ...], strides: tuple[int, ...], sizes: list[int]) -> Slot:
        first = len(self.row_sizes)
        self.row_sizes += sizes
        return Slot(shape, strides, slice(first, first + len(sizes)), first * self.length)
