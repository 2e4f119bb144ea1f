"""One pass of the warm start over a batch: closed-form updates with learned sizes."""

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
from torchsim.warmstart.one_geometry._policy import UserPolicy

_TINY = 1e-30
_LOG_POWER_RANGE = 12.0
# Each step has these, then one size for each layer's phases.
STEP_SETTINGS = ("momentum", "damping", "shape", "power")


class Pass:
    """The design in the making. All drops share `shape` [1, L, N] but for the last layer."""

    def __init__(self, problem: Problem, policy: UserPolicy, phases: Tensor, shape: Tensor) -> None:
        self._problem, self._policy, self._shape = problem, policy, shape
        self._diagonal = problem.precoding == "diagonal"
        self._paths = flat_paths(problem.geometry, problem.scaled_channel.to(phases.dtype))
        self._heights = problem.limits.heights(shape.to(phases.dtype))
        self._builder = GapBuilder(problem.geometry)
        self._build()
        h = self._stack.h
        self._overlap, self._h_power = overlaps(h), squared(h).sum(2)
        self._weights = problem.user_weights / problem.user_weights.amax(1, keepdim=True)
        self.phases = phases.expand(problem.drops, -1, -1)
        self._velocity = torch.zeros_like(self.phases)
        self._log_power = torch.zeros_like(self._h_power)
        self._memory = phases.new_zeros(problem.drops, problem.users, policy.hidden)
        self._rounded = 0

    def _build(self) -> None:
        self._stack = ShapedStack(self._builder, self._paths, self._heights, self._problem.passive)

    @property
    def share(self) -> Tensor:
        return (0.5 * self._log_power.double().log_softmax(1)).exp()

    def sum_rate_nats(self) -> Tensor:
        """[B], weighted."""
        g = self._stack.rows(phasor(self.phases))[0].to(torch.complex128)
        return (self._weights * sinr_for(g, self.share, self._diagonal).log1p()).sum(1)

    def _last_layer(self, heights: Tensor) -> Tensor:
        """The last layer's `heights` within its limits, with the layer before it held."""
        limits, shape = self._problem.limits, self._shape.to(heights.dtype)
        if limits.kinds[-1] == "shifting":
            heights = heights.mean(1, keepdim=True)
        lower = heights.new_tensor(limits.lower[-1])
        if shape.shape[1] > 1:
            lower = lower.maximum(shape[:, -2] + limits.clearance[-1])
        heights = heights.maximum(lower).clamp(max=limits.upper[-1, 0])
        return heights[:, :1] if limits.kinds[-1] == "shifting" else heights

    @property
    def morph(self) -> Tensor:
        """[B, L, N] in float64; within every limit but the lateral rows."""
        shape = self._shape.expand(self._problem.drops, -1, -1)
        last = self._last_layer(self._heights[-1].double()).expand_as(shape[:, -1])
        return torch.cat([shape[:, :-1], last[:, None]], 1)

    def step(self, settings: Tensor, progress: float, reshape: bool) -> None:
        """Turn each atom part of the way to where its own contribution would be largest."""
        momentum, damping, shape_size, power_size = settings[: len(STEP_SETTINGS)]
        stack, share, real = self._stack, self.share, self.phases.dtype
        rows = stack.rows(phasor(self.phases))
        g = rows[0].to(torch.complex128)
        self._memory, emphasis, change, stride = self._policy(
            self._memory,
            self._overlap,
            h_power=self._h_power,
            g_power=squared(rows[0]).sum(2),
            sinr=sinr_for(g, share, self._diagonal).to(real),
            power=share.square().to(real),
            progress=progress,
        )
        weights = self._weights * emphasis.exp()
        sinr, slopes_for = linearized_sinr(g, share, self._diagonal)
        by_cascade, by_share = slopes_for(weights / (1 + sinr))
        # Dividing by the derivative by log amplitude makes the steps alike at any SNR.
        radial = (share * by_share).sum(1, keepdim=True).abs() + _TINY
        by_cascade = (by_cascade / radial[..., None]).to(rows[0].dtype)
        products = atom_products(
            rows[1:], through_layers(stack.gaps, phasor(self.phases), by_cascade)[1][1:]
        )
        size = (squared(products) + _TINY).sqrt()
        turn = -products.imag / (size + damping.exp() * size.mean(2, keepdim=True))
        sizes = settings[len(STEP_SETTINGS) :].exp()[:, None] * stride.exp()[:, None, None]
        self._velocity = momentum.sigmoid() * self._velocity + sizes * turn
        free = torch.arange(len(sizes[0]), device=g.device)[:, None] >= self._rounded
        if reshape and self._problem.limits.moving[-1]:
            self._reshape(rows, by_cascade, shape_size.exp())
        self.phases = self.phases + self._velocity * free
        advantage = (by_share / (share * radial) - 1).clamp(-1, 1).to(real)
        log_power = self._log_power + power_size.exp() * advantage + 0.5 * change
        self._log_power = (log_power - log_power.amax(1, keepdim=True)).clamp(min=-_LOG_POWER_RANGE)

    def _reshape(self, rows: list[Tensor], by_cascade: Tensor, size: Tensor) -> None:
        only_last = [False] * (len(self._heights) - 1) + [True]
        slope = self._stack.gradient(phasor(self.phases), rows, by_cascade, only_last)[1][:, -1]
        slope = slope / (slope.square().mean(1, keepdim=True) + _TINY).sqrt()
        self._heights = [*self._heights[:-1], self._last_layer(self._heights[-1] + size * slope)]
        self._build()

    def round_next_layer(self, bits: int) -> None:
        """A layer's common phase is free, so it is first turned to lie nearest the levels."""
        layer, levels = self._rounded, 2**bits
        phases = self.phases[:, layer]
        offset = phasor(levels * phases.detach()).sum(1, keepdim=True).angle() / levels
        rounded = quantize(phases - offset, bits)
        self.phases = self.phases.select_scatter(rounded, 1, layer)
        self._rounded += 1
