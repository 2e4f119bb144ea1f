"""The constants of a chain of gaps, laid out for `kernels._chain`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from torchsim._support._kept import kept
from torchsim.kernels._constants import LANES
from torchsim.kernels._layout import aligned_zeros, padded, padded_length, planar
from torchsim.kernels._loading import chain_kernels
from torchsim.model._geometry import Geometry
from torchsim.model.diffraction._gaps import DenseGap, first_alike, rigid_gap
from torchsim.model.shapes._limits import LayerKind


class Tables(NamedTuple):
    """The first three fields of a `Sweep`."""

    crossings: ndarray
    matrices: ndarray
    laterals: ndarray


class _Rows:
    """Tiles of several gaps, one after another. Those that are given twice are stored once."""

    def __init__(self, *row_shape: int) -> None:
        self._row_shape = row_shape
        self._parts: list[ndarray] = []

    def first_row_of(self, tiles: ndarray) -> int:
        row = 0
        for part in self._parts:
            if part is tiles:
                return row
            row += len(part)
        self._parts.append(tiles)
        return row

    def joined(self) -> ndarray:
        if len(self._parts) == 1:  # single layers then share their memory, and the CPU's cache
            return self._parts[0]
        rows = aligned_zeros(sum(map(len, self._parts)), *self._row_shape)
        return np.concatenate(self._parts, out=rows) if self._parts else rows


def laid_out(
    geometry: Geometry, layers: range, kinds: Sequence[LayerKind], passive: bool, inward: bool
) -> Tables:
    """For the gaps before `layers`. `kinds` begins with the plane behind the first of them."""
    kernels = chain_kernels()
    crossings = np.zeros((len(layers), kernels.AREA + 1))
    matrices = _Rows(2, LANES)
    laterals = _Rows(LANES)
    for step, (layer, crossing) in enumerate(zip(layers, crossings, strict=True)):
        behind = geometry.atoms_per_layer if layer else geometry.antennas
        sizes = [behind, geometry.atoms_per_layer]
        moving = [kinds[step] != "rigid", kinds[step + 1] != "rigid"]
        if inward:
            sizes.reverse()
            moving.reverse()
        to_antennas = inward and layer == 0  # the other gaps' tables are symmetric
        if any(moving):
            first_row = laterals.first_row_of(_lateral_tiles(geometry, min(layer, 1), to_antennas))
        else:
            tiles = _matrix_tiles(geometry, first_alike(geometry, layer), passive, to_antennas)
            first_row = matrices.first_row_of(tiles)
        crossing[[kernels.SOURCES, kernels.TARGETS]] = sizes
        crossing[[kernels.SOURCE_MOVES, kernels.TARGET_MOVES]] = moving
        crossing[kernels.FIRST_ROW] = first_row
        crossing[kernels.WIDTH] = geometry.layer_gaps[layer]
        crossing[kernels.AREA] = geometry.source_area(layer)
    if inward:
        crossings = crossings[::-1].copy()
    return Tables(crossings, matrices.joined(), laterals.joined())


@kept
def _matrix_tiles(geometry: Geometry, layer: int, passive: bool, to_antennas: bool) -> ndarray:
    gap = rigid_gap(geometry, layer, passive, torch.device("cpu"), torch.float32)
    assert isinstance(gap, DenseGap)
    by_source = gap.matrix[0] if to_antennas else gap.matrix[0].T
    return _tiled(planar(by_source, padded_length(by_source.shape[1])).numpy())


@kept
def _lateral_tiles(geometry: Geometry, layer: int, to_antennas: bool) -> ndarray:
    lateral = geometry.lateral_squared(layer)
    by_source = lateral if to_antennas else lateral.T
    # The padding lies off the axis, so that no distance in it is zero.
    return _tiled(padded(by_source, padded_length(by_source.shape[1]), 1.0).numpy())


def _tiled(by_source: ndarray) -> ndarray:
    """[sources, ..., padded targets] as [tiles · sources, ..., LANES]."""
    tiles = np.moveaxis(by_source.reshape(*by_source.shape[:-1], -1, LANES), -2, 0)
    rows = aligned_zeros(*tiles.shape)
    rows[:] = tiles
    return rows.reshape(-1, *tiles.shape[2:])
