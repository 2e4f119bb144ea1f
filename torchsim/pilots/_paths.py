"""From gains on the whole grid to a short list of paths, with which a solver is quicker."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsim._support._complex import squared, unit_rows
from torchsim.model.channels._channel import Channel
from torchsim.pilots._aperture import Aperture
from torchsim.pilots._grid import Grid

_MOST_PATHS = 96


def as_channel(grid: Grid, aperture: Aperture, gains: Tensor, tolerance: Tensor) -> Channel:
    """The channel of `gains` [B, K, D]: a matrix, or few paths with nearly the same field.

    `tolerance` [B, K] is the share of each user's field, in power, that the paths may miss.
    """
    receivers = grid.receivers()
    if receivers.matrix is not None:
        return Channel(matrix=gains @ receivers.matrix[0])
    assert receivers.azimuth is not None and receivers.zenith is not None
    fields = aperture.field(receivers)[0]
    targets = gains.flatten(0, 1) @ fields
    chosen, used = _pursuit(fields, targets.detach(), tolerance.flatten())
    gain = _least_squares(fields[chosen] * used[..., None], targets)
    paths = Channel(gain, receivers.azimuth[0, chosen, 0], receivers.zenith[0, chosen, 0])
    return paths._map(lambda part: part.unflatten(0, gains.shape[:2]))


def joined_drops(channels: Sequence[Channel]) -> Channel:
    """The drops of several estimates. Shorter lists of paths are filled with gains of 0."""
    longest = max(channel.values.shape[2] for channel in channels)
    filled = [
        channel._map(lambda part: torch.nn.functional.pad(part, (0, longest - part.shape[2])))
        for channel in channels
    ]
    return torch.utils.data.default_collate(filled)


def _pursuit(fields: Tensor, targets: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
    """Orthogonal matching pursuit: rows of `fields` [D, P] that span each of `targets` [U, P].

    It returns their indices [U, I], and whether each is needed [U, I].
    """
    most = min(_MOST_PATHS, *fields.shape)
    enough = tolerance * squared(targets).sum(1)
    basis = targets.new_zeros(len(targets), most, targets.shape[1])  # orthonormal rows
    residual = targets
    needed = torch.ones_like(enough, dtype=torch.bool)
    chosen = []
    used = []
    for count in range(most):
        best = squared(residual @ fields.mH).argmax(1)
        chosen.append(best)
        used.append(needed)
        earlier = basis[:, :count]
        overlaps = (earlier @ fields[best].conj()[..., None]).conj()
        new = unit_rows(fields[best] - (overlaps.mT @ earlier)[:, 0])
        basis[:, count] = new
        residual = residual - new * (new.conj() * residual).sum(1, keepdim=True)
        needed = needed & (squared(residual).sum(1) > enough)
        if not needed.any():
            break
    return torch.stack(chosen, 1), torch.stack(used, 1)


def _least_squares(rows: Tensor, targets: Tensor) -> Tensor:
    """c [U, I] with c·`rows` nearest to `targets`. A row of zeros gets 0."""
    gram = rows.conj() @ rows.mT
    ridge = torch.finfo(gram.dtype).eps ** 0.6  # neighbouring directions are nearly dependent
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    sides = rows.conj() @ targets[..., None]
    return torch.cholesky_solve(sides, torch.linalg.cholesky(gram + ridge * identity))[..., 0]
