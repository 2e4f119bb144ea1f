"""A problem's receivers in the solvers' units, and the way back to watts.

Each receiver's channel is multiplied by √(P/σ²), for the budget P and that receiver's noise σ².
The budget and every noise are then 1.
"""

import dataclasses
from collections import deque
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsim._support._complex import squared
from torchsim._support._tensors import has_values
from torchsim.kernels._constants import SINR_FLOOR, TINY
from torchsim.model._rates import rate_of, root_watts
from torchsim.model.channels._channel import Channel, joined_receivers
from torchsim.problem._link import Link
from torchsim.problem._memory import drop_slices
from torchsim.problem._precoders import unit_power
from torchsim.problem._stack import Stack

_FULL_SCALE_SNR = 8.0  # from here on, a rate in nats has a size near 1
_TYPICAL_SNR = 3.0  # a rate of 2 bit/s/Hz
_TYPICAL_LEAK = 0.02  # of an amplitude; with none, a score of the leaks would have no gradient


class _Known(NamedTuple):
    angles: Tensor
    morph: Tensor
    g: Tensor


class Downlink:
    """The K users and then the P probes of B drops.

    Args:
        stack: Its channel leads to the users.
        probes: With B drops, or one for all.
        power_dbm: The budget.
        noise_dbm: [B, K] on the CPU.
        probe_noise_dbm: [P] on the CPU; NaN stands for the lowest noise of the drop's users.
        weights: [B, K].
    """

    def __init__(
        self,
        stack: Stack,
        probes: Channel | None,
        power_dbm: float,
        noise_dbm: Tensor,
        probe_noise_dbm: Tensor,
        weights: Tensor,
    ) -> None:
        self._stack = stack
        self._probes = probes
        self._weights = weights
        self._users = stack.channel.users
        self._root_power = root_watts(power_dbm)
        self._mean_noise_dbm = noise_dbm.mean().item()
        lowest_noise_dbm = noise_dbm.amin(1, keepdim=True)
        probe_noise_dbm = torch.where(probe_noise_dbm.isnan(), lowest_noise_dbm, probe_noise_dbm)
        every_noise_dbm = torch.cat([noise_dbm, probe_noise_dbm], 1).to(stack.device)
        self._root_noise = root_watts(every_noise_dbm)  # [B, K + P], in √W
        self._known: deque[_Known] = deque(maxlen=2)  # a start and its rival

    @cached_property
    def user_channel(self) -> Channel:
        """The users' channel in float64 and in the solvers' units."""
        factor = self._root_power / self._root_noise[:, : self._users]
        return self._stack.channel.to(torch.float64).scaled(factor)

    @cached_property
    def receivers(self) -> tuple[Channel, ...]:
        """The users and the probes in the same way; as one channel if they are of one kind."""
        if self._probes is None:
            return (self.user_channel,)
        drops = self._stack.drops
        probes = self._probes._map(lambda part: part.expand(drops, *part.shape[1:]))
        factor = self._root_power / self._root_noise[:, self._users :]
        return joined_receivers(self.user_channel, probes.to(torch.float64).scaled(factor))

    @cached_property
    def bytes_per_drop(self) -> int:
        """The memory of one pass through the stack, for one subcarrier."""
        stack = self._stack
        return sum(stack.hardware.bytes_per_drop(stack.limits, each) for each in self.receivers)

    @cached_property
    def sinr_order(self) -> Tensor:
        """[B, K]: about the SINR that a user can reach where that is low, and at most 1."""
        return (self._layer_snr(self.user_channel) / _FULL_SCALE_SNR).clamp(TINY, 1)

    @cached_property
    def probe_strengths(self) -> Tensor:
        """[B, P]: each probe's SNR from the last layer over the users' mean."""
        snr = torch.cat([self._layer_snr(each) for each in self.receivers], 1)
        return snr[:, self._users :] / (snr[:, : self._users].mean(1, keepdim=True) + TINY)

    def _layer_snr(self, channel: Channel) -> Tensor:
        """[B, receivers]: ‖h‖², as a mean over the subcarriers, since any of them may be zero."""
        snr = squared(channel.response(self._stack.geometry)).sum(-1)
        return snr.mean(1) if snr.ndim == 3 else snr

    def cascade(self, angles: Tensor, morph: Tensor) -> Tensor:
        """G [B, F, K + P, M] of the `receivers` for float64 [B or 1, L, N]. Do not change it.

        A run asks for the G of one design several times. Over a wide band that would take most of
        its time, so the latest answers are kept there.
        """
        needs_gradient = angles.requires_grad or morph.requires_grad
        if not self._stack.has_wide_band or needs_gradient or not has_values(angles):
            return self._cascade_in_chunks(angles, morph)
        for known in self._known:
            if _same(known.angles, angles) and _same(known.morph, morph):
                return known.g
        g = self._cascade_in_chunks(angles, morph)
        self._known.append(_Known(angles.clone(), morph.clone(), g))
        return g

    def _cascade_in_chunks(self, angles: Tensor, morph: Tensor) -> Tensor:
        stack = self._stack
        parts = []
        for drops in drop_slices(stack.drops, self.bytes_per_drop, device=stack.device):
            receivers = [each[drops] for each in self.receivers]
            parts.append(
                stack.hardware.transfer(receivers, _rows(angles, drops), _rows(morph, drops))
            )
        return torch.cat(parts)

    def link(self, g: Tensor, unit_precoder: Tensor, drop: Any = slice(None)) -> Link:
        """In watts, from G as `cascade` gives it and W for a budget of 1; `drop` picks rows."""
        return self._in_watts(g, unit_precoder, self._root_noise[drop], self._weights[drop])

    def rate_link(self, drop: Tensor, sinr: Tensor, power_w: Tensor) -> Link:
        """A link in which only the rates, the power and the weights are true."""
        link = dataclasses.replace(self._template, weights=self._weights[drop])
        return link._known(rate_of(sinr + SINR_FLOOR), power_w)

    @cached_property
    def _template(self) -> Link:
        return self.typical_link(1, self._weights[:1])

    def typical_link(self, rows: int, weights: Tensor | None = None) -> Link:
        """A made-up link with moderate rates: on the CPU, or where `weights` [rows, K] are."""
        users = self._users
        if weights is None:
            weights = torch.ones(rows, users, dtype=torch.float64, device="cpu")
        receivers = self._root_noise.shape[1]
        antennas = self._stack.geometry.antennas
        # Antenna k reaches user k, and leaks a little to every other receiver.
        wanted = torch.eye(receivers, antennas, dtype=torch.complex128, device=weights.device)
        wanted[users:] = 0
        g = (wanted + _TYPICAL_LEAK) * (_TYPICAL_SNR * users) ** 0.5
        precoder = unit_power(wanted[None, :users].mT + _TYPICAL_LEAK)
        root_noise = weights.new_full((rows, receivers), root_watts(self._mean_noise_dbm))
        shape = rows, self._stack.subcarriers, -1, -1
        return self._in_watts(g.expand(shape), precoder.expand(shape), root_noise, weights)

    def _in_watts(self, g: Tensor, precoder: Tensor, root_noise: Tensor, weights: Tensor) -> Link:
        users = self._users
        noise_w = root_noise.square()
        receivers = g.shape[2]  # a caller may leave the probes out
        g = g * (root_noise[:, None, :receivers, None] / self._root_power)
        return Link(
            channel=g[:, :, :users],
            precoder=self._root_power * precoder,
            probe_channel=g[:, :, users:],
            noise_w=noise_w[:, :users],
            weights=weights,
            probe_noise_w=noise_w[:, users:],
            atoms=self._stack.limits.upper.size if self._stack.model._has_stack else 0,
        )


def _rows(values: Tensor, drops: slice) -> Tensor:
    """One row serves every drop."""
    return values if len(values) == 1 else values[drops]


def _same(one: Tensor, other: Tensor) -> bool:
    """One row stands for every drop."""
    return bool((one == other).all())
