"""The two sweeps through a chain of gaps: from the users, and from the antennas."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsim.model._geometry import Geometry, per_geometry
from torchsim.model.diffraction._gaps import Gap


def seen_from_layers(gaps: Sequence[Gap], responses: Tensor, h: Tensor) -> list[Tensor]:
    """The users' channels from each plane, for the atom responses [B, L, N] and h [B, K, N].

    Item 0 is the cascaded channel [B, K, M] from the antennas, item `l + 1` is [B, K, N] from
    just after the phase shifts of layer `l`, and so the last item is `h`.
    """
    rows = [h]
    for gap, response in zip(gaps[::-1], responses.unsqueeze(2).unbind(1)[::-1], strict=True):
        rows.append(gap.backward(rows[-1] * response))
    return rows[::-1]


def through_layers(
    gaps: Sequence[Gap], responses: Tensor, feed: Tensor
) -> tuple[list[Tensor], list[Tensor]]:
    """The fields that arrive at each layer, and those that leave each plane.

    Of the latter, item 0 is `feed` [B, C, M]. All others are [B, C, N].
    """
    arriving = []
    leaving = [feed]
    for gap, response in zip(gaps, responses.unsqueeze(2).unbind(1), strict=True):
        arriving.append(gap.forward(leaving[-1]))
        leaving.append(arriving[-1] * response)
    return arriving, leaving


def starts_at_antennas(geometry: Geometry, designs: int, h: Tensor, phases: Tensor) -> bool:
    """Whether fewer fields must cross the gaps from the antennas than from the users of `h`.

    The solvers magnify the rounding of plain double precision. There, the other drops of a batch
    must not change the direction.
    """
    drops, users, _ = h.shape
    if h.dtype is torch.complex128 and not phases.requires_grad:
        return geometry.antennas < users
    return designs * geometry.antennas < max(designs, drops) * users


@per_geometry
def unit_feeds(geometry: Geometry, device: torch.device, dtype: torch.dtype) -> Tensor:
    """[1, M, M]: one field for each antenna, in which only that antenna sends."""
    return torch.eye(geometry.antennas, device=device, dtype=dtype).unsqueeze(0)


def at_users(h: Tensor, leaving: Tensor) -> Tensor:
    """G, from h [B or 1, K, N] and what the `unit_feeds` are at the last layer, [B or 1, M, N]."""
    return h @ leaving.squeeze(0).mT


def atom_products(rows: Sequence[Tensor], fields: Sequence[Tensor]) -> Tensor:
    """[B, L, N] of Σ_k row·field, from one of each for every layer."""
    return (_by_layer(rows) * _by_layer(fields)).sum(2)


def _by_layer(parts: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*parts), 1)
