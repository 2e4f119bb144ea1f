"""The paper's model with ideal atoms, as the modules and `cascaded_channel` run it.

It takes the CPU kernels where they apply and win, and the torch form elsewhere.
"""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._complex import phasor
from torchsim._support._kept import kept
from torchsim._support._kernel_autograd import array, packed, run
from torchsim._support._tensors import is_plain
from torchsim.kernels._constants import BLOCK, jit_enabled
from torchsim.kernels._layout import padded_length
from torchsim.kernels._loading import chain_kernels, rigid_layer_kernels
from torchsim.model._geometry import Geometry
from torchsim.model.channels._channel import Channel
from torchsim.model.diffraction._chain_layout import Tables, laid_out
from torchsim.model.diffraction._gaps import FFT_MIN_ATOMS, gaps_between, moving_heights
from torchsim.model.diffraction._sweeps import (
    at_users,
    seen_from_layers,
    starts_at_antennas,
    through_layers,
    unit_feeds,
)
from torchsim.model.shapes._limits import LayerKind

_NO_HEIGHTS = np.zeros((1, 0, 0), np.float32)
# A kernel has one thread. For many products, torch wins once it has more threads than this.
_THREADS_TO_BEAT_FLAT = 2
_THREADS_TO_BEAT_BENT = 8
_MANY_PRODUCTS = 10**7


