"""The shapes that the hardware allows, as bounds and difference constraints."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._kept import kept
from torchsim._support._tensors import constant_like
from torchsim.model._geometry import Geometry

ARCHITECTURES = ("rsim", "dsim", "hsim", "sfim")
LayerKind = Literal["rigid", "shifting", "flexible"]


@dataclass(frozen=True)
class Rows:
    """Constraints y[high] − y[low] >= bound on the morphing flattened to [L·N]."""

    high: np.ndarray
    low: np.ndarray
    bound: np.ndarray

    def shortfall(self, morph: Tensor) -> Tensor:
        """[B, rows]: positive where a row is broken."""
        flat = morph.flatten(1)
        return constant_like(self.bound, flat) - (flat[:, self.high] - flat[:, self.low])


def _rows(high: np.ndarray, low: np.ndarray, bound: float) -> Rows:
    return Rows(high, low, np.full(len(high), bound))


def _joined(parts: list[Rows]) -> Rows:
    no_atoms = np.zeros(0, np.int64)
    parts = [_rows(no_atoms, no_atoms, 0.0), *parts]
    return Rows(
        np.concatenate([part.high for part in parts]),
        np.concatenate([part.low for part in parts]),
        np.concatenate([part.bound for part in parts]),
    )


@dataclass(frozen=True)
class ShapeLimits:
    """The valid morphings [L, N] of one architecture. They form a convex set that holds zero.

    The layers in `pinned` stay flat and in place, as the last must with a matrix channel.
    """

    geometry: Geometry
    architecture: str = "sfim"
    pinned: tuple[int, ...] = ()
    kinds: tuple[LayerKind, ...] = field(init=False, repr=False, compare=False)  # of each layer
    moving: tuple[bool, ...] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        check.instance("geometry", self.geometry, Geometry)
        check.choice("architecture", self.architecture, ARCHITECTURES)
        kinds = tuple(self._kind(layer) for layer in range(self.geometry.layers))
        object.__setattr__(self, "kinds", kinds)
        object.__setattr__(self, "moving", tuple(kind != "rigid" for kind in kinds))

    @classmethod
    def of(cls, geometry: Geometry, architecture: str, pinned_last: bool) -> "ShapeLimits":
        check.instance("geometry", geometry, Geometry)
        check.choice("architecture", architecture, ARCHITECTURES)
        pinned = (geometry.layers - 1,) if check.flag("pinned_last", pinned_last) else ()
        return kept_limits(geometry, architecture, pinned)

    def _kind(self, layer: int) -> LayerKind:
        if self.architecture == "rsim" or self.geometry.morph_range == 0 or layer in self.pinned:
            return "rigid"
        if self.architecture == "hsim" and 0 < layer < self.geometry.layers - 1:
            return "rigid"
        return "shifting" if self.architecture == "dsim" else "flexible"

    @cached_property
    def changing(self) -> tuple[bool, ...]:
        """Whether the gap before each layer depends on the shape."""
        return tuple(any(self.moving[max(k - 1, 0) : k + 1]) for k in range(len(self.kinds)))

    @cached_property
    def upper(self) -> np.ndarray:
        """[L, N]."""
        ranges = self.geometry.morph_range * np.array(self.moving, dtype=float)
        return ranges[:, None].repeat(self.geometry.atoms_per_layer, 1)

    @cached_property
    def lower(self) -> np.ndarray:
        """[L, N]; the first layer also keeps its distance from the antennas."""
        lower = -self.upper
        to_nearest_antenna = self.geometry._lateral_squared(0).min(1)
        floor = self._least_offset(0, to_nearest_antenna)
        if self.kinds[0] == "shifting":  # the whole layer stops where its first atom must
            floor = floor.max()
        lower[0] = np.maximum(lower[0], floor)
        return lower

    @cached_property
    def clearance(self) -> np.ndarray:
        """[L]: y[l, n] − y[l − 1, n] >= clearance[l] for aligned atoms; item 0 is unused."""
        offsets = [float(self._least_offset(k, 0.0)) for k in range(1, self.geometry.layers)]
        return np.maximum([0.0, *offsets], -2 * self.geometry.morph_range)

    def _least_offset(self, layer: int, lateral_squared: np.ndarray | float) -> np.ndarray:
        """The least height of an atom of `layer` over that of a source behind it.

        It solves lateral² + (gap + offset)² >= min_distance², with gap + offset >= 0.
        """
        axial = np.sqrt(np.maximum(self.geometry.min_distance**2 - lateral_squared, 0))
        return np.minimum(axial - self.geometry.layer_gaps[layer], 0)

    @cached_property
    def aligned_rows(self) -> Rows:
        """`clearance` as rows."""
        index = np.arange(self.upper.size).reshape(self.upper.shape)
        layers = range(1, len(index))
        return _joined([_rows(index[k], index[k - 1], self.clearance[k]) for k in layers])

    @cached_property
    def lateral_rows(self) -> Rows:
        """The rows that couple different columns of atoms: `max_step`, and near neighbours."""
        parts = []
        for layer, kind in enumerate(self.kinds):
            if kind != "flexible":
                continue
            parts += self._step_rows(layer)
            # Next to a flat layer, the aligned atom is always the nearest.
            if layer > 0 and self.kinds[layer - 1] == "flexible":
                parts += self._near_neighbour_rows(layer)
        return _joined(parts)

    def _can_bind(self, bound: float) -> bool:
        """The range alone keeps each difference of two heights above −2·morph_range."""
        return bound > -2 * self.geometry.morph_range

    def _step_rows(self, layer: int) -> list[Rows]:
        max_step = self.geometry.max_step
        if max_step is None or not self._can_bind(-max_step):
            return []
        neighbours = (1, 0), (-1, 0), (0, 1), (0, -1)
        return [_rows(*self._pairs(layer, layer, x, z), -max_step) for x, z in neighbours]

    def _near_neighbour_rows(self, layer: int) -> list[Rows]:
        """For the atoms behind `layer` that are not aligned, but within `min_distance` sideways."""
        geometry = self.geometry
        reach = min(int(geometry.min_distance / geometry.atom_spacing), max(geometry.atoms))
        parts = []
        for x, z in itertools.product(range(-reach, reach + 1), repeat=2):
            lateral_squared = (x * x + z * z) * geometry.atom_spacing**2
            bound = float(self._least_offset(layer, lateral_squared))
            if 0 < lateral_squared < geometry.min_distance**2 and self._can_bind(bound):
                parts.append(_rows(*self._pairs(layer, layer - 1, x, z), bound))
        return parts

    def _pairs(self, layer: int, other: int, x: int, z: int) -> tuple[np.ndarray, np.ndarray]:
        """Flat indices of the atoms of `layer`, and of those of `other` x, z places further."""
        columns, rows = self.geometry.atoms
        count = self.geometry.atoms_per_layer
        atom = np.arange(count)
        column = atom % columns + x
        row = atom // columns + z
        inside = (column >= 0) & (column < columns) & (row >= 0) & (row < rows)
        return layer * count + atom[inside], other * count + (row * columns + column)[inside]

    @property
    def closed_form(self) -> bool:
        """Whether the columns of atoms are independent, so that projecting needs no solver."""
        return self.lateral_rows.bound.size == 0

    def heights(self, morph: Tensor) -> list[Tensor]:
        """A valid morphing [B, L, N] by layer, in the compact form that the gaps take."""
        compact = {"rigid": morph.new_zeros(1, len(self.kinds), 1), "shifting": morph[..., :1]}
        return [compact.get(kind, morph)[:, layer] for layer, kind in enumerate(self.kinds)]

    def shrunk(self, morph: Tensor) -> Tensor:
        """Each layer drawn towards its mean until the lateral rows hold.

        `morph` [B, L, N] must meet the other limits. This is cheaper than projecting, not nearest.
        """
        if self.closed_form:
            return morph
        # The means are the anchor where they are valid; the flat stack always is.
        anchor = morph.mean(2, keepdim=True).expand_as(morph)
        anchor = anchor * (self.violation(anchor) <= 0)[:, None, None]
        # On the way from the anchor a row's shortfall is linear. It goes from −room to `broken`.
        broken = self.lateral_rows.shortfall(morph)
        room = -self.lateral_rows.shortfall(anchor)
        share = torch.where(broken > 0, room / (room + broken), 1).amin(1)
        return torch.lerp(anchor, morph, share[:, None, None])

    def violation(self, morph: Tensor) -> Tensor:
        """[B]: by how many wavelengths the worst constraint is broken; 0 if valid."""
        parts = [
            (morph - constant_like(self.upper, morph)).flatten(1),
            (constant_like(self.lower, morph) - morph).flatten(1),
            self.aligned_rows.shortfall(morph),
            self.lateral_rows.shortfall(morph),
        ]
        if self.architecture == "dsim":
            parts.append(morph.amax(-1) - morph.amin(-1))
        return torch.cat(parts, 1).amax(1).clamp(min=0)


@kept
def kept_limits(geometry: Geometry, architecture: str, pinned: tuple[int, ...]) -> ShapeLimits:
    return ShapeLimits(geometry, architecture, pinned)
