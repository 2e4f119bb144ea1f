"""G over the band for a batch of drops along a solver's steps, in parts that fit memory."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsim.model._hardware import Hardware
from torchsim.model._propagation import Linearization, Pullback, StateSearch
from torchsim.model.channels._channel import Channel
from torchsim.model.shapes._limits import ShapeLimits
from torchsim.problem import _memory as memory

_KEPT_CHUNKS = 4  # beyond this many, a part's work is dropped and done again for its gradient


class Cascades:
    """From the atoms' angles and the heights, both [B, L, N], to G [B, F, receivers, M] and back.

    Args:
        channels: In float64; `like` gives the precision of the work.
        fixed: The shape [B, L, N], if it stays.
        alike: Each run of this many drops has the same angles and shape. It then passes through
            the stack once, as one drop with all the users, and each drop gets the mean gradient.
    """

    def __init__(
        self,
        setup: Any,
        channels: Sequence[Channel],
        like: Tensor,
        fixed: Tensor | None,
        alike: int = 1,
        compiled: bool = False,
    ) -> None:
        hardware, self.fixed = setup.stack.hardware, fixed
        self._controls, self._ratios = hardware.controls, hardware.band.ratios
        self._receivers = [channel.users for channel in channels]
        self.constant: Tensor | None = None  # G, kept by a caller whose angles stay too
        self._passes = [
            [
                _Pass(
                    hardware,
                    hardware.limits_at(setup.limits, index),
                    channel._at(hardware.band, index).to(like.dtype),
                    None if fixed is None else _times(fixed, ratio),
                    alike,
                    compiled,
                )
                for channel in channels
            ]
            for index, ratio in enumerate(self._ratios)
        ]

    def _crossed(self, responses: Tensor, morph: Tensor) -> tuple[Tensor, list[list[Pullback]]]:
        found = [
            [each(response, _times(morph, ratio)) for each in passes]
            for passes, response, ratio in zip(self._passes, responses, self._ratios, strict=True)
        ]
        g = _joined([_joined([g for g, _ in row], 1).unsqueeze(1) for row in found], 1)
        return g, [[back for _, back in row] for row in found]

    def values(self, angles: Tensor) -> Tensor:
        """G for the fixed shape."""
        assert self.fixed is not None
        return self._crossed(self._controls.responses(angles), self.fixed)[0]

    def __call__(self, angles: Tensor, morph: Tensor) -> tuple[Tensor, Pullback]:
        """G, and a map from S like it to the slopes of Re Σ S·G by the angles and the heights."""
        responses, through_atoms = self._controls.linearized(angles)
        g, pullbacks = self._crossed(responses, morph)

        def pullback(sensitivity: Tensor) -> tuple[Tensor, Tensor]:
            by_responses, by_heights = [], []
            for backs, part, ratio in zip(
                pullbacks, sensitivity.unbind(1), self._ratios, strict=True
            ):
                parts = part.split(self._receivers, 1) if len(backs) > 1 else [part]
                slopes = [back(each) for back, each in zip(backs, parts, strict=True)]
                by_response, by_height = map(_total, zip(*slopes, strict=True))
                by_responses.append(by_response.unsqueeze(0))
                by_heights.append(_times(by_height, ratio))
            return through_atoms(_joined(by_responses)), _total(by_heights)

        return g, pullback

    def single_moves(self, angles: Tensor, trials: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Some rows at a time, with G [T, L, N, rows, F, K, M] after each atom's move alone."""
        responses = self._controls.responses(angles)
        moved = self._controls.responses(trials.flatten(0, 1)).unflatten(1, trials.shape[:2])
        for rows in self._passes[0][0].row_slices():
            by_subcarrier = [
                _joined([each.single_moves(rows, now, then) for each in passes], 4).unsqueeze(4)
                for passes, now, then in zip(self._passes, responses, moved, strict=True)
            ]
            yield rows, _joined(by_subcarrier, 4)

    @property
    def has_search_kernel(self) -> bool:
        alone = len(self._passes) == len(self._receivers) == 1
        return alone and self._passes[0][0].has_search_kernel

    def search_states(self, search: StateSearch, rate_work: Any) -> None:
        self._passes[0][0].search_states(search, rate_work)


