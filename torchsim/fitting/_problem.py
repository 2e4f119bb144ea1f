"""What is to be fitted, and how well a design fits it."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._tensors import widened
from torchsim.fitting._error import unit_matrices
from torchsim.model._band import Band
from torchsim.model._geometry import Geometry
from torchsim.model._propagation import Propagation
from torchsim.model.atoms._atom import Atom
from torchsim.model.channels._channel import Channel
from torchsim.model.shapes._limits import ShapeLimits
from torchsim.problem._options import options_of
from torchsim.problem._stack import (
    ARCHITECTURE,
    ATOM,
    BAND,
    BITS,
    PASSIVE,
    PROPAGATION,
    Stack,
    stack_of,
)

EXACT = 1e-20  # an NMSE of −200 dB ends the search


@dataclass(frozen=True, eq=False)
class FitProblem:
    """The checked arguments of `fit`, in double precision and with B items each."""

    geometry: Geometry
    channel: Channel
    target: check.ArrayLike
    architecture: str = ARCHITECTURE._replace(default="rsim").field()
    bits: int | None = BITS.field()
    min_efficiency: check.ArrayLike = None
    passive: bool = PASSIVE.field()
    propagation: str | Propagation = PROPAGATION.field()
    atom: Atom | None = ATOM.field()
    band: Band | None = BAND.field()

    def __post_init__(self) -> None:
        given = stack_of(self)  # it checks the options, and has them in their plain form
        vars(self).update({name: getattr(given, name) for name in options_of(given)})
        if given.subcarriers > 1:
            what = "one subcarrier, as a target is one matrix; optimize designs for a band"
            raise check.expected("band", what, given.subcarriers)
        axes = {"K": self.channel.users, "M": self.geometry.antennas}
        target = check.batched("target", self.target, complex_valued=True, **axes).detach()
        least = _checked_efficiency(self.min_efficiency)
        counts = {"channel": self.channel.drops, "target": len(target)}
        if least is not None:
            counts["min_efficiency"] = len(least)
        items = check.common_drops(**counts)
        device, _ = check.common_type(self.channel.values, target)
        if device.type == "meta":
            raise check.expected("device", "one with values, which a fit reads", "meta")
        channel = self.channel.detach().to(device, torch.float64)
        _check_entries("target", target)
        _check_entries("channel", channel.values)
        if least is not None:
            least = least.to(device).expand(items).clone()
        vars(self).update(
            channel=channel._map(lambda part: part.expand(items, -1, -1)),
            target=widened(target).to(device).resolve_conj().expand(items, -1, -1).clone(),
            min_efficiency=least,
        )

    def replace(self, **changes: Any) -> "FitProblem":
        return dataclasses.replace(self, **changes)

    @cached_property
    def stack(self) -> Stack:
        """The stack, with the outputs as its receivers."""
        return stack_of(self)

    @property
    def device(self) -> torch.device:
        return self.stack.device

    @property
    def limits(self) -> ShapeLimits:
        return self.stack.limits

    def __len__(self) -> int:
        return len(self.target)

    def __getitem__(self, items: Any) -> "FitProblem":
        least = None if self.min_efficiency is None else self.min_efficiency[items]
        return self.replace(
            channel=self.channel[items], target=self.target[items], min_efficiency=least
        )

    def to(self, device: torch.device) -> "FitProblem":
        return self.replace(channel=self.channel.to(device), target=self.target.to(device))

    @property
    def model(self) -> Propagation:
        return self.stack.model

    @property
    def label(self) -> str:
        return self.stack.label

    @cached_property
    def unit_target(self) -> Tensor:
        """t = T/‖T‖ [B, K, M]."""
        unit, _ = unit_matrices(self.target)
        return unit

    @cached_property
    def least_efficiency(self) -> Tensor:
        """[B], zero where there is none."""
        if self.min_efficiency is None:
            return self.target.real.new_zeros(len(self))
        return self.min_efficiency

    @cached_property
    def channel_size(self) -> Tensor:
        """[B]. The steps divide the channel by it, as float32 cannot hold every path loss."""
        return self.channel.values.abs().amax((1, 2))

    def response(self, angles: Tensor, morph: Tensor, items: Any = slice(None)) -> Tensor:
        """G [B, K, M] for valid designs of these items."""
        g = self.stack.hardware.transfer([self.channel[items]], angles, morph, self.limits)
        return g.squeeze(1)  # its one subcarrier


def _check_entries(name: str, values: Tensor) -> None:
    """Each item must be finite, and have a norm to divide by."""
    check.finite(name, values)
    empty = (values == 0).flatten(1).all(1).nonzero().flatten().tolist()
    if empty:
        raise ValueError(
            f"{name}: expected an entry that is not zero, got all zeros in item {empty[0]}"
        )


def _checked_efficiency(value: check.ArrayLike) -> Tensor | None:
    if value is None:
        return None
    least = widened(check.tensor("min_efficiency", value)).detach()
    if least.ndim > 1:
        raise check.expected("min_efficiency", "a number or shape [B]", list(least.shape))
    if (least < 0).any():
        what = "a ratio of powers >= 0, such as 0.1 for -10 dB"
        raise check.expected("min_efficiency", what, least.min().item())
    return least.reshape(-1)
