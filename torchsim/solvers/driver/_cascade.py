"""One stack's G over the band, for a batch of drops along a solver's steps."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim.model._propagation import Pullback, StateSearch
from torchsim.model.channels._channel import Channel
from torchsim.problem._stack import Stack
from torchsim.solvers.driver._passage import Passage, joined


class Crossing(NamedTuple):
    """G, and the map from S like it to the slopes of Re Σ S·G by the angles and the heights."""

    g: Tensor
    pullback: Pullback


class _Subcarrier(NamedTuple):
    ratio: float  # its frequency over the carrier, which scales every length
    passages: list[Passage]  # one for each channel


class Cascade:
    """From the atoms' angles and the heights, both [B, L, N], to G [B, F, receivers, M] and back.

    Args:
        channels: In float64. Their receivers follow each other in G.
        dtype: The precision of the work.
        fixed: The shape [B, L, N], if it stays.
        alike: Each run of this many drops has the same angles and shape.
        compiled: Whether the model may use its CPU kernels.
    """

    def __init__(
        self,
        stack: Stack,
        channels: Sequence[Channel],
        dtype: torch.dtype,
        fixed: Tensor | None,
        alike: int = 1,
        compiled: bool = False,
    ) -> None:
        hardware = stack.hardware
        self.fixed = fixed
        self._controls = stack.controls
        self._receivers = [channel.users for channel in channels]
        self._subcarriers = []
        for index, ratio in enumerate(hardware.band.ratios):
            limits = hardware.limits_at(stack.limits, index)
            shape = None if fixed is None else _times(fixed, ratio)
            narrowband = [channel._at(hardware.band, index).to(dtype) for channel in channels]
            passages = [
                Passage(hardware, limits, channel, shape, alike, compiled) for channel in narrowband
            ]
            self._subcarriers.append(_Subcarrier(ratio, passages))

    def __call__(self, angles: Tensor, morph: Tensor) -> Crossing:
        responses, through_atoms = self._controls.linearized(angles)
        g, pullbacks = self._cross(responses, morph)

        def pullback(by_g: Tensor) -> tuple[Tensor, Tensor]:
            by_responses = []
            by_heights = []
            for subcarrier, own, by_own_g in zip(
                self._subcarriers, pullbacks, by_g.unbind(1), strict=True
            ):
                by_response, by_height = self._back_through_channels(own, by_own_g)
                by_responses.append(by_response.unsqueeze(0))
                by_heights.append(_times(by_height, subcarrier.ratio))
            return through_atoms(joined(by_responses)), _total(by_heights)

        return Crossing(g, pullback)

    def values(self, angles: Tensor) -> Tensor:
        """G alone, for the fixed shape."""
        assert self.fixed is not None
        g, _ = self._cross(self._controls.responses(angles), self.fixed)
        return g

    def _cross(self, responses: Tensor, morph: Tensor) -> tuple[Tensor, list[list[Pullback]]]:
        """G, and a pull-back for each subcarrier and channel."""
        by_subcarrier = []
        pullbacks = []
        for subcarrier, response in zip(self._subcarriers, responses, strict=True):
            shape = _times(morph, subcarrier.ratio)
            found = [passage(response, shape) for passage in subcarrier.passages]
            by_subcarrier.append(joined([g for g, _ in found], axis=1).unsqueeze(1))
            pullbacks.append([pullback for _, pullback in found])
        return joined(by_subcarrier, axis=1), pullbacks

    def _back_through_channels(
        self, pullbacks: list[Pullback], by_g: Tensor
    ) -> tuple[Tensor, Tensor]:
        """For one subcarrier: the slopes by the responses and by the heights."""
        if len(pullbacks) == 1:
            return pullbacks[0](by_g)
        parts = zip(pullbacks, by_g.split(self._receivers, 1), strict=True)
        by_responses, by_heights = zip(*(pullback(part) for pullback, part in parts), strict=True)
        return _total(by_responses), _total(by_heights)

    def single_moves(self, angles: Tensor, trials: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """G after each atom's move alone to one of its T `trials` [T, B, L, N].

        It gives some rows at a time, with G [T, L, N, rows, F, K, M].
        """
        responses = self._controls.responses(angles)
        moved = self._controls.responses(trials.flatten(0, 1)).unflatten(1, trials.shape[:2])
        for rows in self._first_passage.row_slices():
            by_subcarrier = []
            for subcarrier, now, then in zip(self._subcarriers, responses, moved, strict=True):
                parts = [passage.single_moves(rows, now, then) for passage in subcarrier.passages]
                by_subcarrier.append(joined(parts, axis=-2).unsqueeze(-3))
            yield rows, joined(by_subcarrier, axis=-3)

    @property
    def _first_passage(self) -> Passage:
        return self._subcarriers[0].passages[0]

    @property
    def has_search_kernel(self) -> bool:
        has_one_passage = len(self._subcarriers) == len(self._receivers) == 1
        return has_one_passage and self._first_passage.has_search_kernel

    def search_states(self, search: StateSearch, rate_work: Any) -> None:
        self._first_passage.search_states(search, rate_work)


# With one subcarrier and one channel, these two launch no operation.


def _total(parts: Sequence[Tensor]) -> Tensor:
    return sum(parts[1:], parts[0])


def _times(values: Tensor, ratio: float) -> Tensor:
    return values if ratio == 1 else values * ratio
