"""One pass of the warm start over a batch: closed-form updates with learned sizes.

With c_n the derivative of the weighted sum rate f by the response t_n = exp(jφ_n) of atom n,

    ∂f/∂φ_n = −Im(c_n·t_n).

Divided by |c_n|, this is the sine of the angle to the phase at which the atom contributes most.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsim._support._complex import phasor, squared
from torchsim.model.atoms._phases import quantize
from torchsim.model.channels._channel import flat_paths
from torchsim.model.diffraction._adjoint import ShapedStack
from torchsim.model.diffraction._gaps import GapBuilder
from torchsim.model.diffraction._sweeps import atom_products, through_layers
from torchsim.problem._duality import sinr_for
from torchsim.problem._problem import Problem
from torchsim.problem._utility import linearized_sinr
from torchsim.warmstart._features import overlaps
from torchsim.warmstart._refinement import offset_from_levels
from torchsim.warmstart._users import below_strongest, power_slopes, relative_weights, share_of
from torchsim.warmstart.one_geometry._policy import UserPolicy

_TINY = 1e-30
_LOG_POWER_RANGE = 12.0  # a user without power must be able to come back within a few updates


class StepSettings(NamedTuple):
    """What one update has learned."""

    momentum: Tensor
    damping: Tensor  # holds back the atoms that contribute little
    shape_size: Tensor  # in wavelengths
    power_size: Tensor
    phase_sizes: Tensor  # [L]

    @classmethod
    def of(cls, row: Tensor) -> "StepSettings":
        """From a row of a checkpoint: the momentum's logit, then the logs of the others."""
        momentum, damping, shape_size, power_size = row[:4]
        return cls(
            momentum.sigmoid(), damping.exp(), shape_size.exp(), power_size.exp(), row[4:].exp()
        )


class Pass:
    """The design in the making. All drops share `shape` [1, L, N] but for the last layer."""

    def __init__(self, problem: Problem, policy: UserPolicy, phases: Tensor, shape: Tensor) -> None:
        self._problem = problem
        self._policy = policy
        self._shape = shape
        self._diagonal = problem.precoding == "diagonal"
        self._paths = flat_paths(problem.geometry, problem.scaled_channel.to(phases.dtype))
        self._heights = problem.limits.heights(shape.to(phases.dtype))
        self._builder = GapBuilder(problem.geometry)
        self._build()
        self._overlap = overlaps(self._stack.h)
        self._h_power = squared(self._stack.h).sum(2)
        self._weights = relative_weights(problem)
        self.phases = phases.expand(problem.drops, -1, -1)
        self._velocity = torch.zeros_like(self.phases)
        self._log_power = torch.zeros_like(self._h_power)
        self._memory = phases.new_zeros(problem.drops, problem.users, policy.hidden)
        self._rounded_layers = 0

    def _build(self) -> None:
        self._stack = ShapedStack(self._builder, self._paths, self._heights, self._problem.passive)

    @property
    def share(self) -> Tensor:
        return share_of(self._log_power.double())

    def sum_rate_nats(self) -> Tensor:
        """[B], weighted."""
        g = self._stack.rows(phasor(self.phases))[0].to(torch.complex128)
        return (self._weights * sinr_for(g, self.share, self._diagonal).log1p()).sum(1)

    def _last_layer(self, heights: Tensor) -> Tensor:
        """The last layer's `heights` within its limits, with the layer before it held."""
        limits = self._problem.limits
        shape = self._shape.to(heights.dtype)
        shifts = limits.kinds[-1] == "shifting"
        if shifts:
            heights = heights.mean(1, keepdim=True)
        lower = heights.new_tensor(limits.lower[-1])
        if shape.shape[1] > 1:
            lower = lower.maximum(shape[:, -2] + limits.clearance[-1])
        heights = heights.maximum(lower).clamp(max=limits.upper[-1, 0])
        return heights[:, :1] if shifts else heights

    @property
    def morph(self) -> Tensor:
        """[B, L, N] in float64; within every limit but the lateral rows."""
        shape = self._shape.expand(self._problem.drops, -1, -1)
        last = self._last_layer(self._heights[-1].double()).expand_as(shape[:, -1])
        return torch.cat([shape[:, :-1], last[:, None]], 1)

    def step(self, row: Tensor, progress: float, reshape: bool) -> None:
        """One update of the phases and the powers, and with `reshape` of the last layer."""
        settings = StepSettings.of(row)
        real = self.phases.dtype
        share = self.share
        rows = self._stack.rows(phasor(self.phases))  # G, then the channel from after each layer
        g = rows[0].to(torch.complex128)
        advice = self._policy(
            self._memory,
            self._overlap,
            h_power=self._h_power,
            g_power=squared(rows[0]).sum(2),
            sinr=sinr_for(g, share, self._diagonal).to(real),
            power=share.square().to(real),
            progress=progress,
        )
        self._memory = advice.memory

        # For f = Σ w·ln(1 + γ), ∂f/∂γ = w / (1 + γ).
        weights = self._weights * advice.log_weight.exp()
        sinr, slopes_for = linearized_sinr(g, share, self._diagonal)
        by_cascade, by_share = slopes_for(weights / (1 + sinr))
        radial, advantage = power_slopes(share, by_share)
        by_cascade = (by_cascade / radial[..., None]).to(rows[0].dtype)

        sizes = settings.phase_sizes[:, None] * advice.log_stride.exp()[:, None, None]
        turn = self._turn(rows, by_cascade, settings.damping)
        self._velocity = settings.momentum * self._velocity + sizes * turn
        if reshape and self._problem.limits.moving[-1]:
            self._reshape(rows, by_cascade, settings.shape_size)
        layers = torch.arange(self._problem.geometry.layers, device=g.device)
        self.phases = self.phases + self._velocity * (layers[:, None] >= self._rounded_layers)

        log_power = self._log_power + settings.power_size * advantage.to(real)
        self._log_power = below_strongest(log_power + 0.5 * advice.power_change, _LOG_POWER_RANGE)

    def _turn(self, rows: list[Tensor], by_cascade: Tensor, damping: Tensor) -> Tensor:
        """[B, L, N]: −Im(c·t) / (|c| + damping·mean |c|)."""
        _, fields = through_layers(self._stack.gaps, phasor(self.phases), by_cascade)
        products = atom_products(rows[1:], fields[1:])  # c·t
        size = (squared(products) + _TINY).sqrt()
        return -products.imag / (size + damping * size.mean(2, keepdim=True))

    def _reshape(self, rows: list[Tensor], by_cascade: Tensor, size: Tensor) -> None:
        """Move the last layer uphill, by `size` as a root mean square."""
        only_last = [False] * (len(self._heights) - 1) + [True]
        _, by_heights = self._stack.gradient(phasor(self.phases), rows, by_cascade, only_last)
        slope = by_heights[:, -1]
        slope = slope / (slope.square().mean(1, keepdim=True) + _TINY).sqrt()
        self._heights = [*self._heights[:-1], self._last_layer(self._heights[-1] + size * slope)]
        self._build()

    def round_next_layer(self, bits: int) -> None:
        layer = self._rounded_layers
        phases = self.phases[:, layer]
        offset = offset_from_levels(phases.detach(), bits)
        self.phases = self.phases.select_scatter(quantize(phases - offset[:, None], bits), 1, layer)
        self._rounded_layers += 1