class _Pass:
    """The `Linearization` of one subcarrier and one channel, for any number of drops."""

    def __init__(
        self,
        hardware: Hardware,
        limits: ShapeLimits,
        channel: Channel,
        fixed: Tensor | None,
        alike: int,
        compiled: bool,
    ) -> None:
        def joined(size: int, drops: Channel) -> Channel:
            return drops._map(lambda part: part.reshape(-1, size * channel.users, part.shape[2]))

        size, device, model = alike, channel.values.device, hardware.model
        while size > 1 and (
            alike % size
            or model.bytes_per_drop(limits, joined(size, channel[:size]))
            > memory.chunk_bytes(device)
        ):
            size -= 1
        self._hardware, self._limits, self._compiled = hardware, limits, compiled
        self._size, self._users, self._channel = size, channel.users, joined(size, channel)
        self._fixed = None if fixed is None else fixed[::size]
        per_drop = hardware.bytes_per_drop(limits, self._channel, dense=not compiled)
        self._parts = memory.drop_slices(self._channel.drops, per_drop, device=device)
        self._kept: dict[tuple[int, int], Linearization] = {}
        self._keeps = len(self._parts) <= _KEPT_CHUNKS

    def _linearization(self, part: slice) -> Linearization:
        if (key := (part.start, part.stop)) in self._kept:
            return self._kept[key]
        fixed = None if self._fixed is None else self._fixed[part]
        found = self._hardware.linearize(self._limits, self._channel[part], fixed, self._compiled)
        if self._keeps:
            self._kept[key] = found
        return found

    def __call__(self, responses: Tensor, morph: Tensor) -> tuple[Tensor, Pullback]:
        if self._size == len(self._parts) == 1:
            return self._linearization(self._parts[0])(responses, morph)
        responses, morph = responses[:: self._size], morph[:: self._size]

        def at(part: slice) -> tuple[Tensor, Pullback]:
            return self._linearization(part)(responses[part], morph[part])

        found = [(g, back if self._keeps else None) for g, back in map(at, self._parts)]

        def pullback(sensitivity: Tensor) -> tuple[Tensor, Tensor]:
            joined = sensitivity.reshape(len(morph), -1, sensitivity.shape[2])
            slopes = [
                (back or at(part)[1])(joined[part])
                for part, (_, back) in zip(self._parts, found, strict=True)
            ]
            by_response, by_height = (
                self._spread(_joined(each)) for each in zip(*slopes, strict=True)
            )
            return by_response, by_height

        g = _joined([g for g, _ in found])
        return g.reshape(-1, self._users, g.shape[2]), pullback

    def _spread(self, slope: Tensor) -> Tensor:
        return slope if self._size == 1 else (slope / self._size).repeat_interleave(self._size, 0)

    def row_slices(self) -> list[slice]:
        return [slice(part.start * self._size, part.stop * self._size) for part in self._parts]

    def single_moves(self, rows: slice, responses: Tensor, trials: Tensor) -> Tensor:
        """[T, L, N, rows, K, M]. The rows may be the `row_slices` of another pass."""
        size = self._size
        first = rows.start // size
        part = slice(first, math.ceil(rows.stop / size))
        moved = self._linearization(part).single_moves(
            responses[::size][part], trials[:, ::size][:, part]
        )
        moved = moved.movedim(1, 3).reshape(
            len(trials), *responses.shape[2:], -1, self._users, moved.shape[-1]
        )
        return moved[:, :, :, rows.start - first * size : rows.stop - first * size]

    @property
    def has_search_kernel(self) -> bool:
        return self._size == 1 and self._linearization(self._parts[0])._search_states is not None

    def search_states(self, search: StateSearch, rate_work: Any) -> None:
        for part in self._parts:
            kernel = self._linearization(part)._search_states
            assert kernel is not None
            kernel(search.of_rows(part), rate_work)


# With one subcarrier and one channel, these three launch no operation.


def _joined(parts: Sequence[Tensor], axis: int = 0) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), axis)


def _total(parts: Sequence[Tensor]) -> Tensor:
    return sum(parts[1:], parts[0])


def _times(values: Tensor, ratio: float) -> Tensor:
    return values if ratio == 1 else values * ratio
