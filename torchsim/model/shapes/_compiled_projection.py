"""The projection that needs a solver, as an operator that a compiled or exported graph can hold."""

import ast
import functools

import torch
from torch import Tensor

from torchsim.model._geometry import Geometry
from torchsim.model.shapes._difference_projection import nearest_and_groups, with_derivatives
from torchsim.model.shapes._free_heights import free_heights
from torchsim.model.shapes._limits import ShapeLimits


@functools.lru_cache(maxsize=16)
def _limits(geometry: str, architecture: str, pinned: tuple[int, ...]) -> ShapeLimits:
    return ShapeLimits(Geometry(**ast.literal_eval(geometry)), architecture, pinned)


@torch.library.custom_op("torchsim::nearest_shape", mutates_args=())
def _nearest(
    morph: Tensor, geometry: str, architecture: str, pinned: list[int]
) -> tuple[Tensor, Tensor]:
    """`nearest_and_groups` by atom, for `morph` [B, L·N]. As elsewhere, NaN makes an item flat."""
    free = free_heights(_limits(geometry, architecture, tuple(pinned)))
    given = torch.where(morph.isfinite().all(1, keepdim=True), morph, 0).cpu().double()
    heights, groups = nearest_and_groups(free, free.targets(given))
    groups = torch.cat([groups[:, torch.from_numpy(free.index)], groups[:, -1:]], 1)
    return free.of_atoms(heights).to(morph).contiguous(), groups.to(morph.device)


@_nearest.register_fake
def _(morph: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    drops, atoms = morph.shape
    return morph.new_empty(drops, atoms), morph.new_empty(drops, atoms + 1, dtype=torch.long)


def project_in_graph(limits: ShapeLimits, morph: Tensor) -> Tensor:
    """The nearest valid shapes to `morph` [B, L, N], with their derivatives."""
    targets = morph.flatten(1)
    arguments = limits.geometry._text, limits.architecture, list(limits.pinned)
    heights, groups = _nearest(targets.detach(), *arguments)
    return with_derivatives(heights, groups, targets).view(morph.shape)
