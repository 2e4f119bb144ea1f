"""What an objective sees of a design."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsim._support._complex import squared
from torchsim.model._rates import rate_of, unit_noise_sinr


@dataclass(frozen=True, eq=False, repr=False)
class Link:
    """The channels through the stack and the precoder, as `Objective.score` gets them.

    B is any selection of drops, F the subcarriers, K the users, P the probes and M the antennas.
    The properties are computed when they are read, and are differentiable.

    Attributes:
        channel: G [B, F, K, M], complex, in linear amplitude.
        precoder: W [B, F, M, K], complex, in √W.
        probe_channel: [B, F, P, M]; P is 0 without probes.
        noise_w: [B, K], each user's noise power in W.
        weights: [B, K], the problem's weights; ones by default.
        probe_noise_w: [B, P], each probe's noise power in W.
        atoms: The number of atoms in the stack.
    """

    channel: Tensor
    precoder: Tensor
    probe_channel: Tensor
    noise_w: Tensor
    weights: Tensor
    probe_noise_w: Tensor
    atoms: int

    @cached_property
    def subcarrier_rates(self) -> Tensor:
        """[B, F, K] bit/s/Hz."""
        received = self.channel @ self.precoder * self.noise_w.rsqrt()[:, None, :, None]
        return rate_of(unit_noise_sinr(received))

    @cached_property
    def rates(self) -> Tensor:
        """[B, K] bit/s/Hz, as means over the band."""
        return self.subcarrier_rates.mean(1)

    @cached_property
    def power_w(self) -> Tensor:
        """[B]: ‖W‖², as a mean over the band."""
        return squared(self.precoder).sum((2, 3)).mean(1)

    @cached_property
    def _probe_streams(self) -> Tensor:
        """[B, F, P, K]: the power of each stream at each probe."""
        return squared(self.probe_channel @ self.precoder)

    @cached_property
    def probe_w(self) -> Tensor:
        """[B, P]: the power of all streams at each probe, as a mean over the band."""
        return self._probe_streams.sum(3).mean(1)

    @cached_property
    def probe_rates(self) -> Tensor:
        """[B, P, K]: the mean rate at which a probe can decode a stream, with the rest as noise."""
        streams = self._probe_streams
        users = streams.shape[3]
        others = 1 - torch.eye(users, dtype=streams.dtype, device=streams.device)
        interference = streams @ others
        sinr = streams / (interference + self.probe_noise_w[:, None, :, None])
        return rate_of(sinr).mean(1)

    def _known(self, rates: Tensor, power_w: Tensor) -> "Link":
        """The link with these two as given, for an objective that reads nothing else."""
        vars(self).update(rates=rates, power_w=power_w)  # where `cached_property` looks first
        return self