class Chain:
    """The layers from `first` on, each with the gap before it, as a `KernelOperation`.

    Its inputs are a field [B or 1, C, sources], the angles [B or 1, J, N] and the heights
    [B or 1, J or J + 1, N], which are `None` if no plane moves. The chain of one layer also takes a
    field [..., sources] with the angles [N] and the heights [1 or 2, N].

    Args:
        kinds: How each of the J + 1 planes can move, beginning with that behind the first layer.
        inward: The field goes from the last layer towards the antennas.
    """

    def __init__(
        self,
        geometry: Geometry,
        first: int,
        kinds: tuple[LayerKind, ...],
        passive: bool,
        inward: bool,
    ) -> None:
        self._geometry = geometry
        self._layers = range(first, first + len(kinds) - 1)
        self._kinds = kinds
        self._passive = passive
        self._inward = inward
        moves = any(kind != "rigid" for kind in kinds)
        self._most_threads = _THREADS_TO_BEAT_BENT if moves else _THREADS_TO_BEAT_FLAT

        atoms = geometry.atoms_per_layer
        behind = atoms if first else geometry.antennas
        self._sources = atoms if inward else behind
        self._targets = behind if inward else atoms
        self._length = padded_length(max(atoms, behind))
        self._products = len(self._layers) * atoms**2  # for each column

        has_flat_gap = any(
            layer > 0 and "flexible" not in kinds[step : step + 2]
            for step, layer in enumerate(self._layers)
        )
        fft_wins = has_flat_gap and atoms >= FFT_MIN_ATOMS
        needs_norms = passive and moves
        self.has_kernel = jit_enabled() and not fft_wins and not needs_norms
        self._tables: dict[bool, Tables] = {}  # by whether they lead inwards

    def __call__(self, field: Tensor, angles: Tensor, heights: Tensor | None) -> Tensor:
        """The field at the other end. All inputs have the same device and precision."""
        can_run = self.has_kernel and angles.dtype is torch.float32
        if can_run and is_plain(field, angles, heights) and self.has_threads_for(field, angles):
            return run(self, field, angles, heights)
        return self.in_torch(field, angles, heights)

    def has_threads_for(self, field: Tensor, angles: Tensor) -> bool:
        """Whether the kernel's one thread beats torch's."""
        if torch.get_num_threads() <= self._most_threads:
            return True
        columns = field.numel() // self._sources
        if angles.ndim == 3:
            columns = field.shape[1] * max(len(field), len(angles))
        return columns * self._products < _MANY_PRODUCTS

    def in_torch(self, field: Tensor, angles: Tensor, heights: Tensor | None) -> Tensor:
        _check_finite(field, angles, heights)
        if angles.ndim == 1:
            if heights is not None:
                heights = heights.unsqueeze(0)
            rows = self._through(field.reshape(1, -1, self._sources), angles[None, None], heights)
            return rows.reshape(*field.shape[:-1], -1)
        return self._through(field, angles, heights)

    def _through(self, field: Tensor, angles: Tensor, heights: Tensor | None) -> Tensor:
        planes = moving_heights(self._kinds, heights)
        gaps = gaps_between(self._geometry, self._layers[0], planes, self._passive, angles)
        if self._inward:
            return seen_from_layers(gaps, phasor(angles), field)[0]
        _, leaving = through_layers(gaps, phasor(angles), field)
        return leaving[-1]

    def forward(
        self, for_gradient: bool, field: Tensor, angles: Tensor, heights: Tensor | None
    ) -> tuple[Tensor, ndarray]:
        given, designs, shapes = self._arrays(field, angles, heights, self._sources)
        drops = max(len(given), len(designs), len(shapes))
        columns = given.shape[1]
        planes = (len(shapes), len(self._kinds)) if for_gradient else (1, 2)
        room = padded_length(drops // len(shapes) * columns, BLOCK)
        fields = np.empty((*planes, room, 2, self._length), np.float32)
        result = np.empty((drops, columns, self._targets), np.complex64)
        checksum = self._sweep(
            False, designs, shapes, _NO_HEIGHTS, _NO_HEIGHTS, given, result, fields, fields
        )
        if not math.isfinite(checksum):
            _check_finite(field, angles, heights)
        if angles.ndim == 1:
            result = result.reshape(*field.shape[:-1], -1)
        return torch.from_numpy(result), fields

    def backward(
        self,
        saved: ndarray,
        wanted: tuple[bool, ...],
        by_result: Tensor,
        field: Tensor,
        angles: Tensor,
        heights: Tensor | None,
    ) -> tuple[Tensor | None, ...]:
        given, designs, shapes = self._arrays(by_result, angles, heights, self._targets)
        wants_field, _, wants_heights = wanted
        by_angle = np.zeros(designs.shape, np.float32)
        by_height = np.zeros(shapes.shape, np.float32) if wants_heights else _NO_HEIGHTS
        by_field = np.empty((*given.shape[:2], self._sources), np.complex64)
        fields = np.empty((1, 2, *saved.shape[2:]), np.float32)
        self._sweep(True, designs, shapes, by_angle, by_height, given, by_field, fields, saved)
        if wants_field and by_field.size > field.numel():  # one field went into all designs
            by_field = by_field.sum(0)
        if angles.ndim == 1:
            by_height = by_height[0]
        return (
            torch.from_numpy(by_field.reshape(field.shape)) if wants_field else None,
            torch.from_numpy(by_angle.reshape(angles.shape)),
            torch.from_numpy(by_height) if wants_heights else None,
        )

    def _arrays(
        self, field: Tensor, angles: Tensor, heights: Tensor | None, atoms: int
    ) -> tuple[ndarray, ndarray, ndarray]:
        shapes = _NO_HEIGHTS if heights is None else array(heights)
        if angles.ndim == 1:
            shapes = shapes if heights is None else shapes[None]
            return array(field).reshape(1, -1, atoms), array(angles)[None, None], shapes
        return array(field), array(angles), shapes

    def tables(self, inward: bool) -> Tables:
        if inward not in self._tables:
            self._tables[inward] = laid_out(
                self._geometry, self._layers, self._kinds, self._passive, inward
            )
        return self._tables[inward]

    def _sweep(self, is_second: bool, *arrays: ndarray) -> float:
        kernels = chain_kernels()
        inward = self._inward != is_second
        scratch = np.empty(kernels.scratch_size(self._length), np.float32)
        return kernels.sweep(*self.tables(inward), inward, is_second, *arrays, scratch)


class RigidLayer:
    """The `Chain` of one layer where nothing moves, as a `KernelOperation` of a field and angles.

    A small layer's arithmetic takes under a microsecond, so each line here counts.
    """

    def __init__(self, geometry: Geometry, layer: int, passive: bool) -> None:
        self._chain = Chain(geometry, layer, ("rigid", "rigid"), passive, False)
        self._sources = self._chain._sources
        self._atoms = geometry.atoms_per_layer
        self._kernels = rigid_layer_kernels()
        self._outward_tiles = self._chain.tables(False).matrices
        self._inward_tiles = self._chain.tables(True).matrices

    def takes(self, field: Tensor, angles: Tensor) -> bool:
        """For tensors that are `is_plain`. If not, the `Chain` converts or refuses them."""
        if field.dtype is not torch.complex64 or angles.dtype is not torch.float32:
            return False
        shape = field.shape
        if not shape or shape[-1] != self._sources or 0 in shape or angles.numel() != self._atoms:
            return False
        return self._chain.has_threads_for(field, angles)

    def in_torch(self, field: Tensor, angles: Tensor) -> Tensor:
        return self._chain.in_torch(field, angles, None)

    def forward(self, for_gradient: bool, field: Tensor, angles: Tensor) -> tuple[Tensor, ndarray]:
        field = packed(field)
        angles = packed(angles)
        y = np.empty((field.numel() // self._sources, self._atoms), np.complex64)
        checksum = self._kernels.forward(
            self._outward_tiles, self._sources, field.data_ptr(), angles.data_ptr(), y
        )
        if not math.isfinite(checksum):
            _check_finite(field, angles, None)
        result = y if field.ndim == 2 else y.reshape(*field.shape[:-1], -1)
        # The user may change the result in place before the backward pass.
        return torch.from_numpy(result), y.copy() if for_gradient else y

    def backward(
        self, y: ndarray, wanted: tuple[bool, ...], by_result: Tensor, field: Tensor, angles: Tensor
    ) -> tuple[Tensor | None, ...]:
        wants_field = wanted[0]
        by_angle = np.empty(self._atoms, np.float32)
        by_field = np.empty((len(y) if wants_field else 0, self._sources), np.complex64)
        angles = packed(angles)
        by_result = packed(by_result)
        addresses = angles.data_ptr(), by_result.data_ptr()
        self._kernels.backward(
            self._inward_tiles, *addresses, y, np.empty_like(y), by_angle, by_field
        )
        if not wants_field:
            return None, torch.from_numpy(by_angle)
        return torch.from_numpy(by_field.reshape(field.shape)), torch.from_numpy(by_angle)


@kept
def rigid_layer_of(geometry: Geometry, layer: int, passive: bool) -> RigidLayer | None:
    """`None` where there is no kernel."""
    if not chain_of(geometry, layer, ("rigid", "rigid"), passive, False).has_kernel:
        return None
    return RigidLayer(geometry, layer, passive)


@kept
def chain_of(
    geometry: Geometry, first: int, kinds: tuple[LayerKind, ...], passive: bool, inward: bool
) -> Chain:
    return Chain(geometry, first, kinds, passive, inward)


def _check_finite(field: Tensor, angles: Tensor, heights: Tensor | None) -> None:
    if angles.is_cpu:
        check.finite("phases", angles)
        if heights is not None:
            check.finite("morph", heights)
        if angles.ndim == 1:
            check.finite("field", field)


def is_chain(propagation: object, atom: object, band: object) -> bool:
    """Whether a user's arguments ask for what `chain_cascade` computes."""
    is_papers_model = isinstance(propagation, str) and propagation == "diffraction"
    return is_papers_model and atom is None and band is None


def chain_cascade(
    geometry: Geometry,
    channel: Channel,
    angles: Tensor,
    morph: Tensor | None,
    kinds: tuple[LayerKind, ...],
    passive: bool,
) -> Tensor:
    """G [B, K, M] for `angles` and `morph` [B or 1, L, N], whose layers move as `kinds` says."""
    designs = angles.shape[0]
    last = None
    if morph is not None:
        designs = max(designs, morph.shape[0])
        if kinds[-1] != "rigid":
            last = morph[:, -1]
    h = channel._receivers(geometry).at_layer(last)
    inward = not starts_at_antennas(geometry, designs, h, angles)
    chain = chain_of(geometry, 0, ("rigid", *kinds), passive, inward)
    if inward:
        return chain(h, angles, morph)
    return at_users(h, chain(unit_feeds(geometry, h.device, h.dtype), angles, morph))
