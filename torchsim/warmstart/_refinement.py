"""One pass of the general warm start over a batch: from the origin to each drop's own design.

An update linearises the weighted sum rate in the cascaded channel and visits the layers from the
antennas to the users. Each atom keeps a running mean, with momentum, of the direction in which it
would contribute most, and its phase is the angle of that mean.

A bending last layer first exists at several heights at once. Those gaps are the same for all
drops, so every atom can compare its whole range for the price of a wider matrix product.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsim._support._complex import phasor, squared
from torchsim.model._rates import LN2
from torchsim.model.atoms._phases import phase_levels, phase_step, quantize
from torchsim.model.diffraction._gaps import (
    FFT_MIN_ATOMS,
    DenseGap,
    Gap,
    GapBuilder,
    build_gaps,
    made_passive,
    source_heights,
)
from torchsim.model.diffraction._sweeps import seen_from_layers
from torchsim.problem._problem import Problem
from torchsim.problem._utility import linearized_sinr
from torchsim.solvers.driver._stages import Ramp, ramp
from torchsim.warmstart._controller import Controls, Weights, controls
from torchsim.warmstart._features import Features
from torchsim.warmstart._origin import Origin

HEIGHTS = 7  # that an atom of the last layer chooses from
_SOFTNESS = 1e-3  # an atom with no clear direction passes less than the whole wave
_SHARPNESS = (2.0, 30.0)
_MULTIPLIER_RATE, _RATE_MARGIN = 0.5, 1.3
_ROUNDING_BEGINS = 0.4  # as a share of the steps
_LOG_POWER_RANGE = 8.0
_TINY = 1e-30


class _Rule(NamedTuple):
    """The settings before training, from a grid search. The controller corrects them."""

    sizes: Ramp
    momentum: float
    power_rate: float


# Under diagonal precoding the stack itself must cancel the interference, which takes fine steps.
_RULES = {"full": _Rule((0.55, 0.55), 0.5, 0.45), "diagonal": _Rule((0.35, 0.02), 0.35, 0.1)}


def _logit(share: float) -> float:
    return math.log(share / (1 - share))


class Refinement:
    """The design in the making.

    The atoms' state is [B, R, N], with one row for each layer but the last, and then one for each
    height that the last layer can still take.
    """

    def __init__(self, problem: Problem, origin: Origin, network: Weights) -> None:
        self._problem, self._network, self._rule = problem, network, _RULES[problem.precoding]
        geometry, real = problem.geometry, torch.float32
        self._layers, self._real = geometry.layers, real
        self._shape = origin.morph.to(problem.device)
        self._heights = problem.limits.heights(self._shape[None].to(real))
        self._gaps = build_gaps(geometry, self._heights[:-1], problem.passive)

        # Float32 fields have about unit size, and the drop's own scale stays in float64.
        channel = problem.scaled_channel
        h = channel.response(geometry, self._shape[-1])
        self._scale = (squared(h).mean((1, 2), keepdim=True) + 1e-200).sqrt()
        self._channel = channel.scaled(1 / self._scale[:, 0]).to(real)
        self._weights = problem.user_weights / problem.user_weights.amax(1, keepdim=True)
        self._demands = _RATE_MARGIN * problem.thresholds
        self._features = Features(problem, h, self._weights)

        self._choices = self._last_heights()
        self._open_last_layer()
        responses = phasor(origin.phases.to(problem.device, real))
        others = responses.new_zeros(len(self._choices) - 1, responses.shape[1])
        self._mean = torch.cat([responses, others]).expand(problem.drops, -1, -1)
        self._velocity = torch.zeros_like(self._mean)
        self._responses = list(self._mean.split(self._row_counts, 1))
        self._last = self._choices[:1]
        self._rounded = [False] * self._layers

        self._log_power, self._multiplier, self._advantage = self._weights.new_zeros(
            3, problem.drops, problem.users
        )
        self._gain = torch.ones_like(self._scale)

    def _last_gap(self, heights: Tensor, passive: bool) -> Gap:
        builder, last = GapBuilder(self._problem.geometry), self._layers - 1
        gap = builder.between(last, source_heights(self._heights, last), heights)
        return made_passive(gap) if passive else gap

    def _last_heights(self) -> Tensor:
        """[Y, N] in float64: the origin's heights, then a grid over each atom's valid range."""
        limits, shape = self._problem.limits, self._shape
        bends = limits.kinds[-1] == "flexible" and limits.closed_form
        if not bends or shape.shape[1] >= FFT_MIN_ATOMS:
            return shape[-1:]
        lower, upper = shape.new_tensor(limits.lower[-1]), shape.new_tensor(limits.upper[-1])
        if self._layers > 1:
            lower = lower.maximum(shape[-2] + limits.clearance[-1])
        grid = torch.linspace(0, 1, HEIGHTS - 1, dtype=shape.dtype, device=shape.device)
        return torch.cat([shape[-1:], lower.lerp(upper, grid[:, None])])

    def _open_last_layer(self) -> None:
        choices = self._choices.to(self._real)
        receivers = self._channel._receivers(self._problem.geometry)
        self._h = torch.cat([receivers.from_layer(each)[0] for each in choices.split(1)], 2)
        if len(choices) == 1:
            self._gaps.append(self._last_gap(self._heights[-1], self._problem.passive))
            return
        at_each_height = self._last_gap(choices, passive=False)
        assert isinstance(at_each_height, DenseGap)
        matrix = at_each_height.matrix
        if self._problem.passive:  # the origin's divisor stands in until the heights are chosen
            matrix = matrix / torch.linalg.matrix_norm(matrix[0], 2).clamp(min=1)
        self._gaps.append(DenseGap(matrix.flatten(0, 1)[None]))

    def _choose_heights(self) -> None:
        """Each atom of the last layer keeps its best height."""
        last, drops = self._layers - 1, self._problem.drops
        best = self._worth(self._mean[:, last:], self._problem.bits).argmax(1, keepdim=True)

        def chosen(rows: Tensor) -> Tensor:
            return torch.cat([rows[:, :last], rows[:, last:].gather(1, best)], 1)

        self._mean, self._velocity = chosen(self._mean), chosen(self._velocity)
        self._last = self._choices.expand(drops, -1, -1).gather(1, best)[:, 0]
        self._choices = self._choices[:1]
        self._gaps[last] = self._last_gap(self._last.to(self._real), self._problem.passive)
        by_height = self._h.unflatten(2, (-1, best.shape[2]))
        self._h = by_height.gather(2, best[:, None].expand(-1, self._h.shape[1], -1, -1))[:, :, 0]
        self._responses[last] = self._response(self._mean[:, last:], float(self._rounded[last]))

    @property
    def _row_counts(self) -> list[int]:
        return [1] * (self._layers - 1) + [len(self._choices)]

    @property
    def share(self) -> Tensor:
        """[B, K] in float64: the users' uplink amplitudes."""
        return (0.5 * self._log_power.log_softmax(1)).exp()

    @staticmethod
    def _worth(mean: Tensor, bits: int | None) -> Tensor:
        """What an atom would contribute with its best phase."""
        size = (squared(mean) + _TINY).sqrt()
        if bits is None:
            return size
        angle = mean.angle()
        return size * (angle - quantize(angle, bits)).cos()

    def _response(self, mean: Tensor, hardness: Tensor | float) -> Tensor:
        soft = mean * (mean * mean.conj()).real.add_(_SOFTNESS).rsqrt()
        if (bits := self._problem.bits) is None:
            return soft
        nearest = phase_levels(mean.angle(), bits).to(self._real) * phase_step(bits)
        return soft + hardness * (phasor(nearest) - soft)

    def _begin_rounding(self, layer: int) -> None:
        """A layer's common phase is free, so it is first turned to lie nearest the levels."""
        assert self._problem.bits is not None
        self._rounded[layer] = True
        if self._row_counts[layer] > 1:
            return
        levels, mean = 2**self._problem.bits, self._mean[:, layer]
        offset = (mean.abs() * phasor(levels * mean.angle())).sum(1).angle() / levels
        rows = torch.arange(self._mean.shape[1], device=mean.device)
        turn = phasor(-offset[:, None] * (rows == layer))[..., None]
        self._mean, self._velocity = self._mean * turn, self._velocity * turn
        self._responses[layer] = self._responses[layer] * turn[:, layer, None]

    def _sweep_back(self) -> tuple[Tensor, list[Tensor]]:
        """G in float64, and the users' channels from just after each layer."""
        *inner, last = self._responses
        # The last layer may be wider than the others, as it exists at several heights.
        rows = [self._gaps[-1].backward(self._h * last.flatten(1)[:, None])]
        if inner:
            rows = seen_from_layers(self._gaps[:-1], torch.cat(inner, 1), rows[0])
        return rows[0].to(torch.complex128) * self._scale, [*rows[1:], self._h]

    def _update(self, progress: float, sharpness: float, stages: list[list[float]]) -> None:
        g, rows = self._sweep_back()
        g, share, features = g * self._gain, self.share, self._features
        sinr, slopes_for = linearized_sinr(g, share, self._problem.precoding == "diagonal")
        nats, power = sinr.log1p(), share.square()
        missing = (self._demands - nats / LN2).clamp(-1, 1) * (self._demands > 0)
        self._multiplier = (self._multiplier + _MULTIPLIER_RATE * missing).clamp(min=0)
        chosen = controls(
            self._network,
            features.of_drop(nats, power, progress, len(self._choices) > 1).float(),
            features.of_users(g, nats, power, self._advantage, missing, self._multiplier).float(),
            features.of_layers(self._velocity, stages),
        )

        weights = self._weights + (self._multiplier + missing).clamp(min=0)
        by_sinr = weights * chosen.emphasis.exp() / (1 + sinr)
        by_cascade, by_share = slopes_for(by_sinr)
        # Dividing by the derivative by log amplitude makes the updates alike at any SNR.
        radial = (share * by_share).sum(1, keepdim=True).abs() + _TINY
        field = by_cascade * (self._scale / radial[..., None])
        self._sweep_forward(field.to(self._h.dtype), rows, chosen, progress, sharpness)

        self._advantage = (by_share / (share * radial) - 1).clamp(-1, 1)
        change = self._rule.power_rate * chosen.power_rate.exp() * self._advantage + chosen.power
        log_power = self._log_power + change
        self._log_power = (log_power - log_power.amax(1, keepdim=True)).clamp(min=-_LOG_POWER_RANGE)
        self._gain = chosen.gain.double().exp()[..., None]

    def _sweep_forward(
        self, field: Tensor, rows: list[Tensor], chosen: Controls, progress: float, sharpness: float
    ) -> None:
        """Update the layers in turn, each with the wave that the updated ones send to it."""
        counts, (drops, _, atoms), bits = self._row_counts, self._mean.shape, self._problem.bits
        size = (_logit(float(ramp(self._rule.sizes, progress))) + chosen.size).sigmoid()
        momentum = (_logit(self._rule.momentum) + chosen.momentum).sigmoid()
        by_row = [*range(self._layers), *[self._layers - 1] * (counts[-1] - 1)]
        factors = torch.stack([1 - size, momentum, chosen.inertia])[:, :, by_row, None]
        carried = factors[0] * self._mean + factors[1] * self._velocity
        carried += factors[2] * torch.cat(self._responses, 1)
        hardness = (chosen.hardness + size.new_tensor(self._rounded)).clamp(-0.5, 1.5)
        # Over a slope's norm, this is the size over its root mean square.
        steps = size * size.new_tensor([(count * atoms) ** 0.5 for count in counts])
        settings = (part[..., None, None].unbind(1) for part in (steps, hardness))
        means = carried.split(counts, 1)
        for layer, (mean, step, hard) in enumerate(zip(means, *settings, strict=True)):
            field = self._gaps[layer].forward(field)
            slope = (field * rows[layer]).sum(1).view(drops, -1, atoms)
            parts = torch.view_as_real(slope).view(drops, 1, -1)
            norm = torch.linalg.vector_norm(parts, dim=2, keepdim=True).clamp(min=1e-15)
            mean.addcmul_(step / norm, slope.conj())
            response = self._response(mean, hard)
            if counts[layer] > 1:
                worth = self._worth(mean, bits if self._rounded[layer] else None)
                response *= (worth * (sharpness * chosen.sharpness.exp()[..., None])).softmax(1)
            self._responses[layer] = response
            if layer < self._layers - 1:
                field *= response
        self._velocity, self._mean = carried - self._mean, carried

    def run(self, steps: int, shape_steps: int) -> tuple[Tensor, Tensor, Tensor]:
        """The phases and the shape [B, L, N], and G for them, all in float64.

        The last layer's heights stay open for the first `shape_steps` updates. Discrete phases are
        rounded one layer after another, so that the other layers can compensate.
        """
        bits, layers = self._problem.bits, self._layers
        order = list(range(layers))
        if len(self._choices) > 1:  # the choice of heights also brings the phases near the levels
            order = order[-1:] + order[:-1]
        first, span = _ROUNDING_BEGINS * steps, max((1 - _ROUNDING_BEGINS) * steps - 2, 0)
        due = [int(first + span * order.index(k) / max(layers - 1, 1)) for k in range(layers)]
        for step in range(steps):
            if step == shape_steps and len(self._choices) > 1:
                self._choose_heights()
            for layer in range(layers):
                if bits is not None and step == due[layer]:
                    self._begin_rounding(layer)
            stages = [
                [0.0 if bits is None else math.exp(-abs(when - step) / 3), done, rows > 1]
                for when, done, rows in zip(due, self._rounded, self._row_counts, strict=True)
            ]
            opened = min(step / max(min(shape_steps, steps) - 1, 1), 1)
            self._update(step / steps, float(ramp(_SHARPNESS, opened)), stages)
        if len(self._choices) > 1:
            self._choose_heights()
        phases = quantize(self._mean.angle().nan_to_num(0).double(), bits)
        self._responses = list(phasor(phases.to(self._real)).split(1, 1))
        inner = self._shape[:-1].expand(len(phases), -1, -1)
        morph = torch.cat([inner, self._last.expand(len(phases), -1)[:, None]], 1)
        return phases, morph, self._sweep_back()[0]
