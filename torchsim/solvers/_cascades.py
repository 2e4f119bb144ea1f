"""The cascaded channels of a batch of drops along a solver's steps, in parts that fit memory."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchsim.model._propagation import Linearization, Propagation, Pullback
from torchsim.model.channels._channel import Channel
from torchsim.model.shapes._limits import ShapeLimits
from torchsim.problem import _memory as memory

_KEPT_CHUNKS = 4  # beyond this many, a part's work is dropped and done again for its gradient


class Cascades:
    """A `Linearization` for any number of drops.

    Args:
        fixed: the shape [B, L, N], if it stays.
        alike: each run of this many drops has the same phases and shape. It then passes through
            the stack once, as one drop with all the users, and each drop gets the mean gradient.
    """

    def __init__(
        self,
        model: Propagation,
        limits: ShapeLimits,
        channel: Channel,
        fixed: Tensor | None,
        alike: int = 1,
    ) -> None:
        def joined(size: int, drops: Channel) -> Channel:
            return drops._map(lambda part: part.reshape(-1, size * channel.users, part.shape[2]))

        size, device = alike, channel.values.device
        while size > 1 and (
            alike % size
            or model.bytes_per_drop(limits, joined(size, channel[:size]))
            > memory.chunk_bytes(device)
        ):
            size -= 1
        self._model, self._limits, self._size, self._users = model, limits, size, channel.users
        self._channel = joined(size, channel)
        self._fixed = None if fixed is None else fixed[::size]
        per_drop = model.bytes_per_drop(limits, self._channel)
        self._parts = memory.drop_slices(self._channel.drops, per_drop, device=device)
        self._kept = None
        if len(self._parts) <= _KEPT_CHUNKS:
            self._kept = [self._linearize(part) for part in self._parts]

    def _linearize(self, part: slice) -> Linearization:
        fixed = None if self._fixed is None else self._fixed[part]
        return self._model._linearize(self._limits, self._channel[part], fixed)

    def _each_part(self) -> Iterator[tuple[slice, Linearization]]:
        return zip(self._parts, self._kept or map(self._linearize, self._parts), strict=True)

    def __call__(self, phases: Tensor, morph: Tensor) -> tuple[Tensor, Pullback]:
        phases, morph = phases[:: self._size], morph[:: self._size]
        found, pullbacks = [], []
        for part, linearization in self._each_part():
            g, back = linearization(phases[part], morph[part])
            found.append(g)
            pullbacks.append(back if self._kept else None)

        def pullback(sensitivity: Tensor) -> tuple[Tensor, Tensor]:
            joined = sensitivity.reshape(len(phases), -1, sensitivity.shape[2])
            slopes = [
                (back or self._linearize(part)(phases[part], morph[part])[1])(joined[part])
                for part, back in zip(self._parts, pullbacks, strict=True)
            ]
            by_phase, by_height = (
                self._spread(_joined(each)) for each in zip(*slopes, strict=True)
            )
            return by_phase, by_height

        g = _joined(found)
        return g.reshape(-1, self._users, g.shape[2]), pullback

    def _spread(self, slope: Tensor) -> Tensor:
        return slope if self._size == 1 else (slope / self._size).repeat_interleave(self._size, 0)

    def single_moves(self, phases: Tensor, trials: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """For each part, its drops and G [T, L, N, drops, K, M] after each atom's move alone."""
        phases, trials = phases[:: self._size], trials[:, :: self._size]
        for part, linearization in self._each_part():
            moved = linearization.single_moves(phases[part], trials[:, part]).movedim(1, 3)
            drops = slice(part.start * self._size, part.stop * self._size)
            yield drops, moved.reshape(*moved.shape[:3], -1, self._users, moved.shape[-1])


def _joined(parts: list[Tensor] | tuple[Tensor, ...]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)
