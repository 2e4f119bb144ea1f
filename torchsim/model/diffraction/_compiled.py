"""The paper's model along a solver's steps, laid out for the CPU kernels."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels import _passes as passes
from torchsim.kernels._constants import BLOCK
from torchsim.kernels._layout import aligned_zeros, padded, padded_length, planar
from torchsim.kernels._search import run_sweeps
from torchsim.kernels._stack import Batch, Stack, Work
from torchsim.model._propagation import Propagation, Pullback, StateSearch
from torchsim.model.channels._channel import Channel, flat_paths
from torchsim.model.diffraction._gaps import layer_heights, passive_divisors
from torchsim.model.diffraction._linearization import ChainLinearization, for_all_responses
from torchsim.model.shapes._limits import ShapeLimits

_FIRST_NORM_STEPS = 10  # that turn arbitrary vectors into singular ones


def first_batch(stack: Stack, work: Work, drops: int) -> Batch:
    """One row for each drop, with divisors of 1."""
    layers, length = stack.area.shape
    soft_norms = 0 if work.vectors is None else layers
    # Any vectors in general position will do; they are the same in every run.
    draws = np.random.default_rng(0).normal(size=(soft_norms, BLOCK, 2, stack.atoms))
    images = padded(torch.from_numpy(draws), length).numpy()
    return Batch(np.arange(drops), np.ones((drops, layers)), images[None].repeat(drops, 0))


def laid_out(
    limits: ShapeLimits, channel: Channel, passive: bool, length: int
) -> tuple[Stack, Work]:
    """For rows of `length` numbers, a whole number of lanes that holds the atoms and antennas."""
    geometry = limits.geometry
    layers = limits.geometry.layers
    areas = np.array([[geometry.source_area(layer)] for layer in range(layers)])
    paths, along_y = flat_paths(geometry, channel)
    stack = Stack(
        atoms=geometry.atoms_per_layer,
        antennas=geometry.antennas,
        # The padding lies off the axis, so that no distance in it is zero.
        first_lateral=padded(geometry.lateral_squared(0).T, length, 1.0).numpy(),
        lateral=padded(geometry.lateral_squared(1), length, 1.0).numpy(),
        area=padded(torch.from_numpy(areas.repeat(geometry.atoms_per_layer, 1)), length).numpy(),
        widths=np.array(geometry.layer_gaps),
        changes=np.array(limits.changing),
        paths=planar(paths, length).numpy(),
        along_y=along_y.float().contiguous().numpy(),
    )
    columns = padded_length(channel.users, BLOCK)
    feeds = padded_length(geometry.antennas, BLOCK)
    changing_norms = passive and any(limits.moving)
    return stack, Work(
        gaps=aligned_zeros(layers, length, 4, length),
        has_rigid_gaps=np.zeros(1, bool),
        divisors=np.ones(layers),
        responses=aligned_zeros(layers, 2, length),
        by_response=aligned_zeros(layers, 2, length),
        rows=aligned_zeros(layers + 2, columns, 2, length),
        turned=aligned_zeros(columns, 2, length),
        fields=aligned_zeros(2, columns, 2, length),
        feeds=aligned_zeros(2, feeds, 2, length),
        vectors=aligned_zeros(layers, 2, BLOCK, 2, length) if changing_norms else None,
        small=np.zeros((3, BLOCK, BLOCK), complex),
        plane=aligned_zeros(2, length),
    )


class CompiledChain(ChainLinearization):
    """The kernels take one drop at a time, which stays in the cache. The gradient builds each
    drop's gaps again, as that is no slower than fetching them from memory.
    """

    def __init__(
        self,
        propagation: Propagation,
        limits: ShapeLimits,
        channel: Channel,
        fixed: Tensor | None,
        passive: bool,
    ) -> None:
        super().__init__(propagation, limits, channel, fixed, passive)
        geometry = limits.geometry
        self._length = padded_length(max(geometry.atoms_per_layer, geometry.antennas))
        stack, work = laid_out(limits, channel, passive, self._length)
        self._batch = first_batch(stack, work, channel.drops)
        self._layout = stack, work, self._batch
        if passive:  # the exact divisors of the gaps that will not change
            flat = torch.zeros(1, *limits.upper.shape, dtype=torch.float64, device="cpu")
            shape = flat if fixed is None else fixed.double()
            self._batch.divisors[:] = passive_divisors(geometry, layer_heights(shape)).numpy()
        self._shaping = any(self._moving)
        self._norm_steps = _FIRST_NORM_STEPS if passive and self._shaping else 1
        self._kept_rows = np.empty((channel.drops, *work.rows.shape), np.float32)

    def _heights(self, morph: Tensor) -> np.ndarray:
        return padded(morph if self.fixed is None else self.fixed, self._length).numpy()

    def __call__(self, responses: Tensor, morph: Tensor) -> tuple[Tensor, Pullback]:
        transmission = responses[:, 0].resolve_conj().contiguous().numpy()
        heights = self._heights(morph)
        point = *self._layout, transmission, heights, self._shaping, self._kept_rows
        g = np.empty((len(morph), self.channel.users, self.limits.geometry.antennas), np.complex64)
        for _ in range(self._norm_steps):  # each pass advances the vectors of the soft norms
            images_before = self._batch.images.copy()
            passes.cascades(*point, g)
        self._norm_steps = 1

        def pullback(sensitivity: Tensor) -> tuple[Tensor, Tensor]:
            by_transmission = np.empty_like(transmission)
            by_height = np.zeros_like(heights)
            by_g = sensitivity.resolve_conj().contiguous().numpy()
            self._batch.images[:] = images_before  # so that they advance to the same vectors again
            passes.gradients(*point, by_g, by_transmission, by_height)
            by_response = for_all_responses(torch.from_numpy(by_transmission), responses)
            return by_response, torch.from_numpy(by_height[..., : morph.shape[2]])

        return torch.from_numpy(g), pullback

    def _search_states(self, search: StateSearch, rate_work: Any) -> None:
        assert self.fixed is not None
        run_sweeps(*self._layout, self._heights(self.fixed), search, rate_work)
