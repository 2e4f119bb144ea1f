"""A model's `Linearization` for any number of drops, in parts that fit memory."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsim.model._hardware import Hardware
from torchsim.model._propagation import Linearization, Pullback, StateSearch
from torchsim.model.channels._channel import Channel
from torchsim.model.shapes._limits import ShapeLimits
from torchsim.problem import _memory as memory

_KEPT_PARTS = 4  # beyond this many, a part's work is dropped and done again for its gradient


class Passage:
    """The way through the stack for one subcarrier and one channel.

    Drops with the same angles and shape form a *bundle*. It passes through the stack once, as one
    drop with the users of all, and each of its drops gets the mean gradient.

    Args:
        fixed: The shape [B, L, N], if it stays.
        alike: Each run of this many drops has the same angles and shape.
        compiled: Whether the model may use its CPU kernels.
    """

    def __init__(
        self,
        hardware: Hardware,
        limits: ShapeLimits,
        channel: Channel,
        fixed: Tensor | None,
        alike: int,
        compiled: bool,
    ) -> None:
        self._hardware = hardware
        self._limits = limits
        self._compiled = compiled
        self._users = channel.users
        self._bundle = _largest_bundle(hardware, limits, channel, alike)
        self._channel = _bundled(channel, self._bundle)
        self._fixed = None if fixed is None else fixed[:: self._bundle]
        each_bytes = hardware.bytes_per_drop(limits, self._channel, dense=not compiled)
        device = channel.values.device
        self._parts = memory.drop_slices(self._channel.drops, each_bytes, device=device)
        self._keeps_work = len(self._parts) <= _KEPT_PARTS
        self._kept: dict[tuple[int, int], Linearization] = {}

    def _linearization(self, part: slice) -> Linearization:
        """For these bundles."""
        key = part.start, part.stop
        if key in self._kept:
            return self._kept[key]
        fixed = None if self._fixed is None else self._fixed[part]
        found = self._hardware.linearize(self._limits, self._channel[part], fixed, self._compiled)
        if self._keeps_work:
            self._kept[key] = found
        return found

    def __call__(self, responses: Tensor, morph: Tensor) -> tuple[Tensor, Pullback]:
        """As `Linearization.__call__`."""
        if self._bundle == 1 and len(self._parts) == 1:
            return self._linearization(self._parts[0])(responses, morph)
        responses = responses[:: self._bundle]
        morph = morph[:: self._bundle]

        def cross(part: slice) -> tuple[Tensor, Pullback]:
            return self._linearization(part)(responses[part], morph[part])

        g_parts = []
        kept_pullbacks = {}
        for part in self._parts:
            g, own_pullback = cross(part)
            g_parts.append(g)
            if self._keeps_work:
                kept_pullbacks[part.start] = own_pullback

        def pullback(by_g: Tensor) -> tuple[Tensor, Tensor]:
            by_bundle = by_g.reshape(len(morph), -1, by_g.shape[2])
            slopes = []
            for part in self._parts:
                if self._keeps_work:
                    own_pullback = kept_pullbacks[part.start]
                else:
                    _, own_pullback = cross(part)
                slopes.append(own_pullback(by_bundle[part]))
            by_responses, by_heights = zip(*slopes, strict=True)
            return self._shared_out(joined(by_responses)), self._shared_out(joined(by_heights))

        g = joined(g_parts)
        return g.reshape(-1, self._users, g.shape[2]), pullback

    def _shared_out(self, slope: Tensor) -> Tensor:
        """From a slope for each bundle to the mean for each of its drops."""
        if self._bundle == 1:
            return slope
        return (slope / self._bundle).repeat_interleave(self._bundle, 0)

    def row_slices(self) -> list[slice]:
        """The drops of each part."""
        return [slice(part.start * self._bundle, part.stop * self._bundle) for part in self._parts]

    def single_moves(self, rows: slice, responses: Tensor, trials: Tensor) -> Tensor:
        """[T, L, N, rows, K, M]. The rows may be the `row_slices` of another passage."""
        size = self._bundle
        bundles = slice(rows.start // size, math.ceil(rows.stop / size))
        own_responses = responses[::size][bundles]  # [bundles, C, L, N]
        own_trials = trials[:, ::size][:, bundles]  # [T, bundles, C, L, N]
        moved = self._linearization(bundles).single_moves(own_responses, own_trials)
        moved = moved.movedim(1, 3)  # from [T, bundles, L, N, ...] to [T, L, N, bundles, size·K, M]
        by_drop = moved.unflatten(4, (size, self._users)).flatten(3, 4)  # [T, L, N, drops, K, M]
        first = bundles.start * size
        return by_drop[:, :, :, rows.start - first : rows.stop - first]

    @property
    def has_search_kernel(self) -> bool:
        return self._bundle == 1 and self._linearization(self._parts[0])._search_states is not None

    def search_states(self, search: StateSearch, rate_work: Any) -> None:
        for part in self._parts:
            kernel = self._linearization(part)._search_states
            assert kernel is not None
            kernel(search.of_rows(part), rate_work)


def _bundled(channel: Channel, size: int) -> Channel:
    """Each run of `size` drops as one drop."""
    return channel._map(lambda part: part.reshape(-1, size * channel.users, part.shape[2]))


def _largest_bundle(hardware: Hardware, limits: ShapeLimits, channel: Channel, alike: int) -> int:
    """The largest divisor of `alike` whose bundle fits into one chunk of memory."""
    for size in range(alike, 1, -1):
        if alike % size == 0:
            needed = hardware.model.bytes_per_drop(limits, _bundled(channel[:size], size))
            if needed <= memory.chunk_bytes(channel.values.device):
                return size
    return 1


def joined(parts: Sequence[Tensor], axis: int = 0) -> Tensor:
    """`torch.cat`, with no operation for one part."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), axis)
