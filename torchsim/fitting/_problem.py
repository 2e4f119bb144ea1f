"""What is to be fitted, and how well a design fits it."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim._support._tensors import widened
from torchsim.fitting._error import compare, unit_matrices
from torchsim.model._cascade import resolve_propagation
from torchsim.model._geometry import Geometry
from torchsim.model._propagation import Propagation
from torchsim.model.atoms._phases import checked_bits
from torchsim.model.channels._channel import Channel, check_fits
from torchsim.model.shapes._limits import ShapeLimits

EXACT = 1e-20  # an NMSE that ends the search


class FitScore(NamedTuple):
    """Each is [B] float64."""

    nmse: Tensor
    efficiency: Tensor
    shortfall: Tensor  # of the efficiency, as a share of the least that is asked for

    def beats(self, other: "FitScore") -> Tensor:
        """[B]: the only ranking of fits: by shortfall, by error, and if exact by efficiency."""
        both_exact = self.nmse.maximum(other.nmse) <= EXACT
        better = torch.where(both_exact, self.efficiency > other.efficiency, self.nmse < other.nmse)
        return better.where(self.shortfall == other.shortfall, self.shortfall < other.shortfall)

    @property
    def exact(self) -> Tensor:
        """[B]: whether nothing is left to improve."""
        return (self.nmse <= EXACT) & (self.shortfall == 0)


@dataclass(frozen=True, eq=False)
class FitProblem:
    """The checked arguments of `fit`, in double precision and with B items each."""

    geometry: Geometry
    channel: Channel
    target: check.ArrayLike
    architecture: str = "rsim"
    bits: int | None = None
    min_efficiency: check.ArrayLike = None
    passive: bool = False
    propagation: str | Propagation = "diffraction"

    def __post_init__(self) -> None:
        check_fits(self.geometry, self.channel)
        self.model.check(self.geometry, self.channel)
        axes = {"K": self.channel.users, "M": self.geometry.antennas}
        target = check.batched("target", self.target, complex_valued=True, **axes).detach()
        least = _checked_efficiency(self.min_efficiency)
        items = check.common_drops(
            channel=self.channel.drops,
            target=len(target),
            **({} if least is None else {"min_efficiency": len(least)}),
        )
        device, _ = check.common_type(self.channel.values, target)
        if device.type == "meta":
            raise check.expected("device", "one with values, which a fit reads", "meta")
        channel = self.channel.detach().to(device, torch.float64)
        for name, values in (("target", target), ("channel", channel.values)):
            check.finite(name, values)
            if empty := (values == 0).flatten(1).all(1).nonzero().flatten().tolist():
                raise ValueError(
                    f"{name}: expected an entry that is not zero, got all zeros in item {empty[0]}"
                )
        vars(self).update(
            channel=channel._map(lambda part: part.expand(items, -1, -1)),
            target=widened(target).to(device).resolve_conj().expand(items, -1, -1).clone(),
            architecture=self.limits.architecture,
            bits=checked_bits(self.bits),
            passive=check.flag("passive", self.passive),
            min_efficiency=None if least is None else least.to(device).expand(items).clone(),
        )

    def __len__(self) -> int:
        return len(self.target)

    def __getitem__(self, items: Any) -> "FitProblem":
        least = None if self.min_efficiency is None else self.min_efficiency[items]
        return dataclasses.replace(
            self, channel=self.channel[items], target=self.target[items], min_efficiency=least
        )

    def to(self, device: torch.device) -> "FitProblem":
        moved = {"channel": self.channel.to(device), "target": self.target.to(device)}
        return dataclasses.replace(self, **moved)

    @cached_property
    def limits(self) -> ShapeLimits:
        return ShapeLimits.of(self.geometry, self.architecture, self.channel.matrix is not None)

    @cached_property
    def model(self) -> Propagation:
        return resolve_propagation(self.propagation, self.passive)

    @property
    def label(self) -> str:
        model = "passive" if self.passive else self.model.name
        return self.architecture.upper() + f" ({model})" * (model != "diffraction")

    @cached_property
    def unit_target(self) -> Tensor:
        return unit_matrices(self.target)[0]

    @cached_property
    def least_efficiency(self) -> Tensor:
        """[B], zero where there is none."""
        none = torch.zeros_like(self.target.real[:, 0, 0])
        return none if self.min_efficiency is None else self.min_efficiency

    @cached_property
    def channel_size(self) -> Tensor:
        """[B]. The steps divide the channel by it, as float32 cannot hold every path loss."""
        return self.channel.values.abs().amax((1, 2))

    def response(self, phases: Tensor, morph: Tensor) -> Tensor:
        """G [B, K, M] for a valid design."""
        return self.model._cascade_within(self.limits, self.channel, phases, morph)

    def score(self, g: Tensor) -> FitScore:
        found = compare(g, self.unit_target)
        efficiency, least = found.norm.square() / self.geometry.antennas, self.least_efficiency
        shortfall = torch.where(efficiency < least, 1 - efficiency / least, 0)
        return FitScore(found.nmse, efficiency, shortfall)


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
